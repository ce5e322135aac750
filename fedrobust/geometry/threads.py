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


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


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
    quiet_work = np.errstate(all="ignore")(work)
    if min(most_threads, len(tasks)) <= 1:
        yield from map(quiet_work, tasks)
        return
    with serial_blas() as allowed:
        threads = min(allowed, most_threads)
        with ThreadPoolExecutor(threads) as pool:
            running: deque[Future[Outcome]] = deque()
            for task in tasks:
                running.append(pool.submit(quiet_work, task))
                if len(running) > 4 * threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
