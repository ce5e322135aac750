"""The actor that holds one range of the columns of every bucket."""

from collections import deque
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray

from fedrobust.distributed.ledger import Batch, Drop, Entry, Fold, Generation, Redeal, lost_columns
from fedrobust.distributed.nodes import use_cores
from fedrobust.geometry import Array
from fedrobust.rounds.sharding import Shard
from fedrobust.streaming.archive import read_archive, write_archive
from fedrobust.streaming.buffer import Bucket, BucketBuffer, Dealing
from fedrobust.streaming.open_round import screened
from fedrobust.streaming.pool import RowPool
from fedrobust.streaming.spill import SpillError, Spilling
from fedrobust.streaming.transactions import Undo, atomically
from fedrobust.updates import Layout


class Opening(NamedTuple):
    """All that a shard needs for a round, even if it has just restarted.

    Attributes:
        edges: Where each of the model's leaves starts here. Those that lie elsewhere are empty.
        ranges: As `Shard` takes them.
        neighbours: How many shards its node has, itself included.
        last: The name of the latest result. Any other may go.
    """

    generation: Generation
    edges: list[int]
    ranges: Array
    dtype: np.dtype[Any]
    dealing: Dealing
    secret: bytes
    spilling: Spilling | None
    neighbours: int
    last: int | None


class Report(NamedTuple):
    generation: Generation | None
    node: str


class Answer(NamedTuple):
    """What became of a piece.

    Attributes:
        received: How many of the ledger's entries the shard has.
        is_closing: Whether the generation's round may have ended.
        problem: The reason to reject the update, or the error that kept the shard from taking it.
    """

    generation: Generation | None
    received: int = 0
    is_closing: bool = True
    problem: str | Exception | None = None


class Attempt(NamedTuple):
    """One try at closing a round. Calls of a try that timed out may still arrive."""

    round: int
    name: int


