"""What the actors of a remote and of a sharded aggregator have in common."""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fedrobust.distributed.store import Store
from fedrobust.rounds import warnings
from fedrobust.rounds.result import RoundResult
from fedrobust.streaming.archive import CheckpointError
from fedrobust.streaming.open_round import OpenRound
from fedrobust.streaming.settings import Settings


class Restarted(Exception):
    """Ray has started the actor again, and it waits for its handle to call `resume`.

    The settings cannot be the constructor's: Ray frees large arguments, and then fails to restart.
    """


class Status(NamedTuple):
    round: int
    is_complete: bool


class RoundActor:
    """Saves before it changes, so a failed write leaves memory and disk in agreement."""

    def __init__(self, folder: Path | None, durable: bool = False) -> None:
        self._store = None if folder is None else Store(folder)
        self._durable = durable
        self._opened: OpenRound | None = None
        self._last: RoundResult | None = None
        self._may_have_lost_updates = False

    def start(self, current: OpenRound) -> Settings:
        current = deepcopy(current)  # Arrays from the object store are read-only.
        self._adopt(*(self._store.open(current) if self._store else (current, None)))
        return self._current.settings

    def resume(self, settings: Settings) -> None:
        if self._opened is None:
            self._adopt(*self._recovered(settings))
            self._may_have_lost_updates = not self._durable

    def status(self) -> Status:
        current = self._current
        return Status(current.round, current.is_complete)

    def settings(self) -> Settings:
        return self._current.settings

    def configure(self, options: dict[str, Any]) -> None:
        self._advance(self._current.reconfigured(options), self._last)

    def close(self, round: int, reference: Any) -> RoundResult:
        if round == self._current.round:
            result, following = self._closed(reference)
            if self._may_have_lost_updates:
                result = replace(result, warnings=[*result.warnings, warnings.RESTARTED])
            self._advance(following, result)
        if self._last is None or self._last.round != round:
            raise ValueError(f"round {round} is neither open nor the last that was closed")
        return self._last

    def discard(self, round: int) -> None:
        if round == self._current.round:
            self._advance(self._current.discarded(), None)

    def _closed(self, reference: Any) -> tuple[RoundResult, OpenRound]:
        return self._current.closed(reference or self._current.reference)

    def _check_open(self, round: int) -> None:
        if round != self._current.round:
            raise ValueError(f"round {round} has been closed by another caller")

    def _advance(self, following: OpenRound, last: RoundResult | None) -> None:
        self._save(following, last)
        if following.round != self._current.round:
            self._may_have_lost_updates = False
        self._opened, self._last = following, last

    def _save(self, current: OpenRound, last: RoundResult | None) -> None:
        if self._store:
            self._store.save(current, last)

    def _adopt(self, current: OpenRound, last: RoundResult | None) -> None:
        """Begin with what was passed, or read from the folder."""
        self._opened, self._last = current, last

    def _recovered(self, settings: Settings) -> tuple[OpenRound, RoundResult | None]:
        if not (self._store and self._store.checkpoint.exists()):
            raise CheckpointError("the actor restarted on a node that cannot see its folder")
        return self._store.resume(settings)

    @property
    def _current(self) -> OpenRound:
        if self._opened is None:
            raise Restarted
        return self._opened
