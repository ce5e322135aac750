"""The caller's side of an aggregator that lives in an actor."""

import math
import time
from typing import Any, Self

import ray
from ray.exceptions import ActorDiedError, ActorUnavailableError, GetTimeoutError, RayTaskError

from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.configurable import Configurable
from fedrobust.streaming.modes import Buffered
from fedrobust.streaming.open_round import Receipt
from fedrobust.streaming.settings import Settings

_PAUSE = 0.02


class Handle(Configurable):
    """Can be passed to any task or actor. Its calls are safe to repeat, and it repeats them."""

    actor: Any

    def __init__(self, aggregator: Aggregator, timeout: float) -> None:
        if not isinstance(aggregator, Aggregator):
            raise TypeError(f"pass a fedrobust.Aggregator, got {type(aggregator).__name__}")
        if not 0 < timeout < math.inf:
            raise ValueError(f"timeout must be a positive, finite number of seconds, got {timeout}")
        if not ray.is_initialized():  # It would start itself, with defaults that reach out.
            raise RuntimeError("Ray is not running; use `with ray_session():`, or start your own")
        # What `configure` cannot change may be read from these. The rest is the actor's to say.
        self._settings = open_round_of(aggregator).settings
        self._timeout = timeout

    @property
    def round(self) -> int:
        """The number of the open round, counted from 0."""
        return int(self._call("status")[0])

    @property
    def byzantine(self) -> int | float:
        """The budget: a count, unless it is a fraction with no population."""
        return self._current_settings().byzantine

    def discard_round(self) -> None:
        """Drop the open round's updates, and open the next round."""
        self._call("discard", self.round)

    def shutdown(self) -> None:
        """End the actor. Leaving a `with` block does the same."""
        ray.kill(self.actor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()

    def _configure(self, options: dict[str, Any]) -> None:
        self._call("configure", options)

    def _current_settings(self) -> Settings:
        settings: Settings = self._call("settings")
        return settings

    def _submit(self, *arguments: Any) -> Receipt:
        """Wait while a buffer is full, which holds clients to the pace of the server."""
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            receipt: Receipt | None
            receipt, attempts = self._attempts("submit", *arguments)
            if receipt is not None:
                # What is sent again after a lost reply finds itself counted.
                return Receipt(True) if receipt.duplicate and attempts > 1 else receipt
            time.sleep(_PAUSE)
        raise TimeoutError(f"the buffer stayed full for {self._timeout:g} s; call close_round()")

    def _await_round(self, round: int) -> None:
        """Wait until that round is complete, its time is up, or another caller has ended it."""
        mode = self._current_settings().mode
        patience = self._timeout if isinstance(mode, Buffered) else mode.deadline or 0
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            open_round, is_complete = self._call("status")
            if is_complete or open_round != round:
                return
            time.sleep(_PAUSE)

    def _call(self, method: str, *arguments: Any) -> Any:
        return self._attempts(method, *arguments)[0]

    def _attempts(self, method: str, *arguments: Any) -> tuple[Any, int]:
        """Return the actor's answer, and how many attempts it took."""
        deadline, attempts = time.monotonic() + self._timeout, 0
        while (left := deadline - time.monotonic()) > 0:
            attempts += 1
            try:
                answer = getattr(self.actor, method).remote(*arguments)
                return ray.get(answer, timeout=left), attempts
            except RayTaskError as error:
                raise error.cause from None
            except (ActorUnavailableError, GetTimeoutError):
                time.sleep(_PAUSE)
            except ActorDiedError as error:
                raise RuntimeError(
                    "the aggregator's actor is gone: it was shut down, or it died with no folder "
                    "to restart from"
                ) from error
        raise TimeoutError(f"the aggregator did not answer within {self._timeout:g} s")
