"""FLAME."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.rules.baselines.clip_noise import clipped_mean, median_length
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class Flame(Rule):
    """The clipped, noisy mean of the majority cluster by cosine distance (Nguyen et al., 2022).

    The paper takes cosines between local models; these are between the updates, whatever they hold.

    Args:
        noise: The noise's standard deviation, as a share of the median length.

    Raises:
        ValueError: If the noise is negative.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[2.0], [2.0], [-90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=Flame(noise=0)).value.round(2)
        array([2.])
    """

    noise: float = 0.001

    def __post_init__(self) -> None:
        check_real("noise", self.noise, least=0)

    def combine(self, round: Round, state: Any) -> Decision:
        from scipy.cluster.hierarchy import fcluster, linkage  # Slow to import.

        chosen = np.ones(round.size, bool)
        if round.size > 1:
            # With one sample a core and room for one cluster, HDBSCAN is single linkage, cut where
            # a majority first joins.
            tree = linkage(1 - round.cosines[np.triu_indices(round.size, 1)], "single")
            labels = fcluster(tree, tree[2 * tree[:, 3] > round.size][0, 2], "distance")
            chosen = labels == np.bincount(labels).argmax()
        return clipped_mean(round, chosen, median_length(round), self.noise)
