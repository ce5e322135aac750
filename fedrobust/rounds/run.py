"""From screened updates to a result. Every entry point's round comes through here."""

from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Points, StackedRows
from fedrobust.geometry.bands import banded
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds.balance import decide_balanced
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts
from fedrobust.rounds.budget import Sketching, choose_sketch
from fedrobust.rounds.products import as_products, average_products
from fedrobust.rounds.result import Certificate, Result
from fedrobust.rounds.shared import restore, survey
from fedrobust.rules.history import History
from fedrobust.rules.rule import ClientId, Decision, Round, Rule
from fedrobust.rules.spectral import Mean, Spectral
from fedrobust.updates import Batch, Layout


@serial_blas()
def run_round(
    rule: Rule,
    batch: Batch,
    *,
    attackers: int,
    buckets: int | Bucketing,
    rng: np.random.Generator,
    state: Any = None,
    sketch: Sketching = False,
    is_diagnosed: bool = True,
) -> tuple[Result, Any]:
    """Return the round's result, and the rule's next state. Nothing that is passed changes.

    If the batch has no layout, the result's value is the weight of each of its points, for whoever
    holds the updates to apply.

    Args:
        buckets: The most buckets to deal the updates into. A caller whose points are finite bucket
            means already passes their `Bucketing`.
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

    counts = np.bincount(buckets.bucket_of, buckets.masses)
    round = Round(points, counts, budget, rng, partial(_rows_by_id, batch, buckets))
    decision = decide_balanced(rule, round, state)
    value, offset = _value(batch, decision, tolerated(rule, layout, budget), is_diagnosed)

    norm, hidden = decision._spectral_norm, 0.0
    if is_diagnosed:
        norm, hidden = points.spread(decision.weights, rng, norm)
    weights = np.zeros(len(batch))
    weights[batch.accepted] = decision.weights[buckets.bucket_of] * buckets.shares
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
    )
    return result, decision.state


def is_solver(rule: Rule) -> bool:
    return isinstance(rule, Spectral | History)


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
    dealt = Bucketing.deal(cap_counts(finite.counts, attackers), buckets, rng)
    if finite.points.size > buckets:
        means = finite.points.mix(averaging_matrix(dealt.bucket_of, dealt.masses))
        finite = replace(finite, points=means, unmixed=finite.points.rows)
    return finite, dealt


def _rows_by_id(batch: Batch, buckets: Bucketing) -> dict[ClientId, int | None]:
    ids = batch.ids or range(len(batch))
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
