"""From finite buckets to a result. Every entry point's round comes through here."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds import alarm, trusted, warnings, watch
from fedrobust.rounds.certificate import Certificate
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.pinning import Pinning
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics
from fedrobust.rounds.reference import Guidance, guided
from fedrobust.rounds.result import Result
from fedrobust.rounds.shift import shift
from fedrobust.rounds.shortage import is_overlong
from fedrobust.rounds.values import Combined, Values
from fedrobust.rules.rule import Decision, Round, decide, expanded, restricted

_MOST_SHIFT = 1.5  # units of the error bound, by which history and a reference move the aggregate


class Memory(NamedTuple):
    """What one round hands on to the next."""

    state: Any = None  # the rule's
    guidance: Guidance | None = None
    streaks: watch.Streaks | None = None


@serial_blas()
def run_round(
    plan: Plan,
    cohort: Cohort,
    points: Points,
    values: Values,
    memory: Memory,
    rng: np.random.Generator,
) -> tuple[Result, Memory]:
    """Run the stages of a round. Nothing that is passed changes.

    Args:
        plan: What is to run.
        cohort: Who took part, and in which bucket.
        points: The geometry of the buckets.
        values: Where their values lie.
        memory: What the last round handed on.
        rng: The source of every random choice.

    Returns:
        The result, and what to hand on to the next round.
    """
    stages = _Stages(plan, cohort, points, values, memory, rng)
    stages.choose_voters()
    stages.ask_rule()
    stages.follow_reference()
    stages.limit_shift()
    stages.give_trusted_their_shares()
    combined = stages.combine()
    stages.measure_spread()
    stages.watch_clients()
    return stages.result(combined), stages.memory


class _Stages:
    """A round under way. Each stage does nothing unless the plan has work for it."""

    _decision: Decision

    def __init__(
        self,
        plan: Plan,
        cohort: Cohort,
        points: Points,
        values: Values,
        memory: Memory,
        rng: np.random.Generator,
    ) -> None:
        self.memory = memory
        self._plan = plan
        self._cohort = cohort
        self._values = values
        self._round = Round(points, cohort.bucket_counts, plan.budget, rng, cohort.buckets_by_id)
        self._seen = values.as_seen_by_rule(plan, self._round)
        self._is_trusted = cohort.is_trusted_bucket
        self._voters = np.ones(points.size, bool)
        self._ballot = self._seen  # the round of the voters alone
        self._variance = np.nan
        self._hidden_variance = 0.0  # what a sketch may have missed
        self._said = plan.skipped() + values.faults()

    def choose_voters(self) -> None:
        """Keep from the rule the updates that it could not outvote, and unusual trusted ones."""
        plan = self._plan
        budget = plan.budget
        if plan.is_short:
            overlong = is_overlong(self._values.lengths(), plan.attackers) & ~self._is_trusted
            self._voters = ~overlong
            budget = plan.bearable(int(self._voters.sum()))
            self._said.append(
                warnings.budget_shrank(plan.buckets, plan.budget, plan.attackers, overlong.sum())
            )
        least = plan.policy.rule.least_updates(budget)
        self._voters = trusted.without_unusual(self._round, self._voters, self._is_trusted, least)
        modest = trusted.with_modest_counts(self._seen, self._is_trusted)
        self._ballot = restricted(replace(modest, byzantine=budget), self._voters)

    def ask_rule(self) -> None:
        self._decision = decide(self._plan.rule, self._ballot, self.memory.state)
        is_record_idle = self._plan.policy.keeps_record and not self._plan.uses_history
        if not is_record_idle:
            self.memory = self.memory._replace(state=self._decision.state)

    def follow_reference(self) -> None:
        if not self._plan.is_guided:
            return
        decision = self._decision
        distances = self._values.distances_to_reference()[self._voters]
        found = guided(self._ballot, decision.weights, distances, self.memory.guidance)
        if found.is_doubted:
            self._said.append(warnings.REFERENCE_DOUBTED)
        self.memory = self.memory._replace(guidance=found.state)
        anchor = decision.weights if decision._anchor is None else decision._anchor
        self._decision = replace(
            decision, weights=found.weights, _anchor=anchor, _spectral_norm=None
        )

    def limit_shift(self) -> None:
        """Keep the error bound: history and a reference may only refine the solver's weights."""
        weights = self._decision.weights
        anchor = self._decision._anchor
        if anchor is None:
            return
        moved = shift(self._ballot, weights, anchor)
        if moved > _MOST_SHIFT:
            limited = anchor + _MOST_SHIFT / moved * (weights - anchor)
            self._decision = replace(self._decision, weights=limited)

    def give_trusted_their_shares(self) -> None:
        decision = expanded(self._decision, self._voters)
        self._decision = trusted.with_trusted_shares(
            decision, self._seen, self._voters, self._is_trusted
        )

    def combine(self) -> Combined:
        """Form the aggregate, and restore in it what the honest clients share."""
        pinning = Pinning(self._plan, self._cohort, self._values.leaves, self._decision)
        if not pinning.is_needed:
            return self._values.combine(self._plan, self._decision, None)
        found = self._values.survey(*pinning.thresholds)
        if pinning.is_idle(found):
            return self._values.combine(self._plan, self._decision, None)
        combined = self._values.combine(self._plan, self._decision, pinning.repairs(found))
        self._said += pinning.warnings(found, combined.is_mended)
        return combined

    def measure_spread(self) -> None:
        if self._plan.policy.diagnostics is Diagnostics.NONE:
            return
        decision = self._decision
        self._variance, self._hidden_variance = self._round.points.spread(
            decision.weights, self._round.rng, decision._spectral_norm
        )

    def watch_clients(self) -> None:
        plan = self._plan
        cohort = self._cohort
        self._said += watch.about_attendance(plan, cohort)
        if plan.policy.diagnostics is not Diagnostics.ALL:
            return
        weights = self._decision.weights
        streaks = {}
        if plan.policy.has_more_rounds:
            streaks = watch.continued_streaks(
                self.memory.streaks or {}, cohort, self._client_weights()
            )
        self.memory = self.memory._replace(streaks=streaks)
        self._said += alarm.about_outliers(
            self._round, weights, self._variance, plan.attackers, self._is_trusted
        )
        self._said += watch.about_counts(cohort)
        self._said += watch.about_streaks(streaks, cohort)

    def result(self, combined: Combined) -> Result:
        plan = self._plan
        decision = self._decision
        points = self._round.points
        hidden = self._hidden_variance
        certificate = Certificate.of(
            self._cohort.buckets, decision.weights, plan.attackers, combined.offset, hidden
        )
        return Result(
            value=combined.value,
            weights=self._client_weights(),
            rejected=self._cohort.rejected,
            spectral_norm=self._variance,
            byzantine=plan.budget,
            buckets=points.size,
            sketched=points.sketch is not None,
            weighed=decision._has_weights,
            warnings=self._said,
            _certificate=certificate,
            _shares=self._cohort.shares,
        )

    def _client_weights(self) -> Array:
        return self._cohort.weights(self._decision.weights)
