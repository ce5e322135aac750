"""With `observe=True`, the weights that the job would have had without us."""

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.buckets import shares_within
from fedrobust.rounds.cohort import Cohort
from fedrobust.rules.round import Round


def plain_weights(round: Round, cohort: Cohort) -> Array:
    """Return each bucket's share of the counts as they were claimed."""
    bucket_of, shares, _ = cohort.buckets
    if not np.allclose(shares, shares_within(bucket_of, cohort.counts)):
        round.warn(warnings.OBSERVE_LATE)
    return np.asarray(round.claimed_counts / round.claimed_counts.sum())
