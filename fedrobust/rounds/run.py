"""From finite buckets to a result. Every entry point's round comes through here."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Points
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds import shortage, warnings, watch
from fedrobust.rounds.certificate import Certificate
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.pinning import Pinning
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics
from fedrobust.rounds.result import Result
from fedrobust.rounds.rounding import Changes
from fedrobust.rounds.undefended import plain_weights
from fedrobust.rounds.values import Combined, Values
from fedrobust.rules.round import ClientId, Round, restricted
from fedrobust.rules.rule import Decision, Unweighed, expanded
from fedrobust.rules.steps import Chain, last_of, steps_of


class Memory(NamedTuple):
    """What one round hands on to the next."""

    state: Any = None  # the rule's
    watched: watch.Watched = watch.Watched()
    loaded: frozenset[ClientId] = frozenset()  # who it knows, if it has just come from a file


@serial_blas()
def run_round(
    plan: Plan,
    cohort: Cohort,
    points: Points,
    values: Values,
    memory: Memory,
    rng: np.random.Generator,
) -> tuple[Result, Memory]:
    """Screen the buckets, weigh them, and combine them. Nothing that is passed changes.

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
    round = _round_of(plan, cohort, points, values, rng)
    is_usable, budget = shortage.screen(plan, round, values.lengths)
    seen = values.as_seen_by_rule(plan, round)
    shown = restricted(replace(seen, byzantine=budget), is_usable)
    rule = plan.policy.running_rule
    # Even without steps it runs as a chain, which keeps the states of those that are paused.
    decision = Chain(steps_of(rule), last_of(rule)).combine(shown, memory.state)
    decision = expanded(decision, is_usable)
    combined = _combine(plan, cohort, round, values, decision)
    value = combined.value
    correction = None
    if plan.policy.observe:
        value, correction = values.undefended(plan, plain_weights(round, cohort), combined)

    variance = np.nan
    hidden = 0.0  # the variance that a sketch may have missed
    if plan.policy.diagnostics is not Diagnostics.NONE:
        variance, hidden = points.spread(decision.weights, rng)
    if memory.loaded and memory.loaded.isdisjoint(cohort.clients):
        round.warn(warnings.HISTORY_UNMATCHED)
    report = watch.observe(
        plan,
        cohort,
        round,
        seen=seen,
        values=values,
        weights=decision.weights,
        variance=variance,
        past=memory.watched,
    )
    offset = combined.offset + (correction or 0)
    result = Result(
        value=value,
        weights=cohort.weights(decision.weights),
        rejected=cohort.rejected,
        spectral_norm=variance,
        byzantine=plan.budget,
        buckets=points.size,
        sketched=points.sketch is not None,
        weighed=not isinstance(decision, Unweighed),
        warnings=round._warnings + report.warnings,
        suspects=list(report.suspects),
        correction=correction,
        _distances=report.distances,
        _needed=report.needed,
        _certificate=Certificate.of(
            cohort.buckets, decision.weights, plan.attackers, offset, hidden
        ),
        _shares=cohort.shares,
    )
    return result, Memory(decision.state, report.watched)


def _round_of(
    plan: Plan, cohort: Cohort, points: Points, values: Values, rng: np.random.Generator
) -> Round:
    return Round(
        points,
        cohort.bucket_counts,
        plan.budget,
        rng,
        cohort.buckets_by_id,
        claimed_counts=np.bincount(cohort.buckets.bucket_of, cohort.counts),
        number=cohort.number,
        staleness=cohort.bucket_staleness,
        trusted=cohort.is_trusted_bucket,
        _to_reference=values.distances_to_reference if plan.has_reference else None,
        _is_bucketed=plan.buckets < plan.clients,
        _has_history=plan.policy.history,
        _warnings=plan.skipped() + values.faults(plan),
    )


def _combine(
    plan: Plan, cohort: Cohort, round: Round, values: Values, decision: Decision
) -> Combined:
    """Form the aggregate, and restore in it what the honest clients share."""
    pinning = Pinning(plan, cohort, values.leaves, decision.weights)
    found = values.survey(*pinning.thresholds) if pinning.is_needed else None
    if found is None or pinning.is_idle(found):
        return values.combine(plan, decision, None)
    scale = 1.0 if decision.value is None else values.scale_of(plan, decision)
    repairs = pinning.repairs(found, is_mean=scale is not None)
    combined = values.combine(plan, decision, repairs, scale)
    is_discarded = pinning.discarded(found)
    if is_discarded.any():
        typical = np.sort(values.lengths())[(round.size - 1) // 2] / np.sqrt(values.dimension)
        holders = found.is_same.argmax(axis=1)
        changes = Changes(is_discarded, holders, values.leaves.steps, float(typical))
        is_discarded = values.real_changes(changes)
    for warning in pinning.warnings(found, is_discarded, combined.is_mended):
        round.warn(warning)
    return combined
