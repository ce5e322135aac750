"""What a round returns, and the proof of how far it can be from the honest mean."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds.buckets import Bucketing
from fedrobust.rounds.log import append_round

_BALANCES = 1 / (1 + np.logspace(-9, 9, 145))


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
        """Bound the distance between the two means; docs/how-it-works.md has the proof."""
        if self.attackers >= np.count_nonzero(self.weights):
            return math.inf
        w, u, variance = self.weights, self.coverage, variance + self.hidden
        best = math.inf
        for t in _BALANCES.tolist():
            overlap = float(np.sort(w * u / (t * u + (1 - t) * w))[: len(w) - self.attackers].sum())
            # With no attacker the two sets of weights agree, and the excess is rounding alone.
            excess = 1 / overlap - 1 if overlap else math.inf
            if excess < 1e-14:
                return self.offset
            best = min(
                best, math.sqrt(excess) * math.sqrt(variance / t + honest_variance / (1 - t))
            )
        return best + self.offset


@dataclass(frozen=True, eq=False)
class Result:
    """One round's aggregate.

    Attributes:
        value: The aggregate, with the structure, shapes and dtypes of one update.
        weights: One per update, in input order. They sum to 1; a rejected update has 0. Where
            a rule's aggregate is no weighted mean, they are each update's share of the influence.
        rejected: The reason for each rejected update, by index.
        spectral_norm: The top eigenvalue of the covariance under `weights`. With bucketing, it is
            that of the bucket means.
        byzantine: The number of attackers that the rule allowed for, after rejections.
        buckets: The number of buckets that were used.
        sketched: Whether inner products came from a random sketch, and not from the full updates.
            If so, `spectral_norm` is an estimate, and tends to be high.
        weighed: False if a rule of your own gave only a value. `weights` are then merely equal.
        warnings: Sentences on what went amiss and what to do about it. Empty when all is well.
    """

    value: Any
    weights: Array
    rejected: dict[int, str]
    spectral_norm: float
    byzantine: int
    buckets: int
    _certificate: Certificate = field(repr=False)
    sketched: bool = field(default=False, kw_only=True)
    weighed: bool = field(default=True, kw_only=True)
    warnings: list[str] = field(default_factory=list, kw_only=True)

    def append_to(self, log: str | os.PathLike[str]) -> None:
        """Add the weights, rejections and warnings to a log that `fedrobust report` can show."""
        clients = getattr(self, "clients", range(len(self.weights)))
        round = getattr(self, "round", None)
        append_round(log, round, clients, self.weights.tolist(), self.rejected, self.warnings)

    def error_bound(self, honest_variance: float) -> float:
        """Return a proven limit on the distance from `value` to the honest clients' mean.

        It holds, up to rounding, whenever the stated budget covers the attackers and the honest
        updates' covariance has no eigenvalue above `honest_variance`. Mean and covariance are
        those of the accepted honest updates, weighted by capped counts. The bound is infinite if
        attackers might hold all of the weight. After a sketch, it is wider, and holds with
        probability at least 99% if the seed was secret.
        """
        if not honest_variance >= 0:
            raise ValueError(f"honest_variance must be 0 or more, got {honest_variance}")
        return self._certificate.distance(self.spectral_norm, float(honest_variance))
