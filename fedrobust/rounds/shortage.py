"""Rounds in which too few updates are usable to outvote every attacker.

A rejected update may be an honest client's, so all f attackers may be among the rest. Nobody can
tell who they are. But of the f + 1 longest updates one is honest, and that bounds their harm.
"""

from collections.abc import Sequence

import numpy as np

from fedrobust.geometry import Array

_MOST_LENGTH = 4.0  # times a length that an honest update has matched


def is_overlong(lengths: Array, attackers: int) -> Array:
    """Mark the updates that are far longer than some honest one. There are `attackers` at most."""
    matched = np.sort(lengths)[-attackers - 1]
    return np.asarray(lengths / _MOST_LENGTH > matched)


def bounded_medians(discrete: Sequence[Sequence[Array]], attackers: int) -> list[Array]:
    """Return the lower median of each integer leaf, unless attackers alone can have chosen it."""
    medians = []
    for leaves in zip(*discrete, strict=True):
        ordered = np.sort(leaves, axis=0)
        median = ordered[(len(ordered) - 1) // 2]
        if attackers < len(ordered) <= 2 * attackers:
            sizes = np.abs(ordered.astype(float))
            place = np.argsort(sizes, axis=0)[[-attackers - 1]]
            matched = np.take_along_axis(ordered, place, axis=0)[0]
            is_absurd = np.abs(median.astype(float)) / _MOST_LENGTH > np.abs(matched.astype(float))
            median = np.where(is_absurd, matched, median)
        medians.append(np.array(median))
    return medians
