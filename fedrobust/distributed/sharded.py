"""An aggregator whose buckets are split by columns over several actors."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import ray

from fedrobust.checks import check_whole
from fedrobust.distributed.handle import Handle
from fedrobust.distributed.shard import NO_VALUES, Coordinator, ShardActor
from fedrobust.rounds.policy import checked_id
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.round import ClientId
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.open_round import Receipt, screened
from fedrobust.updates import Layout

_NO_COLUMNS = Layout.like(0.0)


class ShardedAggregator(Handle):
    """Runs `aggregator` over shards, spread across the nodes, with the same results.

    Each shard returns the Gram matrix of its columns, one solver picks the weights on their sum,
    and each shard applies them.

    Args:
        aggregator: Gives the settings. Its open round must be empty.
        shards: How many column ranges to split the model into.
        timeout: The most seconds that any one call waits.

    Attributes:
        columns: Each shard's range of the model's floating-point values, flattened in order.
    """

    def __init__(self, aggregator: Aggregator, *, shards: int, timeout: float = 120) -> None:
        super().__init__(aggregator, timeout)
        layout = self._settings.layout
        if check_whole("shards", shards, least=1) > layout.dimension:
            raise ValueError(f"shards={shards} exceeds the model's {layout.dimension} values")
        policy = replace(self._settings.policy, is_sharded=True)
        self._settings = replace(self._settings, policy=policy)
        current = open_round_of(aggregator)
        if current.reasons or current.reference.is_given:
            raise ValueError("the aggregator's open round must be empty; close or discard it first")
        edges = [layout.dimension * shard // shards for shard in range(shards + 1)]
        self.columns = [slice(start, stop) for start, stop in pairwise(edges)]
        spread: Any = ray.remote(num_cpus=0, max_restarts=-1)(ShardActor)
        # Ray spreads only actors that reserve something.
        spread = spread.options(scheduling_strategy="SPREAD", memory=2**20)
        self.shards = [
            spread.remote(
                (np.clip(layout.edges, start, stop) - start).tolist(), layout.dtype, timeout / 4
            )
            for start, stop in pairwise(edges)
        ]
        current = replace(current, settings=self._settings)
        coordinator: Any = ray.remote(num_cpus=0)(Coordinator)
        self.actor = coordinator.remote(current, self.shards, timeout / 2)

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """As `Aggregator.submit`. Each shard fetches its own columns from the caller's node."""
        checked = screened(self._settings.layout, update, count)
        if isinstance(checked, str):
            return self._send(client_id, checked, [], round)
        pieces = [checked.row[columns] for columns in self.columns]
        return self._send(client_id, checked._replace(row=NO_VALUES), pieces, round)

    def submit_pieces(
        self,
        client_id: ClientId,
        pieces: Sequence[Any],
        *,
        count: float = 1,
        round: int | None = None,
    ) -> Receipt:
        """Submit an update that no node holds whole: a flat array, or its reference, per shard."""
        if self._settings.layout.discrete:
            raise ValueError(
                "pieces hold no integer leaves or masks; leave those out of like, or use submit"
            )
        if not isinstance(pieces, Sequence) or len(pieces) != len(self.columns):
            return self._send(client_id, f"expected {len(self.columns)} pieces", [], round)
        return self._send(client_id, screened(_NO_COLUMNS, 0.0, count), pieces, round)

    def set_reference(self, update: Any) -> None:
        """As `Aggregator.set_reference`."""
        self._send_reference(update, self.round)

    def close_round(self, *, gather: bool = True, reference: Any = None) -> RoundResult:
        """As `Aggregator.close_round`. Without `gather`, the value is an `ObjectRef` per shard."""
        round = self.round
        if reference is not None:
            self._send_reference(reference, round)
        self._await_round(round)
        answer: tuple[RoundResult, list[Any]] = self._call("close", round)
        result, discrete = deepcopy(answer)  # Arrays from the object store are read-only.
        if not gather:
            return result
        row = np.concatenate(ray.get(result.value, timeout=self._timeout))
        return replace(result, value=self._settings.layout.rebuild(row, discrete))

    def shutdown(self) -> None:
        """End the coordinating actor and the shards. Leaving a `with` block does the same."""
        for actor in (self.actor, *self.shards):
            ray.kill(actor)

    def _send_reference(self, update: Any, round: int) -> None:
        row = self._settings.screened_reference(update).row
        pieces = [] if row is None else [ray.put(row[columns]) for columns in self.columns]
        self._call("set_reference", round, pieces)

    def _send(
        self, client_id: ClientId, books: Bucket | str, pieces: Sequence[Any], round: int | None
    ) -> Receipt:
        client = checked_id(client_id)
        stored = [piece if isinstance(piece, ray.ObjectRef) else ray.put(piece) for piece in pieces]
        return self._submit(client, books, stored, self.round if round is None else round)
