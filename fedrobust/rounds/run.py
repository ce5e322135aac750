"""From screened updates to a result. Every entry point's round comes through here."""

from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.bands import banded
from fedrobust.geometry.threads import serial_blas
from fedrobust.geometry.views import ShiftedRows
from fedrobust.rounds import warnings
from fedrobust.rounds.balance import decide_balanced
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts
from fedrobust.rounds.budget import Sketching, choose_sketch
from fedrobust.rounds.products import as_products, average_products
from fedrobust.rounds.reference import Guidance, flat_reference, guided
from fedrobust.rounds.result import Certificate, Result
from fedrobust.rounds.shared import restore, survey
from fedrobust.rounds.trusted import decide_trusting
from fedrobust.rules.history import is_solver
from fedrobust.rules.rule import ClientId, Decision, Round, Rule
from fedrobust.rules.spectral import Mean
from fedrobust.updates import Batch, Layout


class Memory(NamedTuple):
    """What one round hands on to the next."""

    state: Any = None  # the rule's
    guidance: Guidance | None = None
    streaks: warnings.Streaks | None = None


@serial_blas()
def run_round(
    rule: Rule,
    batch: Batch,
    *,
    attackers: int,
    buckets: int | Bucketing,
    rng: np.random.Generator,
    memory: Memory = Memory(),
    sketch: Sketching = False,
    reference: Any = None,
    origin: Array | None = None,
    stated: int | float | None = None,
    is_diagnosed: bool = True,
) -> tuple[Result, Memory]:
    """Return the round's result, and what to remember of it. Nothing that is passed changes.

    If the batch has no layout, the result's value is the weight of each of its points, for whoever
    holds the updates to apply.

    Args:
        buckets: The most buckets to deal the updates into. A caller whose points are finite bucket
            means already passes their `Bucketing`.
        reference: The server's own update.
        origin: If the updates are whole models, the one that they started from, as a flat row.
        stated: The budget as the operator gave it. Without it, the round is not watched for faults.
        is_diagnosed: Whether to measure the spread. If not, only the result's value is of use.
    """
    batch, buckets = _bucketed(rule, batch, attackers, buckets, sketch, rng, is_diagnosed)
    layout, points = batch.layout, batch.points
    # Rejections must not stop the round, so the budget gives way to what the rest can bear.
    budget = bisect_right(range(attackers + 1), points.size, key=rule.least_updates) - 1
    if budget < 0:
        raise ValueError(f"the rule needs {rule.least_updates(0)} updates, but has {points.size}")
    if layout and layout.pairs:
        points = as_products(points.rows, layout, points.size - budget)
    said = []
    if layout and reference is not None:
        reference = flat_reference(layout, reference)
        said += [warnings.NOT_FINITE_REFERENCE] * (reference is None)

    counts = np.bincount(buckets.bucket_of, buckets.masses)
    is_trusted = np.bincount(buckets.bucket_of, batch.is_trusted) > 0
    round = Round(points, counts, budget, rng, partial(_rows_by_id, batch, buckets), reference)
    guidance, streaks = memory.guidance, memory.streaks or {}

    def decide(seen: Round) -> Decision:
        nonlocal guidance
        if origin is not None and rule.needs_coordinates:
            return _decide_on_changes(rule, seen, memory.state, origin)
        decision = decide_balanced(rule, seen, memory.state)
        if reference is None or not (budget and is_solver(rule)):
            return decision
        weights, guidance, is_doubted = guided(seen, decision.weights, guidance)
        said.extend([warnings.DOUBTED_REFERENCE] * is_doubted)
        return replace(decision, weights=weights, _spectral_norm=None)

    decision = decide_trusting(decide, rule, round, is_trusted)
    value, offset = _value(batch, decision, tolerated(rule, layout, budget), is_diagnosed)

    norm, hidden = decision._spectral_norm, 0.0
    if is_diagnosed:
        norm, hidden = points.spread(decision.weights, rng, norm)
    weights = np.zeros(len(batch))
    weights[batch.accepted] = decision.weights[buckets.bucket_of] * buckets.shares
    if is_diagnosed and stated is not None:
        streaks = warnings.shut_out(streaks, batch, weights, buckets.masses)
        said += [
            *warnings.about_budget(stated, attackers, budget, batch),
            *warnings.about_outliers(round, attackers, is_trusted),
            *warnings.about_counts(batch, buckets.masses),
            *warnings.about_streaks(streaks, batch),
        ]
    result = Result(
        value=value,
        weights=weights,
        rejected=batch.rejected,
        spectral_norm=np.nan if norm is None else norm,
        byzantine=budget,
        buckets=points.size,
        _certificate=Certificate.of(buckets, decision.weights, attackers, offset, hidden),
        sketched=points.sketch is not None,
        weighed=decision._has_weights,
        warnings=said,
    )
    return result, Memory(decision.state, guidance, streaks)


