"""Telling a change to a pinned leaf from the rounding error of one that was not trained.

Either is discarded. This decides only whether the operator hears of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array, Rows
from fedrobust.rounds.shared import spans

_MOST_STEPS = 4  # A step of an optimiser rounds a value several times.
_NEGLIGIBLE = 1e-3  # of the updates' typical value


class Changes(NamedTuple):
    """The changes to look at.

    Attributes:
        differs: By leaf and row, whether to look.
        holders: For each leaf, a row that has the shared values.
        steps: For each leaf, the `float_steps` of its dtype, which may be narrower than the rows'.
        typical: The root mean square of a typical update's values.
    """

    differs: Array
    holders: Array
    steps: Array
    typical: float


def real_changes(rows: Rows, edges: Sequence[int], changes: Changes) -> Array:
    """Return by leaf and row whether some value is more than a few rounding steps off.

    Shards' answers combine by OR.
    """
    is_real = np.zeros_like(changes.differs)
    for leaf in np.flatnonzero(changes.differs.any(axis=1)).tolist():
        differs = changes.differs[leaf]
        chosen = np.union1d(np.flatnonzero(differs), changes.holders[leaf])
        selected = rows.select(chosen)
        holder = int(np.searchsorted(chosen, changes.holders[leaf]))
        epsilon, least = changes.steps[leaf]
        # A change of 0 does not show the size of its weight, so allow for one of up to 1.
        at_zero = min(_MOST_STEPS * epsilon, _NEGLIGIBLE * changes.typical)
        for columns in spans(selected, edges[leaf], edges[leaf + 1]):
            block = selected.block(columns).astype(float)
            shared = block[holder]
            allowed = _MOST_STEPS * np.maximum(epsilon * np.abs(shared), least)
            allowed[shared == 0] += at_zero
            with np.errstate(over="ignore"):
                is_real[leaf, chosen] |= (np.abs(block - shared) > allowed).any(axis=1)
            if is_real[leaf, differs].all():
                break
    return is_real
