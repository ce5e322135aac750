"""Rounds of updates that arrive one at a time."""

import os
import secrets
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from fedrobust.checks import check_whole
from fedrobust.rounds.policy import NO_BUCKETS, Buckets, Frozen, Policy, Sketching, checked_id
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.registry import find_rule
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.checkpoint import load_checkpoint, save_checkpoint
from fedrobust.streaming.configurable import Configurable
from fedrobust.streaming.modes import Mode, Synchronous
from fedrobust.streaming.open_round import OpenRound, Receipt
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.sizing import Limits, spill_folder
from fedrobust.streaming.transactions import Transactions, Undo
from fedrobust.updates import Layout


class Aggregator(Configurable):
    """Collects a round's updates as they arrive, and returns their robust aggregate.

    Every method may be called from any thread. One that fails, even by Ctrl-C, changes nothing.

    Args:
        like: A model with the structure, shapes and dtypes that every update must have.
        byzantine: The most attackers in a round: a count, or a fraction of the `population`.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`. The attribute `rule`
            shows what then runs.
        buckets: How many random groups to average the clients into. At most twice that many
            updates are in memory at once.
        seed: Fixes the random choices. Keep it from the clients, or leave it out.
        mode: `Synchronous(quorum, deadline)` or `Buffered(size)`.
        population: How many clients there are. Without it, a fraction refers to the clients heard
            from, which is safe only if the caller waits for them all.
        confidence: Keeps enough buckets for the bound on heavy tails to hold this often.
        memory_limit: The most bytes that a round's arrays may take.
        history: Whether the rule's `History` and `DropNovel` run. Clients must keep their ids.
        sketch: As in `aggregate`. Each round draws a new one.
        spill: Whether a round that is too large for memory may go to a temporary file, or the
            folder to put that in.
        low_rank: As in `aggregate`. The result has the ranks of `like`, and an update may have up
            to four times those.
        trusted: The ids of clients that are known to be honest. They keep their whole counts, and
            each gets a bucket of its own, beyond `buckets`.
        frozen: As in `aggregate`: the leaves to pin, `()` for none, or "auto".
        observe: Whether to judge and warn as usual, but return the undefended mean.
        excluded: The ids of clients whose updates are refused. They use up none of the budget.

    Raises:
        ValueError: If an option is out of range, or cannot work with another.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> import numpy as np
        >>> aggregator = Aggregator(like={"w": np.zeros(2)}, byzantine=1)
        >>> for client, w in {"a": [1.0, 2.0], "b": [3.0, 2.0], "c": [1e9, 0.0]}.items():
        ...     receipt = aggregator.submit(client, {"w": w})
        >>> aggregator.close_round().value
        {'w': array([2., 2.])}
    """

    _current: OpenRound
    _transactions: Transactions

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
        frozen: Frozen = "auto",
        observe: bool = False,
        excluded: Iterable[ClientId] | None = None,
    ) -> None:
        layout = Layout.like(like, low_rank=low_rank)
        policy = Policy.of(
            byzantine=byzantine,
            rule=rule,
            buckets=buckets,
            history=history,
            sketch=sketch,
            low_rank=low_rank,
            trusted=trusted,
            frozen=frozen,
            observe=observe,
            excluded=excluded,
        )
        limits = Limits(confidence, memory_limit, bool(spill), spill_folder(spill))
        settings = Settings.of(layout, policy, population, mode, limits)
        self.__setstate__(OpenRound(settings, entropy_from(seed)))

    @property
    def round(self) -> int:
        """The number of the open round, counted from 0."""
        return self._current.round

    @property
    def buckets(self) -> int | None:
        """The most buckets that a round uses; None if every client gets its own."""
        buckets = self._current.settings.sizing.buckets
        return None if buckets == NO_BUCKETS else buckets

    @property
    def byzantine(self) -> int | float:
        """The budget: a count, unless it is a fraction with no population."""
        return self._current.settings.byzantine

    @property
    def can_close(self) -> bool:
        """Whether the open round has enough usable updates for the budget and any quorum."""
        try:
            self._transactions.run(lambda _: self._current.attackers())
        except ValueError:
            return False
        return True

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """Add a client's update to the open round. Its first valid one is the one that counts.

        If the update fills a buffer and the rule then raises, the update is kept all the same.

        Args:
            client_id: An int or a string, which stays the same from round to round.
            update: It has the structure of `like`. It is copied, not kept.
            count: How many samples it stands for.
            round: The round whose model the client started from. The default is the open one.

        Returns:
            Whether the update counts, and if not, why. A bad update never raises.

        Raises:
            TypeError: If the id is neither an int nor a string.
            OSError: If the update had to go to a disk that is full. The round is as it was.

        Examples:
            >>> Aggregator(like=[0.0, 0.0], byzantine=1).submit("a", [1.0]).reason
            'update has shape (1,), expected (2,)'
        """
        client = checked_id(client_id)
        checked = self._current.screened(update, count)
        return self._transactions.run(partial(self._admit, client, checked, round))

    def set_reference(self, update: Any) -> None:
        """Give the open round the server's own update ahead of time, as a buffer needs it.

        Args:
            update: The server's update on a few clean samples. It serves this round alone.

        Raises:
            ValueError: If it has the wrong structure, or the rule cannot use one.

        Examples:
            >>> import fedrobust as fr
            >>> aggregator = Aggregator(0.0, byzantine=1, rule="fltrust", mode=fr.Buffered(3))
            >>> aggregator.set_reference(2.0)
            >>> receipts = [aggregator.submit(*sent) for sent in enumerate([1.0, 3.0, -90.0])]
            >>> receipts[-1].result.value
            2.0
        """
        reference = self._current.settings.screened_reference(update)
        self._transactions.run(lambda undo: undo.assign(self._current, "reference", reference))

    def close_round(self, *, reference: Any = None) -> RoundResult:
        """Aggregate the open round, and open the next. After an error, the round is still open.

        Args:
            reference: The server's own update on a few clean samples, to choose among the clients.

        Returns:
            The aggregate, with each client's verdict and any warnings.

        Raises:
            QuorumError: If too few updates have been accepted.
            ValueError: If the reference cannot be used, or another caller ended the round while
                this one waited for its deadline.

        Examples:
            >>> aggregator = Aggregator(like=0.0, byzantine=0)
            >>> receipt = aggregator.submit("a", 1.0)
            >>> aggregator.close_round().verdicts
            {'a': Verdict(weight=1.0, kept=1.0, reason=None)}
        """
        mode = self._current.settings.mode
        deadline = mode.deadline if isinstance(mode, Synchronous) else None
        if not deadline:
            return self._transactions.run(partial(self._close, reference, None))
        awaited = self.round
        return self._transactions.run(
            partial(self._close, reference, awaited),
            when=lambda: self._current.is_complete or self.round != awaited,
            seconds=deadline,
        )

    def discard_round(self) -> None:
        """Drop the open round's updates, and open the next round.

        Examples:
            >>> aggregator = Aggregator(like=0.0, byzantine=1)
            >>> aggregator.discard_round()
            >>> aggregator.round
            1
        """
        self._transactions.run(lambda undo: self._adopt(self._current.discarded(), undo))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the open round included. `load` has an example.

        Args:
            path: The file. It is replaced whole or not at all.

        Raises:
            OSError: If it cannot be written.
            TypeError: If the model's keys or the rule's state hold what a checkpoint cannot.
        """
        self._transactions.run(lambda _: save_checkpoint(self._current, Path(path)))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        rule: Rule | Solver | None = None,
        spill: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file. It holds neither code nor paths.
            rule: A rule of your own, if the aggregator had one.
            spill: The folder to spill to, if not the temporary one.

        Returns:
            An aggregator that goes on as if it had never stopped.

        Raises:
            CheckpointError: If the file is damaged or newer, or needs a `rule`.

        Examples:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "state.zip")
            ...     Aggregator(like=0.0, byzantine=2).save(path)
            ...     Aggregator.load(path).byzantine
            2
        """
        chosen = None if rule is None else find_rule(rule)
        folder = None if spill is None else spill_folder(spill)
        current, _ = load_checkpoint(Path(path), chosen, folder)
        aggregator = cls.__new__(cls)
        aggregator.__setstate__(current)
        return aggregator

    def __getstate__(self) -> OpenRound:
        return self._current

    def __setstate__(self, current: OpenRound) -> None:
        self._current = current
        self._transactions = Transactions()

    def _current_settings(self) -> Settings:
        return self._current.settings

    def _configure(self, options: dict[str, Any]) -> None:
        self._transactions.run(lambda undo: self._adopt(self._current.reconfigured(options), undo))

    def _admit(
        self, client: ClientId, update: Bucket | str, round: int | None, undo: Undo
    ) -> Receipt:
        current = self._current
        receipt = current.admit(client, update, current.round if round is None else round, undo)
        if current.is_complete:
            self._transactions.notify()
        if not (receipt and current.is_full):
            return receipt
        try:
            return replace(receipt, result=self._close(None, None, undo))
        except Exception as error:
            if not isinstance(error, MemoryError | OSError):  # The rule has raised it.
                undo.keep()
            raise

    def _close(self, reference: Any, awaited: int | None, undo: Undo) -> RoundResult:
        current = self._current
        if awaited not in (None, current.round):
            raise ValueError(f"round {awaited} has been closed by another caller")
        if reference is None:
            result, following = current.closed(current.reference)
        else:
            result, following = current.closed(current.settings.screened_reference(reference))
        self._adopt(following, undo)
        return result

    def _adopt(self, current: OpenRound, undo: Undo) -> None:
        undo.assign(self, "_current", current)
        self._transactions.notify()


def entropy_from(seed: int | None) -> int:
    return secrets.randbits(128) if seed is None else check_whole("seed", seed, least=0)


def aggregator_of(current: OpenRound) -> Aggregator:
    """The inverse of `open_round_of`."""
    aggregator = Aggregator.__new__(Aggregator)
    aggregator.__setstate__(current)
    return aggregator


def open_round_of(aggregator: Aggregator) -> OpenRound:
    """Return all that an aggregator holds, for the classes that run it elsewhere."""
    return aggregator.__getstate__()
