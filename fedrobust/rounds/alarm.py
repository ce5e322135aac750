"""Telling when more clients look hostile than the budget allows.

The constants come from `simulations/benchmarks/alarm.py`. Honest rounds must set off under 1%.
"""

import math

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.round import Round

_GROSS = 3.0  # times the radius of the tightest half
_USUAL_SHARE = 0.1  # of the points; a smaller share of honest ones may lie farther out
_SUSPICIOUS_VARIANCE = 0.1  # times that radius squared; with less left, no group is looked for
_APART = 2.4  # radii of the rest, at which a group's middle lies
_GAP = 4.0  # standard deviations of the rest, between their middle and the group's nearest
_CAUTION = 100.0  # over the squared number of the rest; it widens that gap


def beyond_budget(round: Round, weights: Array, variance: float, attackers: int) -> int:
    """Count the points far out, or a group that the `weights` left, if they exceed the budget.

    Args:
        variance: The greatest variance under the weights.
    """
    size = round.size
    is_trusted = round.trusted
    # The tightest half, or fewer where the budget is large.
    core = min(size - 2 * attackers, math.ceil(size / 2))
    core = max(core, math.ceil(size / 3), 3)
    if not attackers or size - core <= attackers:
        return 0
    squares = round.points.distances_from_core(core, accurate_for=round.honest)
    unit = round.points.distance_unit
    squared_radius = kth_smallest(squares, core)
    is_far = squares / _GROSS**2 > squared_radius
    if np.count_nonzero(is_far & ~is_trusted) > attackers:
        is_core = np.isin(np.arange(size), np.argsort(squares)[:core])
        limit = _far_limit(round.points.select(is_core), (attackers + 1) / size)
        is_far = squares / limit**2 > squared_radius

    is_spread = variance / unit / unit > _SUSPICIOUS_VARIANCE * squared_radius
    if is_spread and np.count_nonzero(is_far & ~is_trusted) <= attackers:
        is_far = _group_left(round, weights, attackers)
    far = np.count_nonzero(is_far & ~is_trusted)
    return int(far) if far > attackers else 0


def _far_limit(core: Points, share: float) -> float:
    """Return how many radii of the core that `share` of honest points hardly ever exceeds."""
    # In few directions honest distances vary more, and a small core may be tight by chance.
    dimension = min(core.rows.dimension, _dimension(core) ** 2)
    by_chance = (8 + 160 / (core.size - 1)) / dimension
    return _GROSS + by_chance + _in_the_tail(share)


def _in_the_tail(share: float) -> float:
    """Return how many more radii out so small a share of honest points may lie."""
    return max(math.log(_USUAL_SHARE / share), 0)


def _dimension(points: Points) -> float:
    """Estimate in how many directions the points vary, if they varied equally in each."""
    _, coordinates = points.coordinates(points.size)
    offsets = coordinates - coordinates.mean(axis=0)
    peak = np.abs(offsets).max()
    if not peak:
        return points.rows.dimension
    covariance = (offsets / peak).T @ (offsets / peak)
    concentration = np.square(covariance).sum() / np.trace(covariance) ** 2
    # So few points can span no more than this, whatever the dimension.
    least = 1 / (points.size - 1)
    return float((1 - least) / max(concentration - least, 1e-9))


def _group_left(round: Round, weights: Array, attackers: int) -> Array:
    """Mark a minority that lies apart from the rest, along the axis of the greatest variance."""
    is_marked = np.zeros(round.size, bool)
    used = np.flatnonzero(weights)
    sizes = np.arange(attackers + 1, (len(used) + 1) // 2)
    if not len(sizes):
        return is_marked
    cloud, _ = round.points.select(weights > 0).cloud(weights[used], round.rng)
    _, offsets = cloud.top_axis(weights[used])
    if np.median(offsets) > 0:  # The mean lies between the majority and the group.
        offsets = -offsets
    order = np.argsort(-offsets)
    gaps = offsets[order[sizes - 1]] - offsets[order[sizes]]
    group, rest = np.split(order, [sizes[gaps.argmax()]])

    is_rest = np.isin(np.arange(len(used)), rest).astype(float)
    radius = math.sqrt(cloud.squared_distances(is_rest)[rest].mean())
    beyond = offsets[group] - offsets[rest].mean()
    # Few points say little of their own spread, and may be tight by chance.
    caution = 1 + _CAUTION / (len(rest) - 1) ** 2
    is_apart = np.median(beyond) > (_APART + _in_the_tail(len(group) / len(used))) * radius
    if is_apart and beyond.min() > caution * _GAP * offsets[rest].std():
        is_marked[used[group]] = True
    return is_marked
