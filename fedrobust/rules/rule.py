"""What a rule is, and the two that weigh clients by their counts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.rules.counts import cap_sizes
from fedrobust.solvers import Solver, solve

ClientId: TypeAlias = int | str


@dataclass(frozen=True)
class Round:
    """Finite points, one per bucket, of which `attackers` may be hostile."""

    points: Points
    masses: Array
    attackers: int
    rng: np.random.Generator
    point_of: Callable[[ClientId], int | None]  # None for a client that was rejected
    previous: Array | None = None  # the last round's aggregate, for a rule that asks for it

    @property
    def honest(self) -> int:
        return self.points.size - self.attackers

    def among(self, chosen: Array) -> "Round":
        return replace(self, points=self.points.select(chosen), masses=self.masses[chosen])


@dataclass(frozen=True)
class Verdict:
    """A rule's answer: weights that sum to 1, and the top eigenvalue under them if it is known.

    A rule whose aggregate is not the weighted mean gives that as `value`.
    """

    weights: Array
    spectral_norm: float | None = None
    value: Array | None = None

    @classmethod
    def uniform(cls, chosen: Array, size: int) -> "Verdict":
        weights = np.zeros(size)
        weights[chosen] = 1 / len(chosen)
        return cls(weights)

    def within(self, chosen: Array) -> "Verdict":
        """Turn a verdict on the points that a mask has `chosen` into one on all of them."""
        weights = np.zeros(len(chosen))
        weights[chosen] = self.weights
        return replace(self, weights=weights)

    def value_on(self, points: Points) -> Array:
        return points.mean(self.weights) if self.value is None else self.value


class Rule(ABC):
    """A way to combine points of which some are hostile."""

    # Whether buckets="auto" may group clients. A classical rule would no longer be itself.
    allows_auto_buckets: ClassVar[bool] = False
    # Whether distances between the points are not enough, so that it cannot run on shards.
    needs_coordinates: ClassVar[bool] = False

    @abstractmethod
    def combine(self, round: Round) -> Verdict: ...

    def least_points(self, attackers: int) -> int:
        """Return how many points the rule needs to withstand that many attackers."""
        return 2 * attackers + 1

    def check_shardable(self) -> None:
        if self.needs_coordinates:
            raise ValueError('shards share only distances, and this rule needs more; try "filter"')

    @property
    def reads_previous(self) -> bool:
        return False

    @property
    def needs_exact_distances(self) -> bool:
        """Whether distances between the points define it, so that a sketch would change it."""
        return True


@dataclass(frozen=True)
class Mean(Rule):
    """The plain average, weighted by capped counts. One finite update can move it anywhere."""

    allows_auto_buckets = True
    needs_exact_distances = False

    def combine(self, round: Round) -> Verdict:
        return Verdict(round.masses / round.masses.sum())


@dataclass(frozen=True)
class Spectral(Rule):
    """The mean under the weights that a reweighing solver finds."""

    solver: Solver
    bound: float | None = None

    allows_auto_buckets = True
    needs_exact_distances = False

    def combine(self, round: Round) -> Verdict:
        # Buckets differ in size, and the attackers may have spoilt the largest.
        masses = cap_sizes(round.masses, round.attackers)
        return Verdict(
            *solve(round.points, masses, round.attackers, self.solver, self.bound, round.rng)
        )
