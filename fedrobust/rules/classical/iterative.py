"""Rules that move a centre step by step."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.geometry import Array
from fedrobust.geometry.cloud import DenseCloud, squared_lengths
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.classical.coordinate import Median
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule, expanded
from fedrobust.solvers.descent import survival

_MOST_STEPS = 1000
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class GeometricMedian(Rule):
    """The point with the least sum of distances, by Weiszfeld's method.

    Vardi and Zhang's correction lets it leave, or stay on, one of the points.
    """

    needs_coordinates = False

    def combine(self, round: Round, state: Any) -> Decision:
        near, points = round.points.coordinates(round.honest)
        lengths = squared_lengths(points)
        core = lengths <= kth_smallest(lengths, round.honest)
        shares = core / core.sum()
        close = _TOLERANCE * math.sqrt(lengths[core].max())
        for _ in range(_MOST_STEPS):
            offsets = points - shares @ points
            distances = np.sqrt(squared_lengths(offsets))
            is_here = distances <= close
            pulls = np.divide(1, distances, out=np.zeros(len(points)), where=~is_here)
            force = np.linalg.norm(pulls @ offsets)
            if force <= is_here.sum() + _TOLERANCE * len(points):
                shares = is_here / is_here.sum() if is_here.any() else shares
                break
            held = is_here.sum() / force
            shares = held * shares + (1 - held) * pulls / pulls.sum()
        return expanded(Decision(shares), near)


@dataclass(frozen=True)
class CovarianceAgnosticFilter(Rule):
    """CAF: filter until 2f units of weight are gone, and return the earlier iterate with the least
    top eigenvalue (Allouah et al., 2025). The eigenvectors are exact.
    """

    needs_coordinates = False

    def combine(self, round: Round, state: Any) -> Decision:
        near, points = round.points.coordinates(round.honest)
        weights = best = np.ones(len(points))
        cloud = DenseCloud(points, weights / len(points))
        least = math.inf
        while weights.sum() > round.honest - round.byzantine and least > 0:
            variance, offsets = cloud.top_axis(weights)
            if variance < least:
                least, best = variance, weights
            if variance > 0:
                weights = weights * survival(weights, offsets**2)
        return expanded(Decision(best / best.sum()), near)


@dataclass(frozen=True)
class CenteredClipping(Rule):
    """Move a centre `steps` times by the mean of the clients' offsets from it, each clipped to
    `radius` (Karimireddy et al., 2021).

    An `Aggregator` starts from its last aggregate. Otherwise the start is 0.

    Args:
        radius: The longest offset that is left. Without it, each step uses the median distance,
            and the first start is the coordinate-wise median.
        steps: How many times the centre moves in a round.

    Raises:
        ValueError: If the radius is not positive and finite, or there is no step.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> rule = CenteredClipping(radius=5, steps=1)
        >>> fr.aggregate(updates, byzantine=1, rule=rule).value.round(2)
        array([3.])
    """

    radius: float | None = None
    steps: int = 3

    _needs_exact_distances = False
    _reads_previous = True

    def __post_init__(self) -> None:
        check_radius(self.radius)
        check_whole("steps", self.steps, least=1)

    def combine(self, round: Round, state: Any = None) -> Decision:
        points = round.points
        center = state
        if center is None and self.radius is None:
            center = Median().combine(round, None).value
        if center is None:
            center = np.zeros(points.rows.dimension, points.rows.dtype)
        for _ in range(self.steps):
            pulls = clipping_factors(points.distances_to(center), self.radius) / points.size
            center = center * float(1 - pulls.sum()) + points.mean(pulls)
        weights = pulls if pulls.any() else np.ones(points.size)
        return Decision(weights / weights.sum(), value=center, state=center)


def check_radius(radius: object) -> None:
    if radius is not None and not (isinstance(radius, Real) and 0 < float(radius) < math.inf):
        raise ValueError(f"radius must be positive and finite, or None; got {radius!r}")


def clipping_factors(lengths: Array, radius: float | None) -> Array:
    """Return min(1, radius / length). The default radius is the median length."""
    limit = kth_smallest(lengths, len(lengths) // 2 + 1) if radius is None else radius
    return np.asarray(np.divide(limit, lengths, out=np.ones(len(lengths)), where=lengths > limit))
