"""How well a rule's verdicts tell the attackers from the honest clients."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.sweeps.outcomes import Detection
from fedrobust.lab.training.messages import Messages

FLAGGED = 0.5  # A client that keeps less of its share than this counts as flagged.


def copies_among(batches: Sequence[Messages]) -> list[list[int]]:
    """Return the groups of clients who sent the very same update."""
    senders = defaultdict(list)
    for batch in batches:
        for turn, row in zip(batch.turns, batch.rows, strict=True):
            senders[row.tobytes()].append(turn.client)
    return [clients for clients in senders.values() if len(clients) > 1]


def detection(kept: Array, is_hostile: Array) -> Detection | None:
    """Judge the verdicts of all rounds together. Return None unless both kinds took part."""
    hostile = kept[is_hostile]
    honest = np.sort(kept[~is_hostile])
    if not (len(hostile) and len(honest)):
        return None
    caught = np.count_nonzero(hostile < FLAGGED)
    flagged = np.count_nonzero(kept < FLAGGED)
    # The chance that an honest update kept more than a hostile one, with ties counting half.
    below = honest.searchsorted(hostile, "left") + honest.searchsorted(hostile, "right")
    auc = 1 - below.mean() / 2 / len(honest)
    return Detection(caught / flagged if flagged else None, caught / len(hostile), float(auc))
