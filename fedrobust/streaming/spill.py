"""Rows on disk, for rounds that would not fit in memory."""

import os
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.geometry import Array


class SpillError(OSError):
    """The disk refused a row that had to go there."""


@dataclass(frozen=True)
class Spilling:
    """A round moves to `folder` once it holds `resident` rows. None is the temporary folder."""

    resident: int
    is_required: bool  # Otherwise, rows that the disk refuses stay in memory.
    folder: str | None = None


class Spill:
    """A file with no name, of rows of one size. The system frees it when the last row is dropped,
    or when the process ends in any way.
    """

    forks = 0

    def __init__(self, folder: str | None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._forks_before = Spill.forks
        self._end = 0
        self.vacant: list[int] = []

    @property
    def is_shared(self) -> bool:
        """Whether a forked process has the file too. Neither may write to it then."""
        return self._forks_before < Spill.forks

    def store(self, row: Array) -> "SpilledRow":
        unwritten = np.ascontiguousarray(row).data.cast("B")
        with self._lock:
            start = self._file.seek(self.vacant.pop() if self.vacant else self._end)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            self._end = max(self._end, start + row.nbytes)
        return SpilledRow(self, start, len(row), row.dtype)

    def read(self, start: int, values: Array) -> Array:
        unread = values.data.cast("B")
        while unread:
            count = self._read_at(start, unread)
            if not count:
                raise OSError("the file of spilled updates has been cut short")
            start += count
            unread = unread[count:]
        return values

    def _read_at(self, start: int, space: memoryview) -> int:
        if hasattr(os, "preadv"):  # Forked processes share the file's position.
            return os.preadv(self._file.fileno(), [space], start)
        with self._lock:
            self._file.seek(start)
            return self._file.readinto(space)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: setattr(Spill, "forks", Spill.forks + 1))


@dataclass(frozen=True, eq=False)
class SpilledRow:
    """Gives a fresh array for a slice. It never changes, so copies of a round can share it."""

    spill: Spill
    start: int
    size: int
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, columns: slice) -> Array:
        first, stop, _ = columns.indices(self.size)
        values = np.empty(stop - first, self.dtype)
        return self.spill.read(self.start + first * values.itemsize, values)

    def __deepcopy__(self, _memo: object) -> "SpilledRow":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (self[:],)

    def __del__(self) -> None:
        self.spill.vacant.append(self.start)
