"""Rounds in which too few updates are usable to outvote every attacker.

A rejected update may be an honest client's, so all f attackers may be among the rest. Nobody can
tell who they are. But of the f + 1 longest updates one is honest, and that bounds their harm.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.plan import Plan
from fedrobust.rules.round import Round

_MOST_LENGTH = 4.0  # times a length that an honest update has matched


def screen(plan: Plan, round: Round, measure: Callable[[], Array]) -> tuple[Array, int]:
    """Return which updates the rule may see, given their lengths, and the budget they can bear."""
    if not plan.is_short:
        return np.ones(round.size, bool), plan.budget
    is_usable = round.trusted | ~is_overlong(measure(), plan.attackers)
    usable = int(is_usable.sum())
    struck = round.size - usable
    round.warn(warnings.budget_shrank(plan.buckets, plan.budget, plan.attackers, struck))
    return is_usable, plan.bearable(usable)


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
