"""What a round returns, and the proof of how far it can be from the honest mean."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.threads import serial_blas
from fedrobust.rules.cohort import Cohort
from fedrobust.rules.rule import ClientId, Round, Rule, Verdict
from fedrobust.updates import Roster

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
    def of(cls, cohort: Cohort, weights: Array, attackers: int, offset: float) -> "Certificate":
        most_honest_mass = np.sort(cohort.masses)[attackers:].sum() or math.inf
        coverage = 1 / np.bincount(cohort.bucket_of, cohort.shares**2 / cohort.masses)
        hidden = cohort.points.hidden_variance(weights)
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
    """

    value: Any
    weights: Array
    rejected: dict[int, str]
    spectral_norm: float
    byzantine: int
    buckets: int
    _certificate: Certificate = field(repr=False)
    sketched: bool = field(default=False, kw_only=True)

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


def judge(
    rule: Rule,
    roster: Roster,
    cohort: Cohort,
    attackers: int,
    rng: np.random.Generator,
    clients: Sequence[ClientId] | None = None,
    previous: Array | None = None,
) -> tuple[Verdict, int]:
    """Run the rule on the cohort, which the roster's accepted clients make up.

    Rejections must not stop the round, so also return the budget that the rest could bear.
    """
    points = cohort.points
    budget = bisect_right(range(attackers + 1), points.size, key=rule.least_points) - 1
    point_of = partial(_point_of, clients or range(len(roster)), roster, cohort)
    round = Round(points, cohort.bucket_masses, budget, rng, point_of, previous)
    return rule.combine(round), budget


@serial_blas()
def conclude(
    rule: Rule,
    roster: Roster,
    cohort: Cohort,
    attackers: int,
    rng: np.random.Generator,
    *,
    clients: Sequence[ClientId] | None = None,
    previous: Array | None = None,
) -> Result:
    """Return the rule's aggregate with its diagnostics."""
    points = cohort.points
    verdict, budget = judge(rule, roster, cohort, attackers, rng, clients, previous)
    value, norm, offset = verdict.value_on(points), verdict.spectral_norm, 0.0
    if norm is None:
        norm = points.spectral_norm(verdict.weights, rng)
    if verdict.value is not None:
        offset = float(
            Points(StackedRows(value[None])).distances_to(points.mean(verdict.weights))[0]
        )
    weights = np.zeros(len(roster))
    weights[roster.accepted] = verdict.weights[cohort.bucket_of] * cohort.shares
    return Result(
        value=roster.layout.rebuild(value, roster.discrete),
        weights=weights,
        rejected=roster.rejected,
        spectral_norm=norm,
        byzantine=budget,
        buckets=points.size,
        _certificate=Certificate.of(cohort, verdict.weights, attackers, offset),
        sketched=points.sketch is not None,
    )


def _point_of(
    clients: Sequence[ClientId], roster: Roster, cohort: Cohort, client: ClientId
) -> int | None:
    if client not in clients:
        raise ValueError(f"the rule needs an update from client {client!r}, and there is none")
    places = np.flatnonzero(roster.accepted == clients.index(client))
    return int(cohort.bucket_of[places[0]]) if len(places) else None
