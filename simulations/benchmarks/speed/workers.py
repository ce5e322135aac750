"""Timing calls in processes of their own, which can run out of time or memory harmlessly.

It needs Linux: the processes share the input by forking, and read their memory from /proc.
"""

import atexit
import ctypes
import multiprocessing
import os
import resource
import signal
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

_LEAST_SAMPLE = 0.03  # seconds
_MEMORY_SHARE = 0.75


@dataclass
class Timing:
    """A call that did not finish has a `failure`, and after a timeout its limit as the sample."""

    samples: list[float] = field(default_factory=list)
    peak: int | None = None
    error: float | None = None
    failure: str | None = None

    @property
    def seconds(self) -> float:
        return statistics.median(self.samples[1:] or self.samples)

    def over(self, other: "Timing") -> float:
        """Return the median ratio of the times that were taken in the same turn."""
        ratios = [a / b for a, b in zip(self.samples[1:], other.samples[1:], strict=False)]
        return statistics.median(ratios) if len(ratios) > 2 else self.seconds / other.seconds


class Worker:
    """Makes its first call at once, which warms it up and gives the peak memory and the error."""

    def __init__(
        self, call: Callable[[], Any], error: Callable[[Any], float] | None, limit: float
    ) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(call, error, theirs), daemon=True)
        self._process.start()
        theirs.close()
        atexit.register(self.stop)  # A stopped process would outlive an interrupted run.
        try:
            is_done = self._pipe.poll(limit)
            self.timing = self._pipe.recv() if is_done else Timing([limit], failure="timeout")
        except EOFError:
            self.timing = Timing(failure="crashed")
        if self.timing.failure:
            self.stop()
        else:
            self._signal(signal.SIGSTOP)

    def repeat(self, budget: float) -> None:
        if not self.timing.failure and sum(self.timing.samples) < budget:
            self._signal(signal.SIGCONT)
            self._pipe.send(None)
            self.timing.samples.append(self._pipe.recv())
            self._signal(signal.SIGSTOP)  # Its idle threads would spin through the next turn.

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def _signal(self, number: int) -> None:
        assert self._process.pid
        os.kill(self._process.pid, number)


def take_turns(workers: Iterable[Worker], turns: int, seconds_each: float) -> None:
    """Repeat the calls in turn, so that a slow spell of the machine falls on all alike."""
    workers = list(workers)
    try:
        for worker in workers * turns:
            worker.repeat(seconds_each)
    finally:
        for worker in workers:
            worker.stop()


def release_memory() -> None:
    ctypes.CDLL(None).malloc_trim(0)


def _serve(call: Callable[[], Any], error: Callable[[Any], float] | None, pipe: Any) -> None:
    release_memory()  # Free pages of the parent's could be used without showing in the peak.
    Path("/proc/self/clear_refs").write_text("5")  # The peak so far is the parent's.
    before = _sizes("/proc/self/status")
    room = int(_MEMORY_SHARE * _sizes("/proc/meminfo")["MemAvailable"])
    resource.setrlimit(resource.RLIMIT_DATA, (before["VmData"] + room,) * 2)
    start = time.perf_counter()
    try:
        value = call()
    except (MemoryError, RuntimeError) as problem:  # PyTorch's allocator raises the latter.
        is_memory = isinstance(problem, MemoryError) or "allocate" in str(problem)
        pipe.send(Timing(failure="out of memory" if is_memory else str(problem)))
        return
    seconds, after = time.perf_counter() - start, _sizes("/proc/self/status")
    peak = after["VmHWM"] - before["VmRSS"] - (after["RssFile"] - before["RssFile"])
    pipe.send(Timing([seconds], max(peak, 0), error(value) if error else None))
    del value
    while pipe.recv() is None:
        calls, start = 0, time.perf_counter()
        while (seconds := time.perf_counter() - start) < _LEAST_SAMPLE:
            call()
            calls += 1
        pipe.send(seconds / calls)


def _sizes(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) * 1024 for row in rows if row[-1] == "kB"}
