"""What a rule is, and the two kinds that return a weighted mean of the buckets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.rules.counts import cap_counts
from fedrobust.solvers import Solver, solve


@dataclass(frozen=True)
class Verdict:
    """A rule's answer: weights that sum to 1, and the top eigenvalue under them."""

    weights: Array
    spectral_norm: float


class Rule(ABC):
    """A way to combine points of which some are hostile."""

    reads_gram: ClassVar[bool] = True

    @abstractmethod
    def combine(
        self, points: Points, masses: Array, attackers: int, rng: np.random.Generator
    ) -> Verdict:
        """Combine finite points, of which fewer than half are `attackers`."""


@dataclass(frozen=True)
class Mean(Rule):
    """The plain average, weighted by capped counts. One finite update can move it anywhere."""

    def combine(
        self, points: Points, masses: Array, attackers: int, rng: np.random.Generator
    ) -> Verdict:
        weights = masses / masses.sum()
        return Verdict(weights, points.spectral_norm(weights, rng))


@dataclass(frozen=True)
class Spectral(Rule):
    """The mean under the weights that a reweighing solver finds."""

    solver: Solver

    def combine(
        self, points: Points, masses: Array, attackers: int, rng: np.random.Generator
    ) -> Verdict:
        # Buckets differ in size, and the attackers may have spoilt the largest.
        masses = cap_counts(masses, attackers)
        return Verdict(*solve(points, masses, attackers, self.solver, None, rng))