class ShardActor:
    """All shards fold the same updates in the same order. Every call is safe to repeat.

    Args:
        folder: Where to save its columns of each result, if anywhere.
        label: What those files are called, after the result's name.
    """

    _buffer: BucketBuffer

    def __init__(self, folder: Path | None, label: str) -> None:
        self._folder = folder
        self._label = label
        self._generation: Generation | None = None
        self._closing: tuple[Attempt, Shard] | None = None
        self._results: dict[int, Array] = {}
        self._backup: Any = None

    def report(self) -> Report:
        return Report(self._generation, ray.get_runtime_context().get_node_id())

    def open(self, opening: Opening) -> None:
        if self._generation is not None and opening.generation.serial <= self._generation.serial:
            return
        use_cores(sharers=opening.neighbours)
        width = opening.edges[-1]
        pool = RowPool(width, opening.dtype) if self._generation is None else self._buffer.pool
        pool.trim()
        self._edges = opening.edges
        self._ranges = opening.ranges.copy()
        self._layout = Layout.like(np.broadcast_to(np.zeros((), opening.dtype), width))
        self._buffer = BucketBuffer(opening.dealing, opening.secret, opening.spilling, pool)
        self._staged: dict[bytes, Bucket] = {}
        self._backlog = deque[Entry]()
        self._received = 0
        self._closing = None
        self._may_have_ended = False
        self._last = opening.last
        self._generation = opening.generation
        self._forget_results()

    def stage(self, token: bytes, piece: Any) -> Answer:
        """Screen a piece, and keep it until the ledger says what becomes of it."""
        if self._generation is None:
            return Answer(None)
        try:
            self._work_off()  # Nothing more is taken while that fails.
            checked = screened(self._layout, piece, 1, self._buffer.pool.take())
            if isinstance(checked, str):
                return self._answer(checked)
            self._staged[token] = self._buffer.shelved(checked)
        except (OSError, MemoryError) as error:  # Raised, it would look like the piece's own.
            return self._answer(error)
        return self._answer(None)

    def answer_about(self, token: bytes) -> Answer:
        """Answer for a call to `stage` that has failed, or is overdue."""
        if self._generation is None:
            return Answer(None)
        problem = None if token in self._staged else "its piece never arrived"
        return self._answer(problem)

    def unstage(self, token: bytes) -> None:
        """Drop a piece that the coordinator has never heard of."""
        if self._generation is not None:
            self._staged.pop(token, None)

    def follow(self, batch: Batch) -> None:
        """Take the ledger's entries. Those that cannot be carried out now will be later."""
        if batch.generation == self._generation:
            fresh = batch.entries[self._received - batch.first :]
            self._backlog.extend(fresh)
            self._received += len(fresh)
            with suppress(OSError, MemoryError):
                self._work_off()

    def wind_down(self) -> None:
        """From now on, senders must ask the coordinator which round is open."""
        self._may_have_ended = True

    def begin_closing(self, attempt: Attempt, batch: Batch, reference: bytes | None) -> None:
        if batch.generation != self._generation:
            raise lost_columns(attempt.round)
        self.wind_down()
        self._forget_results()  # those of tries that failed
        self.follow(batch)
        try:
            self._work_off()
        except SpillError:  # These updates count, and the disk may stay full.
            self._work_off_in_memory()
        own = None if reference is None else self._staged[reference].row[:]
        buffer = self._buffer
        shard = Shard(buffer.points(), buffer.unmixed(), self._edges, self._ranges, own)
        self._closing = attempt, shard

    def answer(self, attempt: Attempt, question: str, arguments: Any, *partial_sums: Array) -> Any:
        """Return the answer, plus the `partial_sums` of other shards' answers."""
        own = getattr(self._shard(attempt), question)(*arguments)
        with np.errstate(all="ignore"):
            return sum(partial_sums, own)

    def keep_result(self, attempt: Attempt) -> None:
        value = self._shard(attempt).value
        if self._folder is not None:
            write_archive(self._path(attempt.name), value)
        self._results[attempt.name] = value

    def result(self, attempt: Attempt) -> Array:
        if attempt.name in self._results:
            return self._results[attempt.name]
        if self._folder is None or not self._path(attempt.name).exists():
            raise RuntimeError(
                f"round {attempt.round} is closed, but a shard no longer has its columns of the "
                f"result. They outlive a shard only with folder=, and the same number of shards"
            )
        with read_archive(self._path(attempt.name)) as value:
            return np.asarray(value)

    def confirm(self, _piece: Array) -> None:
        """Ray runs this only once the piece exists, and passes on its error otherwise."""

    def keep_backup(self, backup: Any) -> None:
        """Hold what the coordinator restarts from, where there is no folder."""
        if self._backup is None or backup.version >= self._backup.version:
            self._backup = deepcopy(backup)  # or it would pin the object store

    def backup(self) -> Any:
        return self._backup

    def _answer(self, problem: str | Exception | None) -> Answer:
        return Answer(self._generation, self._received, self._may_have_ended, problem)

    def _shard(self, attempt: Attempt) -> Shard:
        if self._generation is None:
            raise lost_columns(attempt.round)
        if self._closing is None or self._closing[0] != attempt:
            raise TimeoutError("an earlier call to close the round got in the way; call again")
        return self._closing[1]

    def _work_off(self) -> None:
        while self._backlog:
            atomically(partial(self._carry_out, self._backlog[0]))
            self._backlog.popleft()

    def _work_off_in_memory(self) -> None:
        spilling = self._buffer.spilling
        self._buffer.spilling = None
        try:
            self._work_off()
        finally:
            self._buffer.spilling = spilling

    def _carry_out(self, entry: Entry, undo: Undo) -> None:
        match entry:
            case Fold(token, client, mass):
                self._buffer.add(client, self._staged[token].with_mass(mass), undo)
                del self._staged[token]
            case Drop(token):
                self._staged.pop(token, None)
            case Redeal(dealing, spilling):
                self._buffer = self._buffer.redealt(dealing, spilling)

    def _forget_results(self) -> None:
        """Keep only the last. The folder may also hold those of another number of shards."""
        last = self._last
        self._results = {name: value for name, value in self._results.items() if name == last}
        for path in self._folder.glob("*.*-of-*") if self._folder else ():
            if last is None or path.stem != self._path(last).stem:
                with suppress(OSError):
                    path.unlink()

    def _path(self, name: int) -> Path:
        assert self._folder is not None
        return self._folder / f"{name:x}.{self._label}"
