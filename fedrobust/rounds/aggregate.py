"""One round in one call."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds.budget import (
    Buckets,
    Sketching,
    attackers_among,
    bucket_count,
    check_byzantine,
    check_size,
    check_sketch,
)
from fedrobust.rounds.products import check_low_rank
from fedrobust.rounds.reference import check_reference
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import run_round
from fedrobust.rounds.trusted import check_trusted
from fedrobust.rules.registry import find_rule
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
    sketch: Sketching = "auto",
    low_rank: bool = False,
    trusted: Iterable[int] | None = None,
    reference: Any = None,
) -> Result:
    """Return the robust aggregate of one round's updates.

    A malformed update is rejected with a reason, and the round goes on.

    Args:
        updates: An (n, d) array, or one update per client: an array, or a nested list, tuple or
            dict of arrays or tensors. The majority decides the structure. None is changed.
        byzantine: The most attackers to withstand: a count, or a fraction that is rounded up.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        buckets: How many random groups to average the clients into first. More than twice
            `byzantine` are needed. "auto" leaves small cohorts ungrouped.
        counts: How many samples each update stands for. Large claims are capped.
        seed: Fixes the random choices. Keep it from the clients, or leave it out.
        sketch: Whether to weigh the updates by a random sketch, where that saves time. "auto" does
            above 256 buckets, unless the rule is a classical one that distances define.
        low_rank: Whether to judge and average PEFT's `lora_A` and `lora_B` as their products.
        trusted: The indices of clients that are known to be honest. They keep their whole counts.
        reference: The server's own update on a few clean samples, to choose among the clients by.

    Examples:
        >>> updates = [[1.0, 2.0], [3.0, 2.0], [2.0, 5.0], [900.0, -900.0], [float("nan"), 0.0]]
        >>> result = aggregate(updates, byzantine=1)
        >>> result.value
        array([2., 3.])
        >>> result.rejected
        {4: 'the update holds NaN or infinity (not finite)'}
    """
    return _aggregate(
        updates, byzantine, rule, buckets, counts, seed, sketch, low_rank, trusted, reference
    )


def as_function(
    rule: str | Rule | Solver = "filter", *, byzantine: int | float, **options: Any
) -> Callable[[Any], Any]:
    """Return a function from stacked vectors to their aggregate, as research code expects.

    It keeps no state, can be pickled, and spends no time on diagnostics. `options` are those of
    `aggregate`.

    Examples:
        >>> as_function("median", byzantine=1)(np.array([[1.0], [2.0], [90.0]]))
        array([2.])
    """
    return partial(_value, rule=find_rule(rule), byzantine=check_byzantine(byzantine), **options)


def _value(updates: Any, **options: Any) -> Any:
    return _aggregate(updates, is_diagnosed=False, **options).value


def _aggregate(
    updates: Any,
    byzantine: int | float,
    rule: str | Rule | Solver,
    buckets: Buckets = "auto",
    counts: Array | Sequence[float] | None = None,
    seed: int | None = None,
    sketch: Sketching = "auto",
    low_rank: bool = False,
    trusted: Iterable[int] | None = None,
    reference: Any = None,
    *,
    is_diagnosed: bool = True,
) -> Result:
    chosen, sketch = find_rule(rule), check_sketch(sketch)
    rng = np.random.default_rng(seed)
    listed = as_updates(updates)
    attackers = attackers_among(len(listed), check_byzantine(byzantine))
    check_size(chosen, len(listed), attackers)
    if low_rank:
        check_low_rank(chosen, buckets)
    if reference is not None:
        check_reference(chosen, low_rank)
    known = check_trusted(trusted, len(listed))
    batch = screen_batch(listed, counts, attackers, low_rank)
    batch = replace(batch, trusted=known) if known else batch
    most = (
        len(listed)
        if low_rank
        else bucket_count(buckets, chosen, attackers, batch.points.rows.dimension)
    )
    return run_round(
        chosen,
        batch,
        attackers=attackers,
        buckets=most,
        rng=rng,
        sketch=sketch,
        reference=reference,
        stated=byzantine,
        is_diagnosed=is_diagnosed,
    )[0]
