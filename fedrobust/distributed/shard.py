"""The actors of a sharded aggregator: shards that hold columns, and one that keeps the books."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError

from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.compression import code_warnings
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.sharding import Shard, ShardedValues
from fedrobust.rounds.shortage import bounded_medians
from fedrobust.rules.round import ClientId
from fedrobust.streaming.buffer import Bucket, BucketBuffer, Dealing
from fedrobust.streaming.open_round import OpenRound, Receipt, screened
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.spill import Spilling
from fedrobust.updates import Layout
from fedrobust.updates.indices import index_leaves

NO_VALUES = np.zeros(1)  # It stands in for a row whose columns lie with the shards.


class ShardActor:
    """One column range of every bucket. All shards fold the same updates in the same order."""

    def __init__(self, edges: list[int], dtype: np.dtype[Any], patience: float) -> None:
        self._edges = edges  # of all the model's leaves; those that lie elsewhere are empty
        self._layout = Layout.like(np.broadcast_to(np.zeros((), dtype), edges[-1]))
        self._patience = patience
        self._opened: BucketBuffer | None = None

    def open(self, dealing: Dealing, secret: bytes, spilling: Spilling | None) -> None:
        self._opened = BucketBuffer(dealing, secret, spilling)
        self._reference: Array | None = None
        self._closing: Shard | None = None

    def redeal(self, dealing: Dealing, spilling: Spilling | None) -> None:
        self._opened = self._buffer.redealt(dealing, spilling)

    def stage(self, stored: list[Any]) -> str | None:
        """Fetch and screen a piece; return the reason to reject it, if there is one."""
        try:
            checked = screened(self._layout, ray.get(stored[0], timeout=self._patience), 1)
        except RayError:
            return "its piece never arrived"
        if isinstance(checked, str):
            return checked
        self._staged = checked
        return None

    def fold(self, client: ClientId, mass: float) -> None:
        self._buffer.add(client, self._staged._replace(mass=mass))

    def keep_reference(self) -> None:
        self._reference = self._staged.row[:]

    def begin_closing(self) -> None:
        buffer = self._buffer
        self._closing = Shard(buffer.points(), buffer.unmixed(), self._edges, self._reference)

    def answer(self, question: str, *arguments: Any) -> Any:
        return getattr(self._closing, question)(*arguments)

    def value(self) -> Any:
        assert self._closing is not None, "the coordinator has had it combine"
        return self._closing.value

    def confirm(self, _piece: Array) -> None:
        """Ray runs this only once the piece exists, and passes on its error otherwise."""

    @property
    def _buffer(self) -> BucketBuffer:
        if self._opened is None:
            raise RuntimeError("it has restarted")
        return self._opened


class Coordinator:
    """Keeps the open round without its columns. An update is folded once every shard has it."""

    _current: OpenRound

    def __init__(self, current: OpenRound, shards: list[Any], patience: float) -> None:
        self._shards = shards
        self._patience = patience
        self._is_torn = False
        self._open(current)

    def status(self) -> tuple[int, bool]:
        return self._current.round, self._current.is_complete or self._is_torn

    def settings(self) -> Settings:
        return self._current.settings

    def configure(self, options: dict[str, Any]) -> None:
        changed = self._current.reconfigured(options)
        self._on_all("redeal", changed.buffer.dealing, changed.buffer.spilling)
        self._current = changed

    def submit(
        self, client: ClientId, books: Bucket | str, pieces: list[Any], round: Any
    ) -> Receipt | None:
        current = self._current
        refusal = current.refuse(client, round)
        if refusal is not None:
            return refusal
        if current.is_full:
            return None
        if isinstance(books, Bucket):
            books = self._stage(pieces) or books._replace(row=NO_VALUES.copy())
        receipt = current.admit(client, books, round)
        if receipt:
            self._on_all("fold", client, current.buffer.counts[client])
        return receipt

    def set_reference(self, round: int, pieces: list[Any]) -> None:
        """Take the pieces of a reference, or none if it is not finite."""
        self._check_open(round)
        if pieces:
            problem = self._stage(pieces)
            if problem:
                raise ValueError(f"the reference did not reach every shard: {problem}")
            self._on_all("keep_reference")
        self._current.reference = Reference(NO_VALUES if pieces else None, is_given=True)

    def close(self, round: int) -> tuple[RoundResult, list[Array]]:
        """Return the result, whose value is a reference for each shard, and the integer leaves."""
        self._check_open(round)
        current = self._current
        layout = current.settings.layout
        plan = current.plan(current.reference)
        rng = current.solver_rng()
        discrete = current.buffer.sampled_discrete()
        faults = current.reference.faults()
        faults += warnings.about_indices(index_leaves(layout, discrete, None))

        self._on_all("begin_closing")
        faults += code_warnings(layout, discrete, current.buffer.sampled_coded(), self._sample)
        leaves = Leaves.of(layout, plan.policy)
        values = ShardedValues(self._ask_all, leaves, np.diff(layout.edges), faults)
        points = values.points(plan, values.split(plan, rng))
        result, following = current.closed_on(plan, points, values, rng)

        pieces = [shard.value.remote() for shard in self._shards]
        self._await([s.confirm.remote(p) for s, p in zip(self._shards, pieces, strict=True)])
        self._open(following)
        return replace(result, value=pieces), bounded_medians(discrete, plan.attackers)

    def discard(self, round: int) -> None:
        if round == self._current.round:
            self._is_torn = False
            self._await(self._open(self._current.discarded()))  # A shard may still be restarting.

    def _check_open(self, round: int) -> None:
        if round != self._current.round:
            raise ValueError(f"round {round} has been closed by another caller")

    def _stage(self, pieces: list[Any]) -> str | None:
        """Have each shard fetch its piece. Return the first reason to reject one."""
        calls = [shard.stage.remote([p]) for shard, p in zip(self._shards, pieces, strict=True)]
        for index, reason in enumerate(self._await(calls)):
            if reason:
                return f"shard {index}: {reason}"
        return None

    def _open(self, current: OpenRound) -> list[Any]:
        self._current = current
        buffer = current.buffer
        # Only this call may be repeated on a shard that restarts: it starts from nothing.
        calls = (shard.open.options(max_task_retries=-1) for shard in self._shards)
        return [call.remote(buffer.dealing, buffer.secret, buffer.spilling) for call in calls]

    def _sample(self, places: list[int]) -> list[Array]:
        answers = self._on_all("answer", "sample", places)
        return [np.hstack(parts) for parts in zip(*answers, strict=True)]

    def _ask_all(self, question: str, *arguments: Any) -> Array:
        return np.array(self._on_all("answer", question, *arguments))

    def _on_all(self, method: str, *arguments: Any) -> list[Any]:
        return self._await([getattr(shard, method).remote(*arguments) for shard in self._shards])

    def _await(self, calls: Sequence[Any]) -> list[Any]:
        cause = None
        if not self._is_torn:
            try:
                return ray.get(list(calls), timeout=self._patience)
            except RayError as error:
                self._is_torn = True
                cause = error
        raise RuntimeError(
            f"a shard failed and lost its columns of round {self._current.round}; call "
            f"discard_round() and have the clients submit again"
        ) from cause
