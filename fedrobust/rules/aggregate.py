"""One round in one call."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.budget import (
    Buckets,
    attackers_among,
    bucket_count,
    check_byzantine,
    check_size,
)
from fedrobust.rules.cohort import Cohort
from fedrobust.rules.counts import cap_counts
from fedrobust.rules.registry import find_rule
from fedrobust.rules.result import Result, conclude
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.updates import as_updates, screen_batch


def aggregate(
    updates: Any,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    buckets: Buckets = "auto",
    counts: Array | Sequence[float] | None = None,
    seed: int | None = None,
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

    >>> updates = [[1.0, 2.0], [3.0, 2.0], [2.0, 5.0], [900.0, -900.0], [float("nan"), 0.0]]
    >>> result = aggregate(updates, byzantine=1)
    >>> result.value
    array([2., 3.])
    >>> result.rejected
    {4: 'the update holds NaN or infinity (not finite)'}
    """
    chosen = find_rule(rule)
    rng = np.random.default_rng(seed)
    listed = as_updates(updates)
    attackers = attackers_among(len(listed), check_byzantine(byzantine))
    check_size(chosen, len(listed), attackers)
    is_ungrouped = len(listed) <= bucket_count(buckets, chosen, attackers)
    roster, points, claimed = screen_batch(listed, counts, attackers, before_solving=is_ungrouped)
    most = bucket_count(buckets, chosen, attackers, roster.layout.dimension)
    cohort = Cohort.deal(points, cap_counts(claimed, attackers), most, rng)
    return conclude(chosen, roster, cohort, attackers, rng)


def as_function(
    rule: str | Rule | Solver = "filter", *, byzantine: int | float, **options: Any
) -> Callable[[Any], Any]:
    """Return a function from stacked vectors to their aggregate, as research code expects.

    It keeps no state, and can be pickled. `options` go to `aggregate`.

    >>> as_function("median", byzantine=1)(np.array([[1.0], [2.0], [90.0]]))
    array([2.])
    """
    return partial(_value, rule=find_rule(rule), byzantine=check_byzantine(byzantine), **options)


def _value(updates: Any, **options: Any) -> Any:
    return aggregate(updates, **options).value
