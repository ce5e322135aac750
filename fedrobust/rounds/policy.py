"""What the user asked for. Every entry point makes a `Policy`, and it alone refuses options."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from numbers import Integral
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from fedrobust.caching import cached_property
from fedrobust.checks import QuorumError
from fedrobust.rounds.budget import attackers_among, check_byzantine, check_size
from fedrobust.rules.balance import Balance
from fedrobust.rules.description import describe_rule
from fedrobust.rules.function import FromFunction
from fedrobust.rules.registry import find_rule
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.rules.spectral import Mean, Spectral
from fedrobust.rules.steps import chained, last_of, only_weighs, steps_of
from fedrobust.rules.trust import Trust
from fedrobust.updates.names import LeafName, check_leaf_names

Buckets: TypeAlias = int | Literal["auto"]
Sketching: TypeAlias = bool | Literal["auto"]
Frozen: TypeAlias = Literal["auto"] | Iterable[LeafName]

NO_BUCKETS = sys.maxsize  # So many that every client has its own.
_LEAST_AUTO_BUCKETS = 256
_BUCKETS_PER_ATTACKER = 10
_VALUES_NOT_WORTH_BUCKETING = 2**22


class Diagnostics(Enum):
    """How much a round measures beyond its aggregate."""

    NONE = auto()
    SPREAD = auto()  # what `spectral_norm` and `error_bound` need
    ALL = auto()  # and the warnings about clients


@dataclass(frozen=True)
class Policy:
    """Checked options that can work together. `aggregate` and `Aggregator` describe them.

    Attributes:
        rule: The rule as it was given. The options make `running_rule` of it.
        is_sharded: Whether the updates' columns lie in several places.
        is_table: Whether the rows are samples. Most may have gaps, and their lengths mean nothing.
        has_more_rounds: Whether anything will read what a round hands on.
    """

    byzantine: int | float
    rule: Rule
    buckets: Buckets = "auto"
    history: bool = False
    sketch: Sketching = False
    low_rank: bool = False
    trusted: frozenset[ClientId] = frozenset()
    frozen: Literal["auto"] | tuple[LeafName, ...] = "auto"
    observe: bool = False
    excluded: frozenset[ClientId] = frozenset()
    is_sharded: bool = False
    is_table: bool = False
    has_more_rounds: bool = True
    diagnostics: Diagnostics = Diagnostics.ALL

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Make a policy of options as users give them."""
        return cls(**_checked(options))

    def changed(self, **options: Any) -> Self:
        """Return the policy with other options, as users give them. None leaves one as it is."""
        return replace(self, **self.checked_changes(**options))

    @staticmethod
    def checked_changes(**options: Any) -> dict[str, Any]:
        """Return the options that are not None as plain values, which any process can be sent."""
        return _checked({name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        if self.low_rank and self.rule.needs_coordinates:
            raise ValueError(
                'low_rank=True gives a rule only distances, and this needs more; try "filter"'
            )
        if self.low_rank and self.buckets != "auto":
            raise ValueError(
                "low_rank=True cannot average factors into buckets; leave out buckets="
            )
        if self.is_sharded and self.rule.needs_coordinates:
            raise ValueError('shards share only distances, and this rule needs more; try "filter"')
        if self.is_sharded and self.low_rank:
            raise ValueError("low_rank=True needs whole factors; use RemoteAggregator, not shards")
        both = set(map(str, self.trusted)).intersection(map(str, self.excluded))
        if both:
            raise ValueError(f"{min(both)} is both trusted and excluded; take it out of trusted=")
        surely = self.byzantine if isinstance(self.byzantine, int) else 0
        self.check_bucket_count(self.buckets, surely)

    @cached_property
    def running_rule(self) -> Rule:
        """The rule with a step for `trusted`, and without those that `history` turns off."""
        steps = [step for step in steps_of(self.rule) if self.history or not step._needs_history]
        if self.trusted and not any(isinstance(step, Trust) for step in steps):
            steps.insert(0, Trust())
        return chained(tuple(steps), self.last_rule)

    @property
    def last_rule(self) -> Rule:
        """The rule itself, without the steps before it."""
        return last_of(self.rule)

    @property
    def has_solver(self) -> bool:
        return isinstance(self.last_rule, Spectral)

    @property
    def is_weighted_mean(self) -> bool:
        """Whether the rule is known to do no more than take weight from suspects."""
        return isinstance(self.last_rule, Mean | Spectral) and only_weighs(self.rule)

    @cached_property
    def may_balance(self) -> bool:
        """Whether the rule has a step that balances leaves, or is a user's and may hold one."""
        if any(isinstance(step, Balance) for step in steps_of(self.rule)):
            return True
        last = self.last_rule
        return describe_rule(last) is None and not isinstance(last, FromFunction | Spectral)

    @property
    def least_updates(self) -> int:
        """The fewest updates with which a round withstands any attacker that was asked for."""
        if self.observe:  # The job must not wait for more than it would without us.
            return 1
        return self.rule.least_updates(self.byzantine if isinstance(self.byzantine, int) else 1)

    def check_reference(self, *, is_given: bool) -> None:
        """Refuse a reference that could never be used, or the lack of one that the rule needs."""
        if not is_given:
            if self.rule._needs_reference:
                raise ValueError("fltrust needs the server's own update; pass a finite reference=")
            return
        if self.low_rank:
            raise ValueError(
                "reference= cannot be compared with products; leave it or low_rank out"
            )
        if not self.rule.takes_reference:
            raise ValueError(
                'this rule would ignore reference=; use "filter", "que" or "fltrust", or set '
                "takes_reference = True on your own"
            )
        if self.is_sharded and not self.has_solver:
            raise ValueError('on shards, only a solver can use reference=; try "filter"')

    def stated_attackers(self, clients: int) -> int:
        """Return the budget as a count, even if so many clients cannot withstand it."""
        if isinstance(self.byzantine, int):
            return self.byzantine
        return attackers_among(clients, self.byzantine)

    def attackers(self, heard: int, asked: int | None = None) -> int:
        """Return the budget as a count, for a round that has `heard` from so many clients.

        Attackers answer first, so a fraction refers to all that were `asked`.

        Raises:
            QuorumError: If those are too few to withstand them.
        """
        if self.observe and heard:  # The round goes on, and warns that its budget shrank.
            return min(self.stated_attackers(max(heard, asked or 0)), heard - 1)
        try:
            attackers = attackers_among(max(heard, asked or 0), self.byzantine)
            attackers_among(heard, attackers)
            check_size(self.rule, heard, attackers)
        except ValueError as shortage:
            raise QuorumError(str(shortage)) from None
        return attackers

    def among_usable(self, attackers: int, usable: int) -> int:
        """Return the budget after rejections. Only an observer's gives way, so the job goes on."""
        return max(min(attackers, usable - 1), 0) if self.observe else attackers

    def most_buckets(self, attackers: int, dimension: int | None) -> int:
        """Return how many buckets to use. With that many clients or fewer, each has its own.

        With None for the `dimension`, memory comes first, and small updates are grouped too.
        """
        self.check_bucket_count(self.buckets, attackers)
        if self.buckets != "auto":
            return self.buckets
        if self.low_rank or not self.rule._allows_auto_buckets:
            return NO_BUCKETS
        not_worth_grouping = _VALUES_NOT_WORTH_BUCKETING // dimension if dimension else 0
        return max(_LEAST_AUTO_BUCKETS, _BUCKETS_PER_ATTACKER * attackers, not_worth_grouping)

    def check_bucket_count(self, buckets: Buckets, attackers: int) -> None:
        least = self.rule.least_updates(attackers)
        if buckets != "auto" and buckets < least:
            raise ValueError(
                f"buckets={buckets} is too few for {attackers} Byzantine clients, each of "
                f"which spoils a whole bucket; use at least {least} buckets, or lower byzantine"
            )


def checked_id(client_id: object, name: str = "client_id") -> ClientId:
    if type(client_id) is int:
        return client_id
    if isinstance(client_id, str):
        return str(client_id)
    if isinstance(client_id, bool) or not isinstance(client_id, Integral):
        raise TypeError(f"{name} must be an int or a string, got {type(client_id).__name__}")
    return int(client_id)


def _check_clients(name: str, clients: Any) -> frozenset[ClientId]:
    if clients is None:
        return frozenset()
    if isinstance(clients, str | bytes) or not isinstance(clients, Iterable):
        raise TypeError(f"{name} must be a list or set of clients, such as [{clients!r}]")
    return frozenset(checked_id(client, f"each {name} client") for client in clients)


def _check_observe(observe: Any) -> bool:
    if not isinstance(observe, bool | np.bool_):  # The text "false" would turn the defence off.
        raise TypeError(f"observe must be True or False, got {observe!r}")
    return bool(observe)


def _check_buckets(buckets: Any) -> Buckets:
    if isinstance(buckets, str) and buckets == "auto":
        return "auto"
    if isinstance(buckets, bool) or not isinstance(buckets, Integral):
        error = ValueError if isinstance(buckets, str) else TypeError
        raise error(f'buckets must be a whole number or "auto", got {buckets!r}')
    return int(buckets)


def _check_sketch(sketch: Any) -> Sketching:
    if isinstance(sketch, bool | np.bool_):
        return bool(sketch)
    if not (isinstance(sketch, str) and sketch == "auto"):
        raise ValueError(f'sketch must be True, False or "auto", got {sketch!r}')
    return "auto"


def _check_frozen(frozen: Any) -> Literal["auto"] | tuple[LeafName, ...]:
    if isinstance(frozen, str) and frozen == "auto":
        return "auto"
    if isinstance(frozen, str | bytes) or not isinstance(frozen, Iterable):
        raise TypeError(
            f'frozen must be "auto", a list of the leaves to pin, or () for none; got {frozen!r}'
        )
    return check_leaf_names(frozen)


_CHECKS: dict[str, Any] = {
    "byzantine": check_byzantine,
    "rule": find_rule,
    "buckets": _check_buckets,
    "history": bool,
    "sketch": _check_sketch,
    "low_rank": bool,
    "trusted": partial(_check_clients, "trusted"),
    "excluded": partial(_check_clients, "excluded"),
    "observe": _check_observe,
    "frozen": _check_frozen,
}
OPTIONS = frozenset(_CHECKS)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    checked = dict(options)
    for name, check in _CHECKS.items():
        if name in options:
            checked[name] = check(options[name])
    return checked
