"""One round in one call."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.threads import serial_blas
from fedrobust.rules.budget import (
    Buckets,
    Sketching,
    attackers_among,
    bucket_count,
    check_byzantine,
    check_size,
    check_sketch,
    choose_sketch,
)
from fedrobust.rules.case import Case
from fedrobust.rules.cohort import Cohort
from fedrobust.rules.counts import cap_counts
from fedrobust.rules.registry import find_rule
from fedrobust.rules.result import Result
from fedrobust.rules.rule import Rule, Spectral
from fedrobust.solvers import Solver
from fedrobust.updates import as_updates, screen_batch


@serial_blas()
def aggregate(
    updates: Any,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    buckets: Buckets = "auto",
    counts: Array | Sequence[float] | None = None,
    seed: int | None = None,
    sketch: Sketching = "auto",
) -> Result:
    """Return the robust aggregate of one round's updates.

    A malformed update is rejected with a reason, and the round goes on.

    Args:
        updates: An (n, d) array, or one update per client: an array, or a nested list, tuple or
            dict of arrays or tensors. The majority decides the structure. None is changed.
        byzantine: The most attackers to withstand: a count, or a fraction that is rounded up.
        rule: A rule's name, a rule, or a solver.
        buckets: How many random groups to average the clients into first. More than twice
            `byzantine` are needed. "auto" leaves small cohorts ungrouped.
        counts: How many samples each update stands for. Large claims are capped.
        seed: Fixes the random choices. Keep it from the clients, or leave it out.
        sketch: Whether to weigh the updates by a random sketch, where that saves time. "auto" does
            above 256 buckets, unless the rule is a classical one that distances define.

    >>> updates = [[1.0, 2.0], [3.0, 2.0], [2.0, 5.0], [900.0, -900.0], [float("nan"), 0.0]]
    >>> result = aggregate(updates, byzantine=1)
    >>> result.value
    array([2., 3.])
    >>> result.rejected
    {4: 'the update holds NaN or infinity (not finite)'}
    """
    return _prepared(updates, byzantine, rule, buckets, counts, seed, sketch).result()


def as_function(
    rule: str | Rule | Solver = "filter", *, byzantine: int | float, **options: Any
) -> Callable[[Any], Any]:
    """Return a function from stacked vectors to their aggregate, as research code expects.

    It keeps no state, can be pickled, and spends no time on diagnostics. `options` are those of
    `aggregate`.

    >>> as_function("median", byzantine=1)(np.array([[1.0], [2.0], [90.0]]))
    array([2.])
    """
    return partial(_value, rule=find_rule(rule), byzantine=check_byzantine(byzantine), **options)


@serial_blas()
def _value(updates: Any, **options: Any) -> Any:
    return _prepared(updates, is_diagnosed=False, **options).value()


def _prepared(
    updates: Any,
    byzantine: int | float,
    rule: str | Rule | Solver,
    buckets: Buckets = "auto",
    counts: Array | Sequence[float] | None = None,
    seed: int | None = None,
    sketch: Sketching = "auto",
    *,
    is_diagnosed: bool = True,
) -> Case:
    """Screen the updates and deal them into buckets."""
    chosen, sketch = find_rule(rule), check_sketch(sketch)
    rng = np.random.default_rng(seed)
    listed = as_updates(updates)
    attackers = attackers_among(len(listed), check_byzantine(byzantine))
    check_size(chosen, len(listed), attackers)
    batch = screen_batch(listed, counts, attackers)
    size, dimension = batch.points.size, batch.roster.layout.dimension
    most = bucket_count(buckets, chosen, attackers, dimension)
    drawn = choose_sketch(sketch, chosen, min(size, most), dimension, rng)
    batch = batch._replace(points=Points(batch.points.rows, sketch=drawn))
    is_solved = is_diagnosed or chosen.needs_exact_distances or isinstance(chosen, Spectral)
    roster, points, claimed = batch.finite(before_solving=is_solved and size <= most)
    cohort = Cohort.deal(points, cap_counts(claimed, attackers), most, rng)
    return Case(chosen, roster, cohort, attackers, rng)
