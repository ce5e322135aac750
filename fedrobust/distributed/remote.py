"""An aggregator that any Ray task or actor can submit to, and that survives a crash."""

import os
from copy import copy, deepcopy
from pathlib import Path
from typing import Any

import ray

from fedrobust.distributed.handle import Handle
from fedrobust.distributed.store import Store
from fedrobust.rounds.policy import checked_id
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.round import ClientId
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.archive import CheckpointError
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.open_round import OpenRound, Receipt, screened
from fedrobust.streaming.settings import Settings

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
        # The open round follows in a call of its own, or Ray would keep it for every restart.
        current = open_round_of(aggregator)
        actor_class: Any = ray.remote(num_cpus=0, max_restarts=-1 if path else 0)(AggregatorActor)
        self.actor = actor_class.remote(OpenRound(current.settings, current.entropy), path, durable)
        try:
            self._settings = self._call("start", current)  # An older folder may flatten otherwise.
        except BaseException:
            self.shutdown()
            raise

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """As `Aggregator.submit`. It returns once the actor has taken the update in."""
        client = checked_id(client_id)
        checked = screened(self._settings.layout, update, count)
        # In a list, the reference stays one: the actor fetches the update only when its turn comes.
        return self._submit(client, [ray.put(checked)], self.round if round is None else round)

    def set_reference(self, update: Any) -> None:
        """As `Aggregator.set_reference`."""
        self._call("set_reference", self.round, self._settings.screened_reference(update))

    def close_round(self, *, round: int | None = None, reference: Any = None) -> RoundResult:
        """As `Aggregator.close_round`. In buffered mode, it waits for the buffer to fill.

        Naming the `round` makes the call safe to repeat: a closed round gives its result again.
        """
        own = None if reference is None else self._settings.screened_reference(reference)
        round = self.round if round is None else round
        self._await_round(round)
        result: RoundResult = self._call("close", round, own)
        return deepcopy(result)  # Arrays from the object store are read-only.

    def checkpoint(self) -> None:
        """Save now, so that every update acknowledged so far survives a crash."""
        self._call("checkpoint")


class AggregatorActor:
    """Writes before it changes, so a failed write leaves memory and disk in agreement."""

    def __init__(self, blank: OpenRound, folder: Path | None, durable: bool) -> None:
        self._blank = blank
        self._store = folder and Store(folder)
        self._durable = durable
        self._opened: OpenRound | None = None
        self._last: RoundResult | None = None

    def start(self, current: OpenRound) -> Settings:
        current = deepcopy(current)
        self._opened, self._last = self._store.open(current) if self._store else (current, None)
        return self._opened.settings

    def status(self) -> tuple[int, bool]:
        return self._current.round, self._current.is_complete

    def settings(self) -> Settings:
        return self._current.settings

    def configure(self, options: dict[str, Any]) -> None:
        self._advance(self._last, self._current.reconfigured(options))

    def set_reference(self, round: int, reference: Reference) -> None:
        if round != self._current.round:
            raise ValueError(f"round {round} has been closed by another caller")
        changed = copy(self._current)
        changed.reference = deepcopy(reference)
        self._advance(self._last, changed)

    def submit(self, client: ClientId, stored: list[Any], round: Any) -> Receipt | None:
        current = self._current
        refusal = current.refuse(client, round)
        if refusal is not None:
            return refusal
        if current.is_full:
            return None
        update = deepcopy(ray.get(stored[0]))
        if not (self._store and self._durable and isinstance(update, Bucket)):
            return current.admit(client, update, round)
        # A checkpoint holds about as many rows as the journal that it replaces.
        if self._store.journalled >= max(_LEAST_JOURNAL, 2 * current.buffer.dealing.buckets):
            self.checkpoint()
        with self._store.recording(current, client, update, round):
            return current.admit(client, update, round)

    def close(self, round: int, reference: Reference | None = None) -> RoundResult:
        current = self._current
        if round == current.round:
            self._advance(*current.closed(reference or current.reference))
        if self._last is None or self._last.round != round:
            raise ValueError(f"round {round} is neither open nor the last that was closed")
        return self._last

    def discard(self, round: int) -> None:
        if round == self._current.round:
            self._advance(None, self._current.discarded())

    def checkpoint(self) -> None:
        if not self._store:
            raise ValueError("there is nowhere to save to; pass folder= to RemoteAggregator")
        self._store.save(self._current, self._last)

    def _advance(self, result: RoundResult | None, following: OpenRound) -> None:
        if self._store:
            self._store.save(following, result)
        self._opened, self._last = following, result

    @property
    def _current(self) -> OpenRound:
        if self._opened is None:  # Ray has restarted the actor.
            if not (self._store and self._store.checkpoint.exists()):
                raise CheckpointError("the actor restarted on a node that cannot see its folder")
            self._opened, self._last = self._store.resume(self._blank.settings)
        return self._opened
