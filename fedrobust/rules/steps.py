"""Linear maps on the updates that run before a rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.classical.iterative import check_radius, clipping_factors
from fedrobust.rules.rule import Decision, Round, Rule, decide


class Step(ABC):
    @abstractmethod
    def apply(self, round: Round) -> tuple[Any, Points]:
        """Return a dense or sparse square matrix, and the points that it maps the round's to."""


@dataclass(frozen=True)
class Clip(Step):
    """Shorten each update to at most `radius`; by default, to the median length."""

    radius: float | None = None

    def __post_init__(self) -> None:
        check_radius(self.radius)

    def apply(self, round: Round) -> tuple[Any, Points]:
        return _scaled(round.points, clipping_factors(round.points.distances_to(None), self.radius))


@dataclass(frozen=True)
class AdaptiveClip(Step):
    """ARC: shorten the ⌊2f(n - f)/n⌋ longest updates to the next one (Allouah et al., 2024)."""

    def apply(self, round: Round) -> tuple[Any, Points]:
        size, lengths = round.size, round.points.distances_to(None)
        radius = float(kth_smallest(lengths, size - 2 * round.byzantine * round.honest // size))
        return _scaled(round.points, clipping_factors(lengths, radius))


@dataclass(frozen=True)
class NeighbourMixing(Step):
    """NNM: replace each update by the mean of the n - f nearest to it (Allouah et al., 2023)."""

    def apply(self, round: Round) -> tuple[Any, Points]:
        distances = round.points.pairwise(round.honest)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : round.honest]
        mixing = np.zeros_like(distances)
        np.put_along_axis(mixing, nearest, 1 / round.honest, axis=1)
        return mixing, round.points.average(mixing)


@dataclass(frozen=True)
class Chain(Rule):
    """A step, then a rule. The weights are traced back through the step to the clients."""

    step: Step
    rule: Rule

    def least_updates(self, byzantine: int) -> int:
        return self.rule.least_updates(byzantine)

    @property
    def _needs_exact_distances(self) -> bool:
        return isinstance(self.step, NeighbourMixing) or self.rule._needs_exact_distances

    def combine(self, round: Round, state: Any) -> Decision:
        mixing, mixed = self.step.apply(round)
        decision = decide(self.rule, replace(round, points=mixed), state)
        influence = decision.weights @ mixing
        value = round.points.mean(influence) if decision.value is None else decision.value
        weights = influence if influence.any() else decision.weights
        return replace(decision, weights=weights / weights.sum(), value=value, _spectral_norm=None)


def _scaled(points: Points, factors: Array) -> tuple[Any, Points]:
    from scipy.sparse import diags_array  # Slow to import, and most rules never need it.

    mixing = diags_array(factors, format="csr")
    return mixing, points if (factors == 1).all() else points.mix(mixing)
