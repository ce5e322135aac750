"""Rows that lie in separate arrays, such as the layers of each client's model."""

import sys
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from fedrobust.geometry import kernel
from fedrobust.geometry.rows import LEAST_ADDED_DIMENSION, Array, Rows

_LEAST_ADDED_WIDTH = 2**11
_LEAST_COPIED_WIDTH = 2**15  # on average; with shorter pieces, calling the kernel costs too much


class Vector(Protocol):
    """Anything flat that gives an array for a slice."""

    def __len__(self) -> int: ...
    def __getitem__(self, columns: slice, /) -> Array: ...


class ListedRows(Rows):
    """Rows that each lie in several pieces: `rows[i][j]` is layer j of client i."""

    def __init__(
        self, rows: Sequence[Sequence[Vector]], dtype: DTypeLike, most_threads: int = sys.maxsize
    ) -> None:
        super().__init__(len(rows), [0, *accumulate(map(len, rows[0]))], np.dtype(dtype))
        self._rows = rows
        self._stored_dtype = dtype
        self._starts: dict[int, kernel.Addresses | None] = {}
        self.most_threads = most_threads

    def read(self, columns: slice, scratch: Array) -> Array:
        piece, within = self._locate(columns)
        parts = [row[piece][within] for row in self._rows]
        np.concatenate(parts, out=scratch.reshape(-1), casting="unsafe")
        return scratch

    def _weighted_sum(self, weights: Array) -> Array:
        """Add the rows up where they lie, which saves gathering them into blocks."""
        if self.dimension < LEAST_ADDED_DIMENSION:
            return super()._weighted_sum(weights)
        compiled = self.compiled_mean(weights, self.dtype)
        if compiled is not None:
            return compiled
        used = [(row, weight) for row, weight in zip(self._rows, weights, strict=True) if weight]

        def add(columns: slice, total: Array) -> None:
            if len(total) < _LEAST_ADDED_WIDTH:
                total += weights @ self.block(columns)
                return
            (piece, within), term = self._locate(columns), np.empty_like(total)
            for row, weight in used:
                total += np.multiply(row[piece][within], weight, out=term, dtype=term.dtype)

        return self._added_up(add, weights.dtype)

    def _addresses(self, columns: slice) -> kernel.Addresses | None:
        piece, within = self._locate(columns)
        if piece not in self._starts:
            self._starts[piece] = _starts([row[piece] for row in self._rows])
        found = self._starts[piece]
        if found is None:
            return None
        itemsize = 2 if found.format else 4
        return kernel.Addresses(found.starts + itemsize * within.start, found.format)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_starts": {}}  # A copy's rows lie elsewhere.

    def _locate(self, columns: slice) -> tuple[int, slice]:
        piece = bisect_right(self.edges, columns.start) - 1
        return piece, slice(columns.start - self.edges[piece], columns.stop - self.edges[piece])

    def select(self, chosen: Array) -> "ListedRows":
        return ListedRows(
            [self._rows[row] for row in chosen], self._stored_dtype, self.most_threads
        )


def copy_finite(pieces: Sequence[Vector], out: Array) -> bool:
    """Join the pieces in `out`, and return whether all of its values are finite."""
    is_wide = len(out) >= _LEAST_COPIED_WIDTH * len(pieces)
    if not (is_wide and out.dtype == np.float32 and kernel.is_available()):
        np.concatenate([piece[:] for piece in pieces], out=out, casting="unsafe")
        return bool(np.isfinite(out).all())
    is_finite = True
    start = 0
    for piece in pieces:
        values = piece[:]
        target = out[start : start + len(values)]
        source = _starts([values])
        if source is None:
            np.copyto(target, values, casting="unsafe")
            is_finite &= bool(np.isfinite(target).all())
        else:
            is_finite &= kernel.copy_finite(source, target)
        start += len(values)
    return is_finite


def _starts(parts: list[Any]) -> kernel.Addresses | None:
    """Return where the parts start, if all are contiguous arrays of a dtype that it reads."""
    if any(type(part) is not np.ndarray for part in parts):
        return None
    dtype = parts[0].dtype
    format = kernel.format_of(dtype)
    is_plain = all(part.dtype == dtype and part.strides == (dtype.itemsize,) for part in parts)
    if format is None or not is_plain:
        return None
    return kernel.Addresses(np.array([part.ctypes.data for part in parts], np.int64), format)
