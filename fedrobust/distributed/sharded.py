"""An aggregator whose buckets are split by columns over several actors."""

import os
import secrets
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import ray
from ray.exceptions import RayError

from fedrobust.checks import check_whole
from fedrobust.distributed.coordinator import Coordinator, SentReference, column_ranges
from fedrobust.distributed.handle import Handle
from fedrobust.distributed.ledger import Staged, StaleEpoch
from fedrobust.distributed.nodes import nodes_in_turn, on_node
from fedrobust.distributed.shard import Answer, Attempt, ShardActor
from fedrobust.distributed.shard_group import ShardGroup
from fedrobust.rounds.policy import checked_id
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.round import ClientId
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.open_round import NO_VALUES, Receipt, screened
from fedrobust.updates import Layout

Outcome = TypeVar("Outcome")

_NO_COLUMNS = Layout.like(0.0)


class ShardedAggregator(Handle):
    """Runs `aggregator` over shards, spread across the nodes, with the same results.

    Senders hand their pieces straight to the shards, many at once. The shards add up the Gram
    matrices of their columns, one solver picks the weights, and each shard applies them.

    Args:
        aggregator: Gives the settings. Its open round must be empty.
        shards: How many column ranges to split the model into.
        folder: Where the history and the latest result are saved at the end of each round. A folder
            that is in use already is resumed. Every node must see it under this path.
        timeout: The most seconds that any one call waits.

    Attributes:
        columns: Each shard's range of the model's floating-point values, flattened in order.
    """

    def __init__(
        self,
        aggregator: Aggregator,
        *,
        shards: int,
        folder: str | os.PathLike[str] | None = None,
        timeout: float = 120,
    ) -> None:
        super().__init__(aggregator, timeout)
        dimension = self._settings.layout.dimension
        if check_whole("shards", shards, least=1) > dimension:
            raise ValueError(f"shards={shards} exceeds the model's {dimension} values")
        current = open_round_of(aggregator)
        self._settings = current.settings.sharded()
        if current.reasons or current.reference.is_given:
            raise ValueError("the aggregator's open round must be empty; close or discard it first")
        path = None if folder is None else Path(folder).absolute()
        remote: Any = ray.remote
        shard = remote(
            num_cpus=0,
            max_restarts=-1,
            max_task_retries=-1,
            allow_out_of_order_execution=True,  # A piece that never comes holds no other call up.
        )(ShardActor)
        results = None if path is None else path / "result"
        if results is not None:
            results.mkdir(parents=True, exist_ok=True)
        self.shards = [
            shard.options(**on_node(node)).remote(results, f"{place}-of-{shards}")
            for place, node in enumerate(nodes_in_turn(shards))
        ]
        coordinator = remote(num_cpus=0, max_restarts=-1)(Coordinator)
        self.actor = coordinator.remote(path)
        self._start(current, self._group)
        self.columns = column_ranges(self._settings.layout.dimension, shards)

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """As `Aggregator.submit`. It returns once every shard has its columns."""
        client = checked_id(client_id)
        checked = screened(self._settings.layout, update, count)
        if isinstance(checked, str):
            return self._send(client, checked, [], round)
        return self._send(client, checked, [checked.row[own] for own in self.columns], round)

    def submit_pieces(
        self,
        client_id: ClientId,
        pieces: Sequence[Any],
        *,
        count: float = 1,
        round: int | None = None,
    ) -> Receipt:
        """Submit an update that no node holds whole: a flat array, or its reference, per shard."""
        client = checked_id(client_id)
        if self._settings.layout.discrete:
            raise ValueError(
                "pieces hold no integer leaves or masks; leave those out of like, or use submit"
            )
        if not isinstance(pieces, Sequence) or len(pieces) != len(self.columns):
            return self._send(client, f"expected {len(self.columns)} pieces", [], round)
        return self._send(client, screened(_NO_COLUMNS, 0.0, count), pieces, round)

    def set_reference(self, update: Any) -> None:
        """As `Aggregator.set_reference`."""
        reference = self._settings.screened_reference(update)
        self._with_reference(reference, partial(self._call, "set_reference", self.round))

    def close_round(
        self, *, gather: bool = True, reference: Any = None, round: int | None = None
    ) -> RoundResult:
        """As `RemoteAggregator.close_round`.

        Without `gather`, the value is an `ObjectRef` for each shard. They belong to the caller, and
        last as long as it holds them and the shards' nodes live, also after `shutdown`.
        """
        own = None if reference is None else self._settings.screened_reference(reference)
        return self._end("close", round, partial(self._close, own, gather))

    def shutdown(self) -> None:
        """End the coordinating actor and the shards. Leaving a `with` block does the same."""
        for actor in (self.actor, *self.shards):
            ray.kill(actor)

    @property
    def _group(self) -> ShardGroup:
        return ShardGroup(self.shards, self._timeout)

    def _resume(self) -> None:
        self._call("resume", self._settings, self._group)

    def _close(self, reference: Reference | None, gather: bool, round: int) -> RoundResult:
        self._await_round(round)
        close = partial(self._call, "close", round)
        closed = close(None) if reference is None else self._with_reference(reference, close)
        result: RoundResult = deepcopy(closed)  # Arrays from the object store are read-only.
        name, discrete = result.value
        pieces = self._group.send("result", Attempt(round, name))
        if not gather:
            pairs = zip(self.shards, pieces, strict=True)
            self._group.awaited([shard.confirm.remote(piece) for shard, piece in pairs])
            return replace(result, value=pieces)
        row = np.concatenate(self._group.awaited(pieces))
        return replace(result, value=self._settings.layout.rebuild(row, discrete))

    def _send(
        self, client: ClientId, update: Bucket | str, pieces: Sequence[Any], round: int | None
    ) -> Receipt:
        if isinstance(update, str):
            return self._submit(client, update, None, self.round if round is None else round)[0]
        without_columns = update._replace(row=NO_VALUES)

        def commit(staged: Staged, problem: str | None) -> Receipt:
            nonlocal round
            if round is None:  # It stays the same if the pieces must be staged again.
                round = self.round if staged.round is None else staged.round
            receipt, batch = self._submit(client, problem or without_columns, staged, round)
            if batch is not None:
                self._group.send("follow", batch)
            return receipt

        return self._with_staged(pieces, commit)

    def _with_reference(
        self, reference: Reference, call: Callable[[SentReference], Outcome]
    ) -> Outcome:
        if reference.row is None:
            return call(SentReference(None))

        def commit(staged: Staged, problem: str | None) -> Outcome:
            if problem:
                raise ValueError(f"the reference did not reach every shard: {problem}")
            return call(SentReference(staged))

        return self._with_staged([reference.row[columns] for columns in self.columns], commit)

    def _with_staged(
        self, pieces: Sequence[Any], commit: Callable[[Staged, str | None], Outcome]
    ) -> Outcome:
        """Stage the pieces, and `commit` them with the first reason to reject one, if any."""
        token = secrets.token_bytes(16)
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            try:
                answers = self._stage(token, pieces)
            except BaseException:
                self._group.send("unstage", token)
                raise
            problems = (f"shard {n}: {own.problem}" for n, own in enumerate(answers) if own.problem)
            try:
                return commit(_proof(token, answers), next(problems, None))
            except StaleEpoch:
                continue
            except BaseException:
                self.actor.abandon.remote(token)  # Only it can tell whether they count.
                raise
        raise TimeoutError(f"the shards were not ready for {self._timeout:g} s")

    def _stage(self, token: bytes, pieces: Sequence[Any]) -> list[Answer]:
        # A shard runs this only once the piece is on its node, so a frozen sender holds none up.
        calls = [own.stage.remote(token, p) for own, p in zip(self.shards, pieces, strict=True)]
        if any(isinstance(piece, ray.ObjectRef) for piece in pieces):
            answers = self._answers_to_references(token, calls)
        else:
            answers = self._group.awaited(calls)
        for answer in answers:
            if isinstance(answer.problem, Exception):
                raise answer.problem
        return answers

    def _answers_to_references(self, token: bytes, calls: list[Any]) -> list[Answer]:
        """Another process's piece may never come. That is the update's fault, not a shard's."""
        patience = self._timeout / 8
        _, overdue = ray.wait(calls, num_returns=len(calls), timeout=patience)
        if (
            overdue
        ):  # A shard may have been busy or paused, so the time starts anew once all answer.
            self._group.call("report")
        deadline = time.monotonic() + patience
        answers = []
        for shard, call in zip(self.shards, calls, strict=True):
            try:
                answers.append(ray.get(call, timeout=max(deadline - time.monotonic(), 0)))
            except RayError:
                answers += self._group.awaited([shard.answer_about.remote(token)])
        return answers


def _proof(token: bytes, answers: list[Answer]) -> Staged:
    generations = {answer.generation for answer in answers}
    generation = generations.pop() if len(generations) == 1 else None
    received = min(answer.received for answer in answers)
    if generation is None or any(answer.is_closing for answer in answers):
        return Staged(token, generation, received, None)
    return Staged(token, generation, received, generation.round)
