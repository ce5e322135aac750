"""A round whose updates are all at hand: as in `aggregate`, the adapters and the estimators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts
from fedrobust.rounds.cohort import Cohort, among
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics, Policy
from fedrobust.rounds.products import judged_points
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rounds.values import LocalValues, measured
from fedrobust.rules.rule import ClientId
from fedrobust.updates import BadUpdate, Batch, Layout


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
    origin: object = None,
) -> tuple[Result, Memory]:
    """Reject what is not finite, deal the buckets, and run the round.

    Args:
        batch: The updates, of which only the structure has been screened.
        clients: Each update's client.
        reference: The server's own update, if it has one.
        origin: If the updates are whole models, the one that they started from.
    """
    leaves = Leaves.of(batch.layout, policy)
    own = Reference.screened(reference, batch.layout, policy)
    most = policy.most_buckets(attackers, batch.layout.dimension)
    plan = Plan.of(
        policy,
        attackers=attackers,
        clients=len(batch.accepted),
        buckets=min(len(batch.accepted), most),
        dimension=batch.layout.dimension,
        has_reference=own.is_usable,
    )
    batch = _finite(batch, plan, rng)

    is_trusted = among(policy.trusted, clients, batch.accepted)
    masses = cap_counts(batch.counts, attackers, is_trusted)
    dealt = Bucketing.deal(masses, most, is_trusted, rng)
    owners = np.arange(len(batch.accepted))
    cohort = Cohort(
        clients, batch.accepted, batch.counts, is_trusted, dealt, owners, batch.rejected
    )
    plan = plan.resized(clients=len(batch.accepted), buckets=len(cohort.bucket_counts))
    buckets = batch.points
    if plan.buckets < plan.clients:
        buckets = buckets.mix(averaging_matrix(dealt.bucket_of, dealt.masses))

    layout = batch.layout
    start = _flat_origin(origin, layout, plan)
    values = LocalValues(layout, leaves, buckets, batch.points.rows, batch.discrete, own, start)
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


def _flat_origin(origin: object, layout: Layout, plan: Plan) -> Array | None:
    """Copy the model into a row, if the round reads lengths and the updates are such models."""
    if origin is None or not (plan.policy.rule.needs_coordinates or plan.is_short):
        return None
    try:
        row, _ = layout.copy_row(origin)
    except BadUpdate:
        return None
    return row
