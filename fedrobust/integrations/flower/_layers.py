"""The two layers that `defend` adds to a strategy's class.

    Overseer -> the user's own classes -> Defended -> Flower's classes

`Defended` takes the place of Flower's average, so the user's code sees the real replies, and what
it does to them counts. `Overseer` makes sure that the user's code does not go round it.
"""

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from fedrobust.integrations._defence import Merged
from fedrobust.integrations.flower._guard import Guard, warn
from fedrobust.integrations.flower._inspection import delegates, is_flowers, overrides
from fedrobust.integrations.flower._snapshot import Trial
from fedrobust.rounds.policy import Frozen
from fedrobust.rules.rule import ClientId

MINIMUMS = ("min_train_nodes", "min_available_nodes", "min_fit_clients", "min_available_clients")


class Defended:
    """It goes just ahead of Flower's own classes, so a user's methods of these names win."""

    __slots__ = ("_guard",)  # `defend` shares the strategy's own attributes, and adds none.
    _guard: Guard

    def save_history(self, path: str | os.PathLike[str]) -> None:
        """Write what the defence remembers of each node.

        Args:
            path: The file. It is replaced whole or not at all, and holds the secret seed.
        """
        self._guard.defence.save(path)

    def load_history(self, path: str | os.PathLike[str]) -> None:
        """Go on from a history that `save_history` wrote.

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
    ) -> None:
        """Change these options from the next round on. The history is kept.

        Raises:
            ValueError: If one is out of range. Nothing has changed then.
        """
        defence = self._guard.defence
        policy = defence.policy.changed(byzantine=byzantine, trusted=trusted, frozen=frozen)
        defence.adopt(policy)
        raise_minimums(self, defence.policy.least_updates)

    @contextmanager
    def _answering(self, function: str, metrics: Any) -> Iterator[None]:
        """Have the strategy's function for metrics return these, which are combined already."""
        own = getattr(self, function, None)
        if own:
            setattr(self, function, lambda *_: metrics)
        try:
            yield
        finally:
            if own:
                setattr(self, function, own)

    def _once(self, step: Callable[[], Any]) -> Any:
        """Take the round's step, unless the user's code has done so and is now being retried."""
        trial = self._guard.trial
        return trial.once(step) if trial else step()


def raise_minimums(strategy: Any, least: int) -> None:
    """Have Flower wait for enough nodes. A minimum that was raised before may fall again."""
    while strategy is not None:
        raised = strategy._guard.raised_minimums if isinstance(strategy, Defended) else {}
        for name in filter(vars(strategy).get, {*MINIMUMS, *raised}):
            current = getattr(strategy, name)
            own, ours = raised.get(name, (current, current))
            if current != ours:  # The user has set it since.
                own = current
            raised[name] = own, max(own, least)
            setattr(strategy, name, max(own, least))
        strategy = getattr(strategy, "strategy", None)


class Overseer:
    """It goes ahead of the user's classes. Each API says how to read and rewrite a reply."""

    __slots__ = ()
    _guard: Guard
    _kind: type  # the strategy's class, as the user made it

    def _forms(self, replies: list[Any]) -> list[tuple[ClientId, Hashable]]:
        """Return each reply's node, and all about its structure that code might rely on."""
        raise NotImplementedError

    def _overseen(
        self,
        method: str,
        own: Callable[[list[Any]], Any],
        replies: list[Any],
        judge: Callable[[], Merged],
        carrying: Callable[[Merged], list[Any]],
    ) -> tuple[Any, Any, Merged | None]:
        """Run the user's aggregation. Return its model and metrics, and any verdicts to add."""
        guard = self._guard
        name = self._kind.__name__
        if not overrides(self._kind, method) or guard.settled is not None:
            model, metrics = own(replies)
            return model, metrics, None
        averages_itself = name in guard.self_averaging or not delegates(self._kind, method)
        if guard.defence.is_idle:
            merged = judge() if averages_itself and guard.has_log else None
            model, metrics = own(replies)
            return model, metrics, merged
        if averages_itself:
            return self._with_the_aggregate(own, judge(), carrying)

        merges = guard.merges
        model, metrics = self._tolerantly(own, replies)
        if model is None or model is guard.sent or guard.merges > merges:
            return model, metrics, None
        guard.self_averaging.add(name)
        cause = f"{name} made a model without super() or robust_average, so it was not defended"
        warn(guard.defence.void(guard.round, {}, cause).notices)
        return None, metrics, None

    def _with_the_aggregate(
        self, own: Callable[[list[Any]], Any], merged: Merged, carrying: Callable[[Merged], Any]
    ) -> tuple[Any, Any, Merged | None]:
        """However the strategy weighs replies that all hold the aggregate, it gets that."""
        guard = self._guard
        guard.warn_once(
            f"{self._kind.__name__} averages by itself. So each reply that it sees holds the "
            f"robust aggregate in place of the node's arrays. To read or decode the real ones, "
            f"call fedrobust.integrations.flower.robust_average in place of its average."
        )
        if merged.model is None:
            return None, None, None
        guard.settled = merged
        try:
            model, metrics = self._tolerantly(own, carrying(merged))
            return model, metrics, merged
        finally:
            guard.settled = None

    def _tolerantly(self, own: Callable[[list[Any]], Any], replies: list[Any]) -> Any:
        """If the user's code raises, try it once more without the replies that are unlike most."""
        guard = self._guard
        if (guard.trial and guard.trial.is_retrying) or not guard.defence.policy.byzantine:
            return own(replies)
        if guard.trial:  # A wrapper of this strategy has read the replies, and will do the retry.
            return own(list(replies))
        forms = self._forms(replies)
        votes = Counter(form for _, form in forms if form is not None)
        usual, voters = votes.most_common(1)[0] if votes else (None, 0)
        odd = [node for node, form in forms if form != usual]
        if not odd or 2 * voters <= votes.total():
            return own(list(replies))

        guard.trial = Trial(self, replies)
        try:
            return own(list(replies))
        except Exception as error:  # The user's code meets the nodes' values.
            warn([f"The strategy raised {error!r}, so it is run again without the nodes {odd}."])
            guard.trial.start_again()
            alike = [one for one, (_, form) in zip(replies, forms, strict=True) if form == usual]
            return own(alike)
        finally:
            guard.trial = None


def layered(overseer: type, defended: type, kind: type, guard: Guard, attributes: Any) -> Any:
    """Return a `kind` of strategy with both layers, which shares these attributes."""
    strategy: Any = object.__new__(layered_class(overseer, defended, kind))
    strategy.__dict__ = attributes
    strategy._guard = guard
    return strategy


@cache
def layered_class(overseer: type, defended: type, kind: type) -> type:
    def reduced(self: Any) -> Any:
        return layered, (overseer, defended, kind, self._guard, vars(self))

    bases: tuple[type, ...] = (overseer, kind)
    if not issubclass(kind, Defended):
        flowers = next(base for base in kind.__mro__ if is_flowers(base))
        lower = type(flowers)(f"Defended{flowers.__name__}", (defended, flowers), {})
        bases = (overseer, lower) if kind is flowers else (overseer, kind, lower)
    name = kind.__name__ if issubclass(kind, Defended) else f"Defended{kind.__name__}"
    members = {"__reduce__": reduced, "_kind": kind, "__module__": __name__}
    made: type = type(kind)(name, bases, members)
    made.__abstractmethods__ = frozenset()  # type: ignore[attr-defined]
    return made
