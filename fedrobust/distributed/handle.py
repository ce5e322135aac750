"""The caller's side of an aggregator that lives in an actor."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

import ray
from ray.exceptions import ActorDiedError, ActorUnavailableError, GetTimeoutError, RayTaskError

from fedrobust.distributed.round_actor import Restarted, Status
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.configurable import Configurable
from fedrobust.streaming.modes import Buffered
from fedrobust.streaming.open_round import Receipt
from fedrobust.streaming.settings import Settings

Outcome = TypeVar("Outcome")

_PAUSE = 0.02
START_SECONDS = 120  # Actors may take longer to start than a call is allowed.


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
        self._unanswered: tuple[str, int] | None = None  # a way to end a round, and its number

    @property
    def round(self) -> int:
        """The number of the open round, counted from 0."""
        return self._status().round

    @property
    def byzantine(self) -> int | float:
        """The budget: a count, unless it is a fraction with no population."""
        return self._current_settings().byzantine

    def discard_round(self, *, round: int | None = None) -> None:
        """Drop the open round's updates, and open the next. If `round` has ended, do nothing."""
        self._end("discard", round, partial(self._call, "discard"))

    def shutdown(self) -> None:
        """End the actor. Leaving a `with` block does the same."""
        ray.kill(self.actor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()

    def _start(self, *arguments: Any) -> None:
        try:
            seconds = max(self._timeout, START_SECONDS)
            # An older folder may flatten the model in another way.
            self._settings, _ = self._attempts("start", arguments, seconds)
        except BaseException:
            self.shutdown()
            raise

    def _resume(self) -> None:
        self._call("resume", self._settings)

    def _configure(self, options: dict[str, Any]) -> None:
        self._call("configure", options)

    def _current_settings(self) -> Settings:
        settings: Settings = self._call("settings")
        return settings

    def _status(self) -> Status:
        status: Status = self._call("status")
        return status

    def _submit(self, *arguments: Any) -> tuple[Receipt, Any]:
        """Return the receipt, and whatever else the actor has for the sender.

        Wait while a buffer is full, which holds clients to the pace of the server.
        """
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            (receipt, rest), is_repeated = self._attempts("submit", arguments, self._timeout)
            if receipt is not None:
                # What is sent again after a lost reply finds itself counted.
                return Receipt(True) if receipt.duplicate and is_repeated else receipt, rest
            time.sleep(_PAUSE)
        raise TimeoutError(f"the buffer stayed full for {self._timeout:g} s; call close_round()")

    def _end(self, way: str, round: int | None, end: Callable[[int], Outcome]) -> Outcome:
        """Close or discard a round. By default that is the open one, unless this is a retry."""
        if round is None:
            round = self.round
            if self._unanswered == (way, round - 1):  # The actor has finished that call meanwhile.
                round -= 1
        self._unanswered = way, round
        try:
            outcome = end(round)
        except (ValueError, RuntimeError):  # These are answers.
            self._unanswered = None
            raise
        except TimeoutError as error:
            error.add_note(f"Round {round} may yet end. Repeating the call is safe.")
            raise
        self._unanswered = None
        return outcome

    def _await_round(self, round: int) -> None:
        """Wait until that round is complete, its time is up, or another caller has ended it."""
        mode = self._current_settings().mode
        patience = self._timeout if isinstance(mode, Buffered) else mode.deadline or 0
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            status = self._status()
            if status.is_complete or status.round != round:
                return
            time.sleep(_PAUSE)

    def _call(self, method: str, *arguments: Any) -> Any:
        return self._attempts(method, arguments, self._timeout)[0]

    def _attempts(
        self, method: str, arguments: tuple[Any, ...], seconds: float
    ) -> tuple[Any, bool]:
        """Return the actor's answer, and whether an earlier attempt may have got through."""
        deadline = time.monotonic() + seconds
        is_repeated = False
        while (left := deadline - time.monotonic()) > 0:
            try:
                answer = getattr(self.actor, method).remote(*arguments)
                return ray.get(answer, timeout=left), is_repeated
            except RayTaskError as error:
                if not isinstance(error.cause, Restarted):
                    raise error.cause from None
            except (ActorUnavailableError, GetTimeoutError):
                is_repeated = True
                time.sleep(_PAUSE)
                continue
            except ActorDiedError as error:
                raise RuntimeError(
                    "the aggregator's actor is gone: it was shut down, or it died with no folder "
                    "to restart from"
                ) from error
            self._resume()
        raise TimeoutError(f"the aggregator did not answer within {seconds:g} s")
