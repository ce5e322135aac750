"""Our own threads over blocks of data, in place of the BLAS library's threads."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_BACKLOG = 4  # Outcomes per thread that may wait in memory for their turn.


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _other_limits() -> Iterator[int]:
    """Yield the limits that BLAS may not report: it loaded before they were set, or is unseen."""
    # Ray sets the first to each task's share of the CPUs. The second is for Apple's Accelerate.
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        stated = os.environ.get(name, "")
        if stated.isdecimal() and int(stated):
            yield int(stated)
    yield len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    torch_threads = getattr(sys.modules.get("torch"), "get_num_threads", None)
    if torch_threads:
        yield torch_threads()


def _set_threads(library: Any, threads: int) -> None:
    # Since 3.8, threadpoolctl lets only one thread set a shared limit, until that is cleared.
    clear = getattr(library, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    library.set_num_threads(threads)
    clear(force=True)


class _SerialBlas:
    """A thread pool's limit is process-wide, so the first caller sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._callers: set[int] = set()
        self._pooled: dict[Any, int] = {}  # the limits to put back, by library
        self._allowed = 1
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._forget_other_threads,
            )

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Hold BLAS to one thread, and yield how many threads of our own may take their place."""
        caller = threading.get_ident()
        if caller in self._callers:
            yield self._share
            return
        own: dict[Any, int] = {}
        try:
            yield self._enter(caller, own)
        finally:
            self._callers.discard(caller)
            self._restore(own)

    @property
    def _share(self) -> int:
        return max(self._allowed // len(self._callers), 1)

    def _enter(self, caller: int, own: dict[Any, int]) -> int:
        with self._lock:
            found = {library: library.num_threads for library in _blas().lib_controllers}
            if not self._callers:
                self._allowed = min([*(found | self._pooled).values(), *_other_limits()])
            self._callers.add(caller)
            for library, threads in found.items():
                if threads > 1:
                    is_pooled = getattr(library, "threading_layer", None) == "pthreads"
                    (self._pooled if is_pooled else own)[library] = threads
                    _set_threads(library, 1)
            return self._share

    def _restore(self, own: dict[Any, int]) -> None:
        with self._lock:
            is_last = not self._callers
            for library, threads in (own | self._pooled if is_last else own).items():
                _set_threads(library, threads)
            if is_last:
                self._pooled = {}

    def _forget_other_threads(self) -> None:
        """A forked process has none. Its next call puts back the limits that they had set."""
        self._lock = threading.RLock()
        self._callers &= {threading.get_ident()}


serial_blas = _SerialBlas()


def ordered_map(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], most_threads: int
) -> Iterator[Outcome]:
    """Yield `work(task)` in task order, so that sums do not depend on the thread count.

    Hostile values overflow by design. Callers inspect the results, so NumPy stays silent.
    """

    def quiet_work(task: Task) -> Outcome:
        with np.errstate(all="ignore"):
            return work(task)

    if min(most_threads, len(tasks)) <= 1:
        yield from map(quiet_work, tasks)
        return
    with serial_blas() as allowed:
        threads = min(allowed, most_threads, len(tasks))
        yield from (
            _shared_map(quiet_work, tasks, threads) if threads > 1 else map(quiet_work, tasks)
        )


def _shared_map(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], threads: int
) -> Iterator[Outcome]:
    """The caller works beside its helpers. Threads that sleep between tasks end up on one core."""
    outcomes = deque(Future[Outcome]() for _ in tasks)
    waiting = deque(zip(tasks, outcomes, strict=True))
    room = threading.Semaphore(_BACKLOG * threads)

    def run_next(*, blocking: bool) -> bool:
        if not room.acquire(blocking):
            return False
        try:
            task, outcome = waiting.popleft()
        except IndexError:
            return False
        try:
            outcome.set_result(work(task))
        except Exception as error:
            outcome.set_exception(error)
        return True

    def assist() -> None:
        while run_next(blocking=True):
            pass

    # An uncaught Ctrl-C keeps this generator alive, and the process must be able to end even so.
    helpers = [threading.Thread(target=assist, daemon=True) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        while outcomes:
            while not outcomes[0].done() and run_next(blocking=False):
                pass
            yield outcomes.popleft().result()
            room.release()
    finally:
        waiting.clear()
        room.release(threads)
        for helper in helpers:
            if helper.is_alive() and not sys.is_finalizing():
                helper.join()
