"""One round in one call."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds.batch import run_batch
from fedrobust.rounds.listing import Listing
from fedrobust.rounds.policy import OPTIONS, Buckets, Diagnostics, Frozen, Policy, Sketching
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import Memory
from fedrobust.rules.registry import find_rule
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver


def aggregate(
    updates: Any,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    buckets: Buckets = "auto",
    counts: Array | Sequence[float] | Mapping[Any, float] | None = None,
    seed: int | None = None,
    sketch: Sketching = "auto",
    low_rank: bool = False,
    trusted: Iterable[ClientId] | None = None,
    reference: Any = None,
    frozen: Frozen = "auto",
    observe: bool = False,
    excluded: Iterable[ClientId] | None = None,
) -> Result:
    """Return the robust aggregate of one round's updates.

    A malformed update is rejected with a reason, and the round goes on.

    Args:
        updates: An (n, d) array, or one update per client: an array, or a nested list, tuple or
            dict of arrays or tensors. The majority decides the structure. None is changed. Or a
            mapping from names to updates; the verdicts then go by those names.
        byzantine: The most attackers to withstand: a count, or a fraction that is rounded up.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        buckets: How many random groups to average the clients into first. More than twice
            `byzantine` are needed. "auto" leaves small cohorts ungrouped.
        counts: How many samples each update stands for, in order or by name. Large claims are
            capped.
        seed: Fixes the random choices. Keep it from the clients, or leave it out.
        sketch: Whether to weigh the updates by a random sketch, where that saves time. "auto" does
            above 256 buckets, unless the rule is a classical one that distances define.
        low_rank: Whether to judge and average PEFT's `lora_A` and `lora_B` as their products.
            The updates must then hold whole adapters, and not changes to them.
        trusted: The indices or names of clients that are known to be honest. They keep their
            whole counts.
        reference: The server's own update on a few clean samples, to choose among the clients by.
        frozen: The leaves to pin to the values that most clients send, by key, by index or by a
            tuple of those; `()` pins none. "auto" pins each leaf that `byzantine` clients or
            fewer have changed, and warns of the changes that it discards.
        observe: Whether to judge as usual, but return the plain mean under the claimed counts.
        excluded: The indices or names of clients to leave out. They use up none of the budget.

    Returns:
        The aggregate, with each client's verdict and any warnings.

    Raises:
        QuorumError: If too few updates are given or usable for that many attackers.
        ValueError: If an option is out of range, or cannot work with another.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> updates = [[1.0, 2.0], [3.0, 2.0], [2.0, 5.0], [900.0, -900.0], [float("nan"), 0.0]]
        >>> result = aggregate(updates, byzantine=1)
        >>> result.value
        array([2., 3.])
        >>> result.verdicts[4].reason
        'the update holds NaN or infinity (not finite)'
    """
    policy = Policy.of(
        byzantine=byzantine,
        rule=rule,
        buckets=buckets,
        sketch=sketch,
        low_rank=low_rank,
        trusted=trusted,
        frozen=frozen,
        observe=observe,
        excluded=excluded,
        has_more_rounds=False,
    )
    return _aggregate(updates, policy, counts, seed, reference)


_SIGNATURE = inspect.signature(aggregate)


def as_function(
    rule: str | Rule | Solver = "filter",
    *,
    byzantine: int | float,
    **options: Any,
) -> Callable[[Any], Any]:
    """Make a rule a plain function, as research code expects.

    Args:
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        byzantine: The most attackers to withstand: a count, or a fraction that is rounded up.
        **options: Any other option of `aggregate`.

    Returns:
        A function from stacked vectors to their aggregate. It keeps no state, can be pickled, and
        spends no time on diagnostics. If a feature sits out or a change is discarded, it says so
        through Python's `warnings`.

    Raises:
        ValueError: If an option is out of range, or cannot work with another.
        TypeError: If an option is unknown, or has the wrong type.

    Examples:
        >>> as_function("median", byzantine=1)(np.array([[1.0], [2.0], [90.0]]))
        array([2.])
    """
    function = partial(_value, rule=find_rule(rule), byzantine=byzantine, **options)
    _quiet_policy(**function.keywords)  # Refuse a mistake now, and not at the first call.
    return function


def _value(updates: Any, **options: Any) -> Any:
    given = [options.get(name) for name in ("counts", "seed", "reference")]
    result = _aggregate(updates, _quiet_policy(**options), *given)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result.value


def _quiet_policy(**options: Any) -> Policy:
    """Return the policy for these options of `aggregate`, without diagnostics."""
    arguments = _SIGNATURE.bind(None, **options)
    arguments.apply_defaults()
    chosen = {name: value for name, value in arguments.kwargs.items() if name in OPTIONS}
    return Policy.of(**chosen, diagnostics=Diagnostics.NONE)


def _aggregate(
    updates: Any, policy: Policy, counts: Any, seed: int | None, reference: Any
) -> Result:
    listing = Listing.of(updates, counts, policy)
    attackers = policy.attackers(len(listing.included))
    result, _ = run_batch(
        policy,
        listing.screened(attackers, policy.low_rank),
        clients=listing.clients,
        attackers=attackers,
        memory=Memory(),
        rng=np.random.default_rng(seed),
        reference=reference,
    )
    return replace(result, _names=listing.clients) if isinstance(updates, Mapping) else result
