"""Time and memory of calls that are to be compared within one run."""

import time
import tracemalloc
from collections.abc import Callable, Mapping

import numpy as np

_SETTLING = 0.2  # Seconds for the previous call's BLAS threads to stop spinning.


def median_seconds(calls: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Take turns, so that a slow spell of the machine falls on every call alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            time.sleep(_SETTLING)
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(seconds)) for name, seconds in times.items()}


def peak_bytes(call: Callable[[], object]) -> int:
    """Return the most that Python and NumPy allocate at once during the call."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
