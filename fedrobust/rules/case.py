"""Running a rule on a screened round."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.threads import serial_blas
from fedrobust.rules.cohort import Cohort
from fedrobust.rules.result import Certificate, Result
from fedrobust.rules.rule import ClientId, Round, Rule, Verdict
from fedrobust.updates import Roster


@dataclass(frozen=True)
class Case:
    """All that a rule's decision takes. The roster's accepted clients make up the cohort."""

    rule: Rule
    roster: Roster
    cohort: Cohort
    attackers: int
    rng: np.random.Generator
    clients: Sequence[ClientId] | None = None
    previous: Array | None = None

    @serial_blas()
    def value(self) -> Any:
        """Return the aggregate alone."""
        row = self._verdict().value_on(self.cohort.points)
        return self.roster.layout.rebuild(row, self.roster.discrete)

    @serial_blas()
    def result(self) -> Result:
        """Return the aggregate with its diagnostics."""
        roster, cohort, points = self.roster, self.cohort, self.cohort.points
        verdict = self._verdict()
        row, norm, offset = verdict.value_on(points), verdict.spectral_norm, 0.0
        if norm is None:
            norm = points.spectral_norm(verdict.weights, self.rng)
        if verdict.value is not None:
            [offset] = Points(StackedRows(row[None])).distances_to(points.mean(verdict.weights))
        weights = np.zeros(len(roster))
        weights[roster.accepted] = verdict.weights[cohort.bucket_of] * cohort.shares
        return Result(
            value=roster.layout.rebuild(row, roster.discrete),
            weights=weights,
            rejected=roster.rejected,
            spectral_norm=norm,
            byzantine=self._budget,
            buckets=points.size,
            _certificate=Certificate.of(cohort, verdict.weights, self.attackers, float(offset)),
            sketched=points.sketch is not None,
        )

    @property
    def _budget(self) -> int:
        """Rejections must not stop the round, so it gives way to what the rest can bear."""
        budgets, size = range(self.attackers + 1), self.cohort.points.size
        return bisect_right(budgets, size, key=self.rule.least_points) - 1

    def _verdict(self) -> Verdict:
        points, masses = self.cohort.points, self.cohort.bucket_masses
        round = Round(points, masses, self._budget, self.rng, self._point_of, self.previous)
        return self.rule.combine(round)

    def _point_of(self, client: ClientId) -> int | None:
        clients = self.clients or range(len(self.roster))
        if client not in clients:
            raise ValueError(f"the rule needs an update from client {client!r}, and there is none")
        places = np.flatnonzero(self.roster.accepted == clients.index(client))
        return int(self.cohort.bucket_of[places[0]]) if len(places) else None
