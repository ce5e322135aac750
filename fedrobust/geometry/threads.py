"""Our own threads over blocks of data, in place of the BLAS library's threads."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_PATIENCE = 5  # seconds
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
    """BLAS limits are process-wide, and threadpoolctl lets only the thread that set one lift it."""

    def __init__(self) -> None:
        self._owner = threading.RLock()
        self._allowed: int | None = None

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Hold BLAS to one thread, and yield how many threads of our own may take their place."""
        # Callers take turns: one pass fills the cores, and a limit lifted midway would change bits.
        if not self._owner.acquire(timeout=_PATIENCE):
            yield 1  # The holder may be a user's solver that is waiting for us.
            return
        outer = self._allowed
        try:
            if outer is not None:
                yield outer
                return
            self._allowed = min((lib.num_threads for lib in _blas().lib_controllers), default=1)
            with _blas().limit(limits=1):
                yield self._allowed
        finally:
            self._allowed = outer
            self._owner.release()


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
