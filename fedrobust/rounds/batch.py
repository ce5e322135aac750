"""A round whose updates are all at hand: as in `aggregate`, the adapters and the estimators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedrobust.geometry import Array, ListedRows, Rows
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts, shares_within
from fedrobust.rounds.cohort import Cohort, among
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics, Policy
from fedrobust.rounds.products import judged_points
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rounds.values import LocalValues, ServerView, measured
from fedrobust.rules.round import ClientId
from fedrobust.updates import BadUpdate, Batch, Layout
from fedrobust.updates.tree import take_apart


@serial_blas()
def run_batch(
    policy: Policy,
    batch: Batch,
    *,
    clients: Sequence[ClientId],
    attackers: int,
    memory: Memory,
    rng: np.random.Generator,
    reference: object = None,
    model: object = None,
    are_changes: bool = True,
    number: int = 0,
) -> tuple[Result, Memory]:
    """Reject what is not finite, deal the buckets, and run the round.

    Args:
        batch: The updates, of which only the structure has been screened.
        clients: Each update's client.
        reference: The server's own update, if it has one.
        model: The global model, if it is known.
        are_changes: Whether the updates are changes to it, and not whole models.
        number: The round's number.
    """
    leaves = Leaves.of(batch.layout, policy)
    own = Reference.screened(reference, batch.layout, policy)
    most = policy.most_buckets(attackers, batch.layout.dimension)
    plan = Plan.of(
        policy,
        attackers=policy.among_usable(attackers, len(batch.accepted)),
        clients=len(batch.accepted),
        buckets=min(len(batch.accepted), most),
        dimension=batch.layout.dimension,
        has_reference=own.is_usable,
    )
    batch = _finite(batch, plan, rng)
    attackers = policy.among_usable(attackers, len(batch.accepted))
    plan = replace(plan, attackers=attackers)

    is_trusted = among(policy.trusted, clients, batch.accepted)
    masses = cap_counts(batch.counts, attackers, is_trusted)
    dealt = Bucketing.deal(masses, most, is_trusted, rng)
    within = batch.counts if policy.observe else dealt.masses  # A plain mean needs the real ones.
    dealt = dealt._replace(shares=shares_within(dealt.bucket_of, within))
    owners = np.arange(len(batch.accepted))
    cohort = Cohort(
        clients, batch.accepted, batch.counts, is_trusted, dealt, owners, batch.rejected, number
    )
    plan = plan.resized(clients=len(batch.accepted), buckets=len(cohort.bucket_counts))
    buckets = batch.points
    if plan.buckets < plan.clients:
        buckets = buckets.mix(averaging_matrix(dealt.bucket_of, within))

    layout = batch.layout
    is_read = policy.low_rank or not policy.is_weighted_mean  # Other rounds are spared the copy.
    server = ServerView(_flat(model, layout) if is_read else None, is_origin=not are_changes)
    rows = batch.points.rows
    start = None if are_changes else _in_place(model, layout)
    values = LocalValues(
        layout, leaves, buckets, rows, batch.discrete, own, server, batch.coded, start
    )
    points = judged_points(buckets, layout, plan, rng)
    return run_round(plan, cohort, points, values, memory, rng)


def _finite(batch: Batch, plan: Plan, rng: np.random.Generator) -> Batch:
    """Measure the updates, and reject those that hold NaN or infinity."""
    policy = plan.policy
    is_diagnosed = policy.diagnostics is not Diagnostics.NONE
    needs_products = is_diagnosed or policy.has_solver or policy.rule._needs_exact_distances
    # Where their inner products are needed anyway, those show which rows are finite.
    has_free_check = needs_products and plan.buckets == plan.clients and not policy.low_rank
    points = measured(batch.points.rows, batch.layout, plan, rng)
    finite = replace(batch, points=points).finite(before_solving=has_free_check)
    if finite.layout is batch.layout:
        return finite
    # It has found a mask of infinities, so the rows are new.
    return replace(finite, points=measured(finite.points.rows, finite.layout, plan, rng))


def _in_place(model: object, layout: Layout) -> Rows | None:
    if model is None:
        return None
    try:
        return ListedRows([layout.screen(take_apart(model)).pieces], layout.dtype)
    except BadUpdate:
        return None


def _flat(model: object, layout: Layout) -> Array | None:
    if model is None:
        return None
    try:
        row, _ = layout.copy_row(model)
    except BadUpdate:
        return None
    return row
