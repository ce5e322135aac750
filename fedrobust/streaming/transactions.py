"""Changes that happen whole or not at all, whatever interrupts them."""

import os
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


class Undo:
    """How to take a change back. Each step is noted before it is made, so it may not have been."""

    def __init__(self) -> None:
        self._steps: list[Callable[[], object]] = []

    def note(self, step: Callable[[], object]) -> None:
        self._steps.append(step)

    def put(self, mapping: dict[Any, Any], key: Any, value: Any) -> None:
        if key in mapping:
            self.note(partial(mapping.__setitem__, key, mapping[key]))
        else:
            self.note(partial(mapping.pop, key, None))
        mapping[key] = value

    def assign(self, owner: object, name: str, value: Any) -> None:
        self.note(partial(setattr, owner, name, getattr(owner, name)))
        setattr(owner, name, value)

    def keep(self) -> None:
        """Let the steps so far stand, even if the change now fails."""
        self._steps = []

    def roll_back(self) -> None:
        while self._steps:
            self._steps.pop()()


def atomically(change: Callable[[Undo], Outcome]) -> Outcome:
    """Return `change(undo)`. If anything is raised, Ctrl-C too, take its steps back first."""
    undo = Undo()
    try:
        return change(undo)
    except BaseException:
        undo.roll_back()
        raise


class Transactions:
    """Runs changes to one object `atomically`, one thread at a time.

    A forked process has no other threads, so there a change that one of them had begun is undone.
    """

    def __init__(self) -> None:
        self._running: tuple[int, Undo] | None = None
        self._latest: int | None = None  # Keeping its `Undo` would keep a whole round's updates.
        self._make_lock()
        _EVERYONES.add(self)

    def run(
        self,
        change: Callable[[Undo], Outcome],
        *,
        when: Callable[[], bool] | None = None,
        seconds: float | None = None,
    ) -> Outcome:
        """Make the change. First wait up to so many `seconds` for `when` to be true."""
        undo = Undo()
        try:
            with self._lock:
                if when is not None:
                    self._changed.wait_for(when, seconds)
                return self._run_locked(change, undo)
        except BaseException:
            with self._lock:  # Ctrl-C may have come just as the change was complete.
                if self._latest == id(undo):
                    undo.roll_back()
            raise

    def notify(self) -> None:
        """From within a change, have those who wait look again."""
        self._changed.notify_all()

    def _run_locked(self, change: Callable[[Undo], Outcome], undo: Undo) -> Outcome:
        outer = self._running
        try:
            self._running = threading.get_ident(), undo
            self._latest = id(undo)
            outcome = change(undo)
            self._running = outer
        except BaseException:
            undo.roll_back()
            self._running = outer
            raise
        return outcome

    def _make_lock(self) -> None:
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)

    def _recover_from_fork(self) -> None:
        if self._running is not None:
            thread, undo = self._running
            if thread == threading.get_ident():
                return
            undo.roll_back()
            self._running = None
        self._make_lock()


_EVERYONES = weakref.WeakSet[Transactions]()


def _recover_from_fork() -> None:
    for transactions in list(_EVERYONES):
        transactions._recover_from_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_recover_from_fork)
