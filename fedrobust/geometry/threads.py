"""Our own threads over blocks of data, in place of the BLAS library's threads."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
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


@cache
def has_small_matrix_kernels() -> bool:
    """Whether the BLAS is an OpenBLAS with its AVX-512 kernels."""
    architectures = {library.get("architecture") for library in _blas().info()}
    return bool(architectures) and architectures <= {"SkylakeX", "Cooperlake", "SapphireRapids"}


class _SerialBlas:
    """BLAS limits are process-wide, so overlapping callers share one and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limit = ExitStack()
        self._holders = 0
        self._allowed = 1

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Hold BLAS to one thread, and yield the number that the caller had allowed it."""
        with self._lock:
            if self._holders == 0:
                self._allowed = min((lib.num_threads for lib in _blas().lib_controllers), default=1)
                self._limit.enter_context(_blas().limit(limits=1))
            self._holders += 1
        try:
            yield self._allowed
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limit.close()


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
        yield from _shared_map(quiet_work, tasks, min(allowed, most_threads, len(tasks)))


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

    with ThreadPoolExecutor(threads) as pool:
        try:
            for _ in range(threads - 1):
                pool.submit(assist)
            while outcomes:
                while not outcomes[0].done() and run_next(blocking=False):
                    pass
                yield outcomes.popleft().result()
                room.release()
        finally:
            waiting.clear()
            room.release(threads)
