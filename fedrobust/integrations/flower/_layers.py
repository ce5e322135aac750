"""The two layers that `defend` adds to a strategy's class.

    OuterLayer -> the user's own classes -> Defended -> Flower's classes

`OuterLayer` makes the replies safe, so that it does not matter what the user's code does with them.
`Defended` takes the place of Flower's average, and gives the exact aggregate of the real replies.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from fedrobust.integrations.flower._guard import Guard
from fedrobust.rounds.policy import Frozen
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.streaming.configurable import OverridableProperty

MINIMUMS = ("min_train_nodes", "min_available_nodes", "min_fit_clients", "min_available_clients")


class Defended:
    """It goes just ahead of Flower's own classes, so a user's methods of these names win."""

    __slots__ = ("_guard",)  # `defend` shares the strategy's own attributes, and adds none.
    _guard: Guard

    @OverridableProperty
    def rule(self) -> Rule:
        """What runs in each round, with every part and setting. It is valid as `rule=`."""
        return self._guard.defence.policy.running_rule

    @OverridableProperty
    def last(self) -> RoundResult | None:
        """The latest round's result, as `on_round` gets it, or None before the first."""
        result: RoundResult | None = self._guard.defence.reporter.last
        return result

    def save_history(self, path: str | os.PathLike[str]) -> None:
        """Write what the defence remembers of each node, and which nodes are excluded.

        Args:
            path: The file. It is replaced whole or not at all, and holds the secret seed.
        """
        self._guard.defence.save(path)

    def load_history(self, path: str | os.PathLike[str]) -> None:
        """Go on from a history that `save_history` wrote. Its excluded nodes join any others.

        Raises:
            CheckpointError: If the file is damaged, or newer than this release.
        """
        self._guard.defence.load(path)

    def configure(
        self,
        *,
        byzantine: int | float | None = None,
        trusted: Iterable[ClientId] | None = None,
        frozen: Frozen | None = None,
        observe: bool | None = None,
        excluded: Iterable[ClientId] | None = None,
    ) -> None:
        """Change these options from the next round on. The history is kept.

        Raises:
            ValueError: If one is out of range. Nothing has changed then.
        """
        defence = self._guard.defence
        policy = defence.policy.changed(
            byzantine=byzantine, trusted=trusted, frozen=frozen, observe=observe, excluded=excluded
        )
        defence.adopt(policy)
        raise_minimums(self, defence.policy.least_updates)


@contextmanager
def answering(strategy: object, function: str, metrics: object) -> Iterator[None]:
    """Have the strategy's function for metrics return these, which are combined already."""
    own = getattr(strategy, function, None)
    if own:
        setattr(strategy, function, lambda *_: metrics)
    try:
        yield
    finally:
        if own:
            setattr(strategy, function, own)


def raise_minimums(strategy: Any, least: int) -> None:
    """Have Flower wait for enough nodes. A minimum that was raised before may fall again."""
    while hasattr(strategy, "__dict__"):
        raised = strategy._guard.raised_minimums if isinstance(strategy, Defended) else {}
        for name in filter(vars(strategy).get, {*MINIMUMS, *raised}):
            current = getattr(strategy, name)
            own, ours = raised.get(name, (current, current))
            if current != ours:  # The user has set it since.
                own = current
            raised[name] = own, max(own, least)
            setattr(strategy, name, max(own, least))
        strategy = getattr(strategy, "strategy", None)


def is_flowers(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "flwr"


def overrides(kind: type, method: str) -> bool:
    """Whether one of the user's classes defines the method, ahead of Flower's and ours."""
    owner = next(base for base in kind.__mro__ if method in vars(base))
    return not (is_flowers(owner) or owner.__module__.startswith("fedrobust."))


def layered(outer: type, defended: type, kind: type, guard: Guard, attributes: Any) -> Any:
    """Return a `kind` of strategy with both layers, which shares these attributes."""
    strategy: Any = object.__new__(layered_class(outer, defended, kind))
    strategy.__dict__ = attributes
    strategy._guard = guard
    return strategy


def _first_behind_the_users(kind: type) -> type:
    """Return the first of Flower's classes that leads to its average through none of the user's."""
    ahead: list[type] = []
    for base in kind.__mro__:
        ahead = [*ahead, base] if is_flowers(base) else []
        if ahead and not vars(base).keys().isdisjoint(("aggregate_train", "aggregate_fit")):
            break
    return ahead[0]


@cache
def layered_class(outer: type, defended: type, kind: type) -> type:
    def reduced(self: Any) -> Any:
        return layered, (outer, defended, kind, self._guard, vars(self))

    bases: tuple[type, ...] = (outer, kind)
    if not issubclass(kind, Defended):
        flowers = _first_behind_the_users(kind)
        lower = type(flowers)(f"Defended{flowers.__name__}", (defended, flowers), {})
        bases = (outer, lower) if kind is flowers else (outer, kind, lower)
    name = kind.__name__ if issubclass(kind, Defended) else f"Defended{kind.__name__}"
    members = {
        "__reduce__": reduced,
        "_kind": kind,
        "__module__": __name__,
        "__doc__": kind.__doc__,
    }
    made: type = type(kind)(name, bases, members)
    made.__abstractmethods__ = frozenset()  # type: ignore[attr-defined]
    return made
