"""The proof of how far an aggregate can be from the honest mean."""

import math
from dataclasses import dataclass

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds.buckets import Bucketing

_BALANCES = 1 / (1 + np.logspace(-9, 9, 145))  # the values of the proof's t that are tried


@dataclass(frozen=True)
class Certificate:
    """Per bucket: its weight w, and the least share u of the honest mass that it has if clean."""

    weights: Array
    coverage: Array
    attackers: int
    offset: float  # of the aggregate from the mean under the weights
    hidden: float = 0.0  # the variance that a sketch may have missed

    @classmethod
    def of(
        cls, buckets: Bucketing, weights: Array, attackers: int, offset: float, hidden: float
    ) -> "Certificate":
        most_honest_mass = np.sort(buckets.masses)[attackers:].sum() or math.inf
        coverage = 1 / np.bincount(buckets.bucket_of, buckets.shares**2 / buckets.masses)
        return cls(weights, coverage / most_honest_mass, attackers, offset, hidden)

    def distance(self, variance: float, honest_variance: float) -> float:
        """Bound the distance between the two means; docs/threat-model.md has the proof."""
        if self.attackers >= np.count_nonzero(self.weights):
            return math.inf
        w = self.weights
        u = self.coverage
        variance += self.hidden
        best = math.inf
        for t in _BALANCES.tolist():
            overlaps = np.sort(w * u / (t * u + (1 - t) * w))
            overlap = float(overlaps[: len(w) - self.attackers].sum())
            # With no attacker the two sets of weights agree, and the excess is rounding alone.
            excess = 1 / overlap - 1 if overlap else math.inf
            if excess < 1e-14:
                return self.offset
            deviation = math.sqrt(variance / t + honest_variance / (1 - t))
            best = min(best, math.sqrt(excess) * deviation)
        return best + self.offset