def _decide_on_changes(rule: Rule, round: Round, state: Any, origin: Array) -> Decision:
    """Distances are the same between models as between their changes. Lengths are not."""
    changes = Points(ShiftedRows(round.points.rows, origin), sketch=round.points.sketch)
    reference = None if round.reference is None else round.reference - origin
    decision = decide_balanced(rule, replace(round, points=changes, reference=reference), state)
    return decision if decision.value is None else replace(decision, value=origin + decision.value)


def tolerated(rule: Rule, layout: Layout | None, budget: int) -> int:
    """Return how many updates may break a pattern that the rest share, and not count."""
    is_flat = layout is None or layout.skeleton.keys is None
    return 0 if is_flat or isinstance(rule, Mean) else budget


def _bucketed(
    rule: Rule,
    batch: Batch,
    attackers: int,
    buckets: int | Bucketing,
    sketch: Sketching,
    rng: np.random.Generator,
    is_diagnosed: bool,
) -> tuple[Batch, Bucketing]:
    """Choose the geometry, reject what is not finite, and deal the buckets."""
    layout, points, rows = batch.layout, batch.points, batch.points.rows
    is_plain = layout is not None and not layout.pairs
    if layout and is_plain:
        size = min(rows.size, buckets) if isinstance(buckets, int) else rows.size
        points = Points(rows, sketch=choose_sketch(sketch, rule, size, rows.dimension, rng))
        if attackers and is_solver(rule):
            points = banded(points, layout.edges, rng)
    if not isinstance(buckets, int):
        return replace(batch, points=points), buckets
    is_solved = is_diagnosed or rule._needs_exact_distances or is_solver(rule)
    finite = replace(batch, points=points).finite(
        before_solving=is_plain and is_solved and rows.size <= buckets
    )
    if finite.layout is not layout:  # It has found a mask, so the rows are new.
        return _bucketed(rule, finite, attackers, buckets, sketch, rng, is_diagnosed)
    is_trusted = finite.is_trusted
    masses = cap_counts(finite.counts, attackers, is_trusted)
    dealt = Bucketing.deal(masses, buckets, is_trusted, rng)
    if finite.points.size - is_trusted.sum() > buckets:
        means = finite.points.mix(averaging_matrix(dealt.bucket_of, dealt.masses))
        finite = replace(finite, points=means, unmixed=finite.points.rows)
    return finite, dealt


def _rows_by_id(batch: Batch, buckets: Bucketing) -> dict[ClientId, int | None]:
    ids = batch.clients
    placed = zip(batch.accepted.tolist(), buckets.bucket_of.tolist(), strict=True)
    return dict.fromkeys(ids) | {ids[index]: row for index, row in placed}


def _value(batch: Batch, decision: Decision, strays: int, is_diagnosed: bool) -> tuple[Any, float]:
    """Return the aggregate as a model, and its distance from the mean under the weights."""
    if (layout := batch.layout) is None:
        return decision.weights, 0.0
    row, offset = decision.value, 0.0
    if row is None:
        row = batch.points.mean(decision.weights)
    elif is_diagnosed:
        [offset] = Points(StackedRows(row[None])).distances_to(batch.points.mean(decision.weights))
    rows = batch.unmixed or batch.points.rows
    honest = rows.size - strays
    found = survey(rows, layout.edges, honest)
    offset += restore(row, rows, layout.edges, honest, found, is_mean=decision.value is None)
    offset += average_products(row, rows, layout, decision.weights)
    return layout.rebuild(row, batch.discrete), float(offset)
