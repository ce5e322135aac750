"""An aggregator that any Ray task or actor can submit to, and that survives a crash."""

import os
from copy import copy, deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import ray

from fedrobust.distributed.handle import Handle
from fedrobust.distributed.round_actor import RoundActor
from fedrobust.rounds.policy import checked_id
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.round import ClientId
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.checkpoint import OnShards
from fedrobust.streaming.open_round import OpenRound, Receipt, screened
from fedrobust.streaming.transactions import Undo, atomically

_LEAST_JOURNAL = 64


class RemoteAggregator(Handle):
    """Runs a copy of `aggregator` in an actor.

    Args:
        aggregator: Gives the settings, and the state to start from.
        folder: Where the actor saves itself at the end of each round and restarts from. A folder
            that is in use already is resumed. Every node must see it under this path.
        durable: Whether to write each accepted update there before acknowledging it.
        timeout: The most seconds that any one call waits.
    """

    def __init__(
        self,
        aggregator: Aggregator,
        *,
        folder: str | os.PathLike[str] | None = None,
        durable: bool = False,
        timeout: float = 120,
    ) -> None:
        super().__init__(aggregator, timeout)
        if durable and folder is None:
            raise ValueError("durable=True needs a folder= to write to")
        path = None if folder is None else Path(folder).absolute()
        actor_class: Any = ray.remote(num_cpus=0, max_restarts=-1 if path else 0)(AggregatorActor)
        self.actor = actor_class.remote(path, durable)
        self._start(open_round_of(aggregator))

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """As `Aggregator.submit`. It returns once the actor has taken the update in."""
        client = checked_id(client_id)
        checked = screened(self._settings.layout, update, count)
        # The actor runs the call only once this is on its node, so a frozen sender holds none up.
        stored = ray.put(checked)
        return self._submit(client, stored, self.round if round is None else round)[0]

    def set_reference(self, update: Any) -> None:
        """As `Aggregator.set_reference`."""
        self._call("set_reference", self.round, self._settings.screened_reference(update))

    def close_round(self, *, round: int | None = None, reference: Any = None) -> RoundResult:
        """As `Aggregator.close_round`. In buffered mode, it waits for the buffer to fill.

        After a time-out, call it again: a round that was closed meanwhile gives its result. Naming
        the `round` gives the last result again to any caller.
        """
        own = None if reference is None else self._settings.screened_reference(reference)
        return self._end("close", round, partial(self._close, own))

    def checkpoint(self) -> None:
        """Save now, so that every update acknowledged so far survives a crash."""
        self._call("checkpoint")

    def _close(self, reference: Reference | None, round: int) -> RoundResult:
        self._await_round(round)
        result: RoundResult = self._call("close", round, reference)
        return deepcopy(result)  # Arrays from the object store are read-only.


class AggregatorActor(RoundActor):
    def set_reference(self, round: int, reference: Reference) -> None:
        self._check_open(round)
        changed = copy(self._current)
        changed.reference = deepcopy(reference)
        self._advance(changed, self._last)

    def submit(
        self, client: ClientId, update: Bucket | str, round: Any
    ) -> tuple[Receipt | None, None]:
        return atomically(partial(self._admit, client, update, round)), None

    def checkpoint(self) -> None:
        if not self._store:
            raise ValueError("there is nowhere to save to; pass folder= to RemoteAggregator")
        self._store.save(self._current, self._last)

    def _admit(
        self, client: ClientId, update: Bucket | str, round: Any, undo: Undo
    ) -> Receipt | None:
        current = self._current
        refusal = current.refuse(client, round, undo)
        if refusal is not None:
            return refusal
        if current.is_full:
            return None
        if isinstance(update, str):
            return current.admit(client, update, round, undo)
        row = current.buffer.pool.take()
        row[:] = update.row[:]  # or it would pin the object store
        update = update._replace(row=row, discrete=deepcopy(update.discrete))
        journal = self._store if self._durable else None
        # A checkpoint holds about as many rows as the journal that it replaces.
        longest = max(_LEAST_JOURNAL, 2 * current.buffer.dealing.buckets)
        if journal and journal.journalled >= longest:
            self.checkpoint()
        receipt = current.admit(client, update, round, undo)
        if journal:
            journal.record(current, client, update, round, undo)
        return receipt

    def _adopt(self, current: OpenRound, last: RoundResult | None) -> None:
        is_ours = last is not None and not isinstance(last.value, OnShards)
        super()._adopt(current, last if is_ours else None)
