"""n long vectors, read one block of columns at a time wherever they lie in memory."""

import threading
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg.blas import get_blas_funcs

from fedrobust.geometry.threads import ordered_map, serial_blas

Array: TypeAlias = NDArray[Any]
Outcome = TypeVar("Outcome")

SMALL = 2**17  # Up to this many values, float64 costs nothing and threads cost more than they save.
TILE_WIDTH = 51 * 16
_BLOCK_VALUES = 2**20
_LEAST_ADDED_WIDTH, _ADDED_WIDTH = 2**11, 2**16
_BLOCKS_PER_THREAD = 20  # Keeps the scratch space of all threads near a twentieth of the input.


class Vector(Protocol):
    """Anything flat that gives an array for a slice."""

    def __len__(self) -> int: ...
    def __getitem__(self, columns: slice, /) -> Array: ...


class Rows(ABC):
    """A read-only (size, dimension) matrix. No block crosses one of the column `edges`."""

    def __init__(self, size: int, edges: Sequence[int], dtype: DTypeLike) -> None:
        self.size = size
        self.edges = edges
        self.dimension = edges[-1]
        self.is_small = size * self.dimension <= SMALL
        is_narrow = np.dtype(dtype).itemsize <= 4 and np.dtype(dtype).kind not in "biu"
        self.dtype: np.dtype[Any] = np.dtype("f4" if is_narrow and not self.is_small else "f8")

    @abstractmethod
    def read(self, columns: slice, scratch: Array) -> Array:
        """Return the block in `dtype`: either `scratch`, filled, or a view not to be changed."""

    @abstractmethod
    def select(self, chosen: Array) -> "Rows":
        """Return the rows at these indices."""

    def spans(self) -> list[slice]:
        width = min(_BLOCK_VALUES // self.size, self.dimension // (2 * _BLOCKS_PER_THREAD))
        width = max(width, _BLOCK_VALUES // 2 // self.size, 64)
        # Rows that lie a power of two apart would evict each other from the cache.
        width = width // TILE_WIDTH * TILE_WIDTH or (-(-width // 16) | 1) * 16
        return self._spans_of(self.dimension if self.is_small else width)

    def _spans_of(self, width: int) -> list[slice]:
        return [
            slice(start, min(start + width, end))
            for begin, end in pairwise(self.edges)
            for start in range(begin, end, width)
        ]

    def map(
        self, work: Callable[[Array, slice, Array], Outcome], spans: list[slice] | None = None
    ) -> Iterator[Outcome]:
        """Yield `work(block, columns, scratch)` for each block. `block` may be `scratch` itself."""
        spans = self.spans() if spans is None else spans
        widths = [span.stop - span.start for span in spans]
        widest = max(widths)
        local = threading.local()

        def visit(columns: slice) -> Outcome:
            if not hasattr(local, "space"):
                local.space = _aligned(self.size * widest, self.dtype)
            scratch = local.space[: self.size * (columns.stop - columns.start)]
            scratch = scratch.reshape(self.size, -1)
            return work(self.read(columns, scratch), columns, scratch)

        is_brief = self.size * sum(widths) <= _BLOCK_VALUES
        threads = 1 if is_brief else max(2, sum(widths) // (widest * _BLOCKS_PER_THREAD))
        return ordered_map(visit, spans, threads)

    def visit(self, work: Callable[[Array, slice, Array], None]) -> None:
        for _ in self.map(work):
            pass

    def reduce_columns(self, reduce: Callable[[Array, Array], Array]) -> Array:
        """Return the vector whose pieces are `reduce(block, scratch)`."""
        vector = np.empty(self.dimension, self.dtype)
        self.visit(
            lambda block, columns, scratch: np.copyto(vector[columns], reduce(block, scratch))
        )
        return vector

    def weighted_sum(self, weights: Array) -> Array:
        return self.reduce_columns(lambda block, _: weights @ block)

    def stacked(self) -> "StackedRows":
        """Return the rows as one array, copying them unless they already are."""
        matrix = np.empty((self.size, self.dimension), self.dtype)
        self.visit(lambda block, columns, _: np.copyto(matrix[:, columns], block))
        return StackedRows(matrix)


class StackedRows(Rows):
    """The rows of a 2-D array, or those at `index`."""

    def __init__(self, matrix: Array, index: Array | None = None) -> None:
        super().__init__(
            len(matrix if index is None else index), [0, matrix.shape[1]], matrix.dtype
        )
        self._matrix = matrix
        self._index = index

    def read(self, columns: slice, scratch: Array) -> Array:
        block = self.take(slice(None), columns)
        if block.dtype == self.dtype:
            return block
        np.copyto(scratch, block, casting="unsafe")
        return scratch

    def weighted_sum(self, weights: Array) -> Array:
        """Read wide blocks where no copy is needed, since long runs stream from memory fastest."""
        is_plain = self._index is None and self._matrix.dtype == self.dtype == weights.dtype
        if not is_plain or self.dimension < 4 * _ADDED_WIDTH:
            return super().weighted_sum(weights)
        total, spans = np.empty(self.dimension, self.dtype), self._spans_of(_ADDED_WIDTH)

        def add(span: slice) -> Array:
            return np.asarray(np.matmul(weights, self._matrix[:, span], out=total[span]))

        deque(ordered_map(add, spans, len(spans)), maxlen=0)
        return total

    def take(self, rows: slice, columns: slice = slice(None)) -> Array:
        return self._matrix[rows if self._index is None else self._index[rows], columns]

    def select(self, chosen: Array) -> "StackedRows":
        return StackedRows(self._matrix, chosen if self._index is None else self._index[chosen])

    def stacked(self) -> "StackedRows":
        return self


class ListedRows(Rows):
    """Rows that each lie in several pieces: `rows[i][j]` is layer j of client i."""

    def __init__(self, rows: Sequence[Sequence[Vector]], dtype: DTypeLike) -> None:
        super().__init__(len(rows), [0, *accumulate(map(len, rows[0]))], dtype)
        self._rows = rows
        self._stored_dtype = dtype

    def read(self, columns: slice, scratch: Array) -> Array:
        piece, within = self._locate(columns)
        parts = [row[piece][within] for row in self._rows]
        np.concatenate(parts, out=scratch.reshape(-1), casting="unsafe")
        return scratch

    def weighted_sum(self, weights: Array) -> Array:
        """Add the rows up where they lie, which saves gathering them into blocks."""
        if self.dimension < _LEAST_ADDED_WIDTH * len(self.edges):
            return super().weighted_sum(weights)
        total = np.zeros(self.dimension, weights.dtype)
        add_scaled = get_blas_funcs("axpy", dtype=total.dtype)
        used = [(row, weight) for row, weight in zip(self._rows, weights, strict=True) if weight]
        with serial_blas():
            for span in self._spans_of(_ADDED_WIDTH):
                piece, within = self._locate(span)
                for row, weight in used:
                    add_scaled(row[piece][within], total[span], a=weight)
        return total.astype(self.dtype, copy=False)

    def _locate(self, columns: slice) -> tuple[int, slice]:
        piece = bisect_right(self.edges, columns.start) - 1
        return piece, slice(columns.start - self.edges[piece], columns.stop - self.edges[piece])

    def select(self, chosen: Array) -> "ListedRows":
        return ListedRows([self._rows[row] for row in chosen], self._stored_dtype)


class MixedRows(Rows):
    """`mixing @ rows` for a dense or sparse matrix, formed block by block on demand."""

    def __init__(self, rows: Rows, mixing: Any) -> None:
        super().__init__(mixing.shape[0], rows.edges, rows.dtype)
        self._rows = rows
        self._mixing = mixing
        self._cast_mixing = mixing.astype(rows.dtype)

    def spans(self) -> list[slice]:
        return self._rows.spans()

    def read(self, columns: slice, scratch: Array) -> Array:
        source = np.empty((self._rows.size, scratch.shape[1]), self._rows.dtype)
        # Rounding can carry an average of the largest finite values over to infinity.
        largest = np.finfo(self._rows.dtype).max
        mixed = self._cast_mixing @ self._rows.read(columns, source)
        np.clip(mixed, -largest, largest, out=scratch)
        return scratch

    def select(self, chosen: Array) -> "MixedRows":
        return MixedRows(self._rows, self._mixing[chosen])


def _aligned(size: int, dtype: np.dtype[Any]) -> Array:
    """Return an empty array that starts on a cache line, where vector loads are fastest."""
    space = np.empty(size + 64 // dtype.itemsize, dtype)
    return space[-space.ctypes.data % 64 // dtype.itemsize :][:size]
