"""What a round returns, and the proof of how far it can be from the honest mean."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.budget import largest_minority
from fedrobust.rules.cohort import Cohort
from fedrobust.rules.rule import Rule
from fedrobust.updates import Layout

_BALANCES = 1 / (1 + np.logspace(-9, 9, 145))


@dataclass(frozen=True)
class Certificate:
    """Per bucket: its weight w, and the least share u of the honest mass that it has if clean."""

    weights: Array
    coverage: Array
    attackers: int

    @classmethod
    def of(cls, cohort: Cohort, weights: Array, attackers: int) -> "Certificate":
        most_honest_mass = np.sort(cohort.masses)[attackers:].sum() or math.inf
        coverage = 1 / np.bincount(cohort.bucket_of, cohort.shares**2 / cohort.masses)
        return cls(weights, coverage / most_honest_mass, attackers)

    def distance(self, variance: float, honest_variance: float) -> float:
        """Bound the distance between the two means; docs/how-it-works.md has the proof."""
        if self.attackers >= np.count_nonzero(self.weights):
            return math.inf
        w, u = self.weights, self.coverage
        best = math.inf
        for t in _BALANCES.tolist():
            overlap = float(np.sort(w * u / (t * u + (1 - t) * w))[: len(w) - self.attackers].sum())
            # With no attacker the two sets of weights agree, and the excess is rounding alone.
            excess = 1 / overlap - 1 if overlap else math.inf
            if excess < 1e-14:
                return 0.0
            best = min(
                best, math.sqrt(excess) * math.sqrt(variance / t + honest_variance / (1 - t))
            )
        return best


@dataclass(frozen=True, eq=False)
class Result:
    """One round's aggregate.

    Attributes:
        value: The aggregate, with the structure, shapes and dtypes of one update.
        weights: One per update, in input order. They sum to 1; a rejected update has 0.
        rejected: The reason for each rejected update, by index.
        spectral_norm: The top eigenvalue of the covariance under `weights`. With bucketing, it is
            that of the bucket means.
        byzantine: The number of attackers that the rule allowed for, after rejections.
        buckets: The number of buckets that were used.
    """

    value: Any
    weights: Array
    rejected: dict[int, str]
    spectral_norm: float
    byzantine: int
    buckets: int
    _certificate: Certificate = field(repr=False)

    def error_bound(self, honest_variance: float) -> float:
        """Return a proven limit on the distance from `value` to the honest clients' mean.

        It holds, up to rounding, whenever the stated budget covers the attackers and the honest
        updates' covariance has no eigenvalue above `honest_variance`. Mean and covariance are
        those of the accepted honest updates, weighted by capped counts. The bound is infinite if
        attackers might hold all of the weight.
        """
        if not honest_variance >= 0:
            raise ValueError(f"honest_variance must be 0 or more, got {honest_variance}")
        return self._certificate.distance(self.spectral_norm, float(honest_variance))


def conclude(
    rule: Rule,
    cohort: Cohort,
    attackers: int,
    layout: Layout,
    discrete: list[list[Array]],
    accepted: Array,
    rejected: dict[int, str],
    rng: np.random.Generator,
) -> Result:
    """Run the rule on the cohort, whose clients sent the updates at the indices `accepted`."""
    budget = min(attackers, largest_minority(len(accepted)))
    verdict = rule.combine(cohort.points, cohort.bucket_masses, budget, rng)
    weights = np.zeros(len(accepted) + len(rejected))
    weights[accepted] = verdict.weights[cohort.bucket_of] * cohort.shares
    return Result(
        value=layout.rebuild(cohort.points.mean(verdict.weights), discrete),
        weights=weights,
        rejected=rejected,
        spectral_norm=verdict.spectral_norm,
        byzantine=budget,
        buckets=cohort.points.size,
        _certificate=Certificate.of(cohort, verdict.weights, attackers),
    )
