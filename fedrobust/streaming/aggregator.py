"""Rounds of updates that arrive one at a time."""

import os
import secrets
import sys
import threading
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from fedrobust.checks import check_whole
from fedrobust.rounds.budget import Buckets, Sketching, check_byzantine, check_sketch
from fedrobust.rounds.products import check_low_rank
from fedrobust.rounds.trusted import check_trusted, checked_id
from fedrobust.rules.history import MOST_CLIENTS
from fedrobust.rules.registry import find_rule
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.checkpoint import load_checkpoint, save_checkpoint
from fedrobust.streaming.modes import Mode, Synchronous
from fedrobust.streaming.open_round import OpenRound, Receipt, RoundResult, screened
from fedrobust.streaming.settings import Settings, stated_attackers
from fedrobust.streaming.sizing import choose_buckets, fit_memory, spill_folder
from fedrobust.updates import Layout


class Aggregator:
    """Collects a round's updates as they arrive, and returns their robust aggregate.

    Every method may be called from any thread.

    Args:
        like: A model with the structure, shapes and dtypes that every update must have.
        byzantine: The most attackers in a round: a count, or a fraction of the `population`.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        buckets: How many random groups to average the clients into. At most twice that many
            updates are in memory at once.
        seed: Fixes the random choices. Keep it from the clients, or leave it out.
        mode: `Synchronous(quorum, deadline)` or `Buffered(size)`.
        population: How many clients there are. Without it, a fraction refers to the clients heard
            from, which is safe only if the caller waits for them all.
        confidence: Adds the buckets that it takes to tame heavy tails with this probability.
        memory_limit: The most bytes that a round's arrays may take.
        history: Whether a solver also weighs clients by their past rounds, under the same ids.
        sketch: As in `aggregate`. Each round draws a new one.
        spill: Whether a round that is too large for memory may go to a temporary file, or the
            folder to put that in.
        low_rank: As in `aggregate`. The result has the ranks of `like`, and an update may have up
            to four times those.
        trusted: The ids of clients that are known to be honest. They keep their whole counts, and
            each gets a bucket of its own, beyond `buckets`.

    Examples:
        >>> import numpy as np
        >>> aggregator = Aggregator(like={"w": np.zeros(2)}, byzantine=1)
        >>> for client, w in {"a": [1.0, 2.0], "b": [3.0, 2.0], "c": [1e9, 0.0]}.items():
        ...     receipt = aggregator.submit(client, {"w": w})
        >>> aggregator.submit("d", {"w": [1.0]}).reason
        "update['w'] has shape (1,), expected (2,)"
        >>> aggregator.close_round().value
        {'w': array([2., 2.])}
    """

    _current: OpenRound
    _arrivals: threading.Condition

    def __init__(
        self,
        like: Any,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        buckets: Buckets = "auto",
        seed: int | None = None,
        mode: Mode = Synchronous(),
        population: int | None = None,
        confidence: float | None = None,
        memory_limit: float | None = None,
        history: bool = True,
        sketch: Sketching = "auto",
        spill: bool | str | os.PathLike[str] = True,
        low_rank: bool = False,
        trusted: Iterable[ClientId] | None = None,
    ) -> None:
        layout, byzantine, chosen = (
            Layout.like(like, low_rank=low_rank),
            check_byzantine(byzantine),
            find_rule(rule),
        )
        attackers = stated_attackers(byzantine, population)
        remembered = min(population or MOST_CLIENTS, MOST_CLIENTS) if history else 0
        demand = choose_buckets(buckets, chosen, attackers or 0, layout, confidence, population)
        if low_rank:
            check_low_rank(chosen, buckets)
            if memory_limit is not None or confidence is not None:
                raise ValueError(
                    "low_rank=True has no buckets for memory_limit or confidence to size"
                )
        if low_rank or (attackers is None and buckets == "auto"):
            if memory_limit is not None:
                raise ValueError("memory_limit needs population= for the fraction to refer to")
            # A fraction of an unknown crowd fits in no fixed number.
            demand = demand._replace(choices=range(1, sys.maxsize + 1))
        known = check_trusted(trusted)
        most, spilling = fit_memory(demand, layout, memory_limit, remembered, spill, len(known))
        sketch, history = check_sketch(sketch), bool(history)
        settings = Settings(
            layout, byzantine, population, chosen, most, mode, history, sketch, spilling, known
        )
        entropy = secrets.randbits(128) if seed is None else check_whole("seed", seed, least=0)
        self.__setstate__(OpenRound(settings, entropy))

    @property
    def round(self) -> int:
        """The number of the open round, counted from 0."""
        return self._current.round

    @property
    def buckets(self) -> int | None:
        """The most buckets that a round uses; None if every client gets its own."""
        buckets = self._current.settings.buckets
        return None if buckets == sys.maxsize else buckets

    @property
    def byzantine(self) -> int | float:
        """The budget: a count, unless it is a fraction with no population."""
        return self._current.settings.attackers or self._current.settings.byzantine

    @property
    def can_close(self) -> bool:
        """Whether the open round has enough usable updates for the budget and any quorum."""
        with self._arrivals:
            try:
                self._current.attackers()
            except ValueError:
                return False
        return True

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """Add a client's update, or the mean of its `count` samples, to the open round.

        A client's first valid update is the one that counts. It is copied, not kept. `round` is
        the round whose model the client started from; the default is the open one.

        If the update fills a buffer and the rule then raises, the update is kept all the same.
        """
        client = checked_id(client_id)
        checked = screened(self._current.settings.layout, update, count)
        with self._arrivals:
            current = self._current
            receipt = current.admit(client, checked, current.round if round is None else round)
            if current.is_complete:
                self._arrivals.notify_all()
            if receipt and current.is_full:
                return replace(receipt, result=self._close())
        return receipt

    def close_round(self, *, reference: Any = None) -> RoundResult:
        """Return the aggregate and open the next round. After an error, the round is still open.

        `reference` is the server's own update on a few clean samples, to choose among the clients.
        """
        with self._arrivals:
            mode = self._current.settings.mode
            if isinstance(mode, Synchronous) and mode.deadline:
                self._arrivals.wait_for(lambda: self._current.is_complete, mode.deadline)
            return self._close(reference)

    def discard_round(self) -> None:
        """Drop the open round's updates, and open the next round."""
        with self._arrivals:
            self._current = self._current.discarded()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the open round included. The file is replaced whole or not at all."""
        with self._arrivals:
            save_checkpoint(self._current, Path(path))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        rule: Rule | Solver | None = None,
        spill: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Return the aggregator that was saved.

        A file holds neither code nor paths, so pass your own `rule` and `spill` folder again.
        """
        aggregator = cls.__new__(cls)
        chosen = None if rule is None else find_rule(rule)
        folder = None if spill is None else spill_folder(spill)
        aggregator.__setstate__(load_checkpoint(Path(path), chosen, folder)[0])
        return aggregator

    def __getstate__(self) -> OpenRound:
        return self._current

    def __setstate__(self, current: OpenRound) -> None:
        self._current = current
        self._arrivals = threading.Condition()

    def _close(self, reference: Any = None) -> RoundResult:
        result, self._current = self._current.closed(reference=reference)
        return result


def open_round_of(aggregator: Aggregator) -> OpenRound:
    """Return all that an aggregator holds, for the classes that run it elsewhere."""
    return aggregator.__getstate__()
