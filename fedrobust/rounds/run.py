"""From screened updates to a result. Every entry point's round comes through here."""

from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts
from fedrobust.rounds.budget import Sketching, choose_sketch
from fedrobust.rounds.result import Certificate, Result
from fedrobust.rules.rule import ClientId, Round, Rule, decide
from fedrobust.rules.spectral import Spectral
from fedrobust.updates import Batch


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
    rows = batch.points.rows
    size = min(rows.size, buckets) if isinstance(buckets, int) else rows.size
    if drawn := choose_sketch(sketch, rule, size, rows.dimension, rng):
        batch = replace(batch, points=Points(rows, sketch=drawn))
    if isinstance(buckets, int):
        is_solved = is_diagnosed or rule._needs_exact_distances or isinstance(rule, Spectral)
        batch = batch.finite(before_solving=is_solved and rows.size <= buckets)
        batch, buckets = _dealt(batch, attackers, buckets, rng)

    points, counts = batch.points, np.bincount(buckets.bucket_of, buckets.masses)
    # Rejections must not stop the round, so the budget gives way to what the rest can bear.
    budget = bisect_right(range(attackers + 1), points.size, key=rule.least_updates) - 1
    if budget < 0:
        raise ValueError(f"the rule needs {rule.least_updates(0)} updates, but has {points.size}")
    decision = decide(
        rule, Round(points, counts, budget, rng, partial(_rows_by_id, batch, buckets)), state
    )

    norm, offset, hidden = decision._spectral_norm, 0.0, 0.0
    if is_diagnosed:
        norm = points.spectral_norm(decision.weights, rng) if norm is None else norm
        hidden = points.hidden_variance(decision.weights)
        if decision.value is not None:
            [offset] = Points(StackedRows(decision.value[None])).distances_to(
                points.mean(decision.weights)
            )
    weights = np.zeros(len(batch))
    weights[batch.accepted] = decision.weights[buckets.bucket_of] * buckets.shares
    result = Result(
        value=_value(batch, decision.weights, decision.value),
        weights=weights,
        rejected=batch.rejected,
        spectral_norm=np.nan if norm is None else norm,
        byzantine=budget,
        buckets=points.size,
        _certificate=Certificate.of(buckets, decision.weights, attackers, float(offset), hidden),
        sketched=points.sketch is not None,
    )
    return result, decision.state


def _dealt(
    batch: Batch, attackers: int, most: int, rng: np.random.Generator
) -> tuple[Batch, Bucketing]:
    buckets = Bucketing.deal(cap_counts(batch.counts, attackers), most, rng)
    if batch.points.size > most:
        means = batch.points.mix(averaging_matrix(buckets.bucket_of, buckets.masses))
        batch = replace(batch, points=means)
    return batch, buckets


def _rows_by_id(batch: Batch, buckets: Bucketing) -> dict[ClientId, int | None]:
    ids = batch.ids or range(len(batch))
    placed = zip(batch.accepted.tolist(), buckets.bucket_of.tolist(), strict=True)
    return dict.fromkeys(ids) | {ids[index]: row for index, row in placed}


def _value(batch: Batch, weights: Array, row: Array | None) -> Any:
    if batch.layout is None:
        return weights
    return batch.layout.rebuild(batch.points.mean(weights) if row is None else row, batch.discrete)
