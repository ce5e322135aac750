"""Linear maps on the updates that run before a rule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.classical.iterative import check_radius, clipping_factors
from fedrobust.rules.rule import Decision, Round, Rule, decide
from fedrobust.rules.spectral import Mean, Spectral


class Step(ABC):
    _needs_lengths: ClassVar[bool] = True  # Otherwise the distances between updates are enough.

    @abstractmethod
    def apply(self, round: Round) -> tuple[Any, Points]:
        """Return a dense or sparse square matrix, and the points that it maps the round's to."""


@dataclass(frozen=True)
class Clip(Step):
    """A step that shortens each update. Put it before a rule with `chain`.

    Args:
        radius: The greatest length that is left. The default is each round's median length.

    Raises:
        ValueError: If the radius is not positive and finite.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(Clip(radius=2.0), "mean")
        >>> fr.aggregate([[1.0], [0.0], [90.0]], byzantine=1, rule=rule).value.round(9)
        array([1.])
    """

    radius: float | None = None

    def __post_init__(self) -> None:
        check_radius(self.radius)

    def apply(self, round: Round) -> tuple[Any, Points]:
        lengths = round.points.distances_to(None)
        return _scaled(round.points, clipping_factors(lengths, self.radius))


@dataclass(frozen=True)
class AdaptiveClip(Step):
    """ARC: shorten the ⌊2f(n - f)/n⌋ longest updates to the next one (Allouah et al., 2024)."""

    def apply(self, round: Round) -> tuple[Any, Points]:
        lengths = round.points.distances_to(None)
        clipped = 2 * round.byzantine * round.honest // round.size
        radius = float(kth_smallest(lengths, round.size - clipped))
        return _scaled(round.points, clipping_factors(lengths, radius))


@dataclass(frozen=True)
class NeighbourMixing(Step):
    """NNM: replace each update by the mean of the n - f nearest to it (Allouah et al., 2023)."""

    _needs_lengths = False

    def apply(self, round: Round) -> tuple[Any, Points]:
        distances = round.points.pairwise(round.honest)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : round.honest]
        mixing = np.zeros_like(distances)
        counts = round.counts[nearest].clip(min=np.finfo(float).tiny)
        np.put_along_axis(mixing, nearest, counts / counts.sum(axis=1, keepdims=True), axis=1)
        return mixing, round.points.average(mixing)


@dataclass(frozen=True)
class Stepped(Rule):
    """A step, then a rule. The weights are traced back through the step to the clients."""

    step: Step
    rule: Rule

    def combine(self, round: Round, state: Any) -> Decision:
        counts = round.counts if _weighs_by_counts(self.rule) else np.ones(round.size)
        mixing, mixed = self.step.apply(replace(round, counts=counts))
        decision = decide(self.rule, replace(round, points=mixed), state)
        weights, kept_length = _traced_back(decision.weights, mixing)
        anchor = None if decision._anchor is None else _traced_back(decision._anchor, mixing)[0]
        scale = decision._scale * kept_length
        return replace(decision, weights=weights, _anchor=anchor, _scale=scale, _spectral_norm=None)

    def least_updates(self, byzantine: int) -> int:
        return self.rule.least_updates(byzantine)


@dataclass(frozen=True)
class Chain(Stepped):
    """What `chain` returns. It has its rule's traits, and spells out the value for any caller."""

    def combine(self, round: Round, state: Any = None) -> Decision:
        decision = super().combine(round, state)
        if decision.value is not None or not round.points.has_coordinates:
            return decision
        value = round.points.mean(decision._scale * decision.weights)
        return replace(decision, value=value, _scale=1.0)

    @property
    def needs_coordinates(self) -> bool:  # type: ignore[override]
        return self.step._needs_lengths or self.rule.needs_coordinates

    @property
    def takes_reference(self) -> bool:  # type: ignore[override]
        return self.rule.takes_reference

    @property
    def _allows_auto_buckets(self) -> bool:  # type: ignore[override]
        # Before the mean, the step is the whole defence, so it must see every client.
        return isinstance(unchained(self)[1], Spectral)

    @property
    def _needs_exact_distances(self) -> bool:
        return isinstance(self.step, NeighbourMixing) or self.rule._needs_exact_distances

    @property
    def _reads_previous(self) -> bool:  # type: ignore[override]
        return self.rule._reads_previous


def unchained(rule: Rule) -> tuple[list[Step], Rule]:
    """Return a rule's steps, in order, and the rule that follows them."""
    steps = []
    while isinstance(rule, Chain):
        steps.append(rule.step)
        rule = rule.rule
    return steps, rule


def _weighs_by_counts(rule: Any) -> bool:
    """The classical rules ignore counts by definition, and so must a step before one."""
    while isinstance(getattr(rule, "rule", None), Rule):
        rule = rule.rule
    return isinstance(rule, Mean | Spectral)


def _traced_back(weights: Array, mixing: Any) -> tuple[Array, float]:
    """Return weights before the step, which sum to 1, and the factor that shortens their mean."""
    influence = weights @ mixing
    total = float(influence.sum())
    if total == 0:
        return weights, 0.0
    return influence / total, 1.0 if math.isclose(total, 1, rel_tol=1e-12) else total


def _scaled(points: Points, factors: Array) -> tuple[Any, Points]:
    from scipy.sparse import diags_array  # Slow to import, and most rules never need it.

    mixing = diags_array(factors, format="csr")
    if (factors == 1).all():
        return mixing, points
    return mixing, points.mix(mixing)
