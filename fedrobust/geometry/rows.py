"""n long vectors, read one block of columns at a time wherever they lie in memory."""

import math
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fedrobust.geometry import kernel
from fedrobust.geometry.kernel import Runs
from fedrobust.geometry.threads import ordered_map

Array: TypeAlias = NDArray[Any]
Outcome = TypeVar("Outcome")

SMALL = 2**17  # Up to this many values, float64 costs nothing and threads cost more than they save.
_BLOCK_VALUES = 2**20
_PIECES = 24  # that the threads share, if the rows are long
_LEAST_PIECE_WIDTH = 2**14
_MOST_FLOAT32_TERMS = 1024
LEAST_ADDED_DIMENSION = 2**15
_ADDED_WIDTH = 2**18
_BLOCKS_PER_THREAD = 20  # Keeps the scratch space of all threads near a twentieth of the input.


class Rows(ABC):
    """A read-only (size, dimension) matrix. No block crosses one of the column `edges`."""

    most_threads = sys.maxsize

    def __init__(self, size: int, edges: Sequence[int], dtype: np.dtype[Any]) -> None:
        self.size = size
        self.edges = edges
        self.dimension = edges[-1]
        self.is_small = size * self.dimension <= SMALL
        is_narrow = dtype.itemsize <= 4 and dtype.kind not in "biu"
        self.dtype: np.dtype[Any] = np.dtype("f4" if is_narrow and not self.is_small else "f8")

    @abstractmethod
    def read(self, columns: slice, scratch: Array) -> Array:
        """Return the block in `dtype`: either `scratch`, filled, or a view not to be changed."""

    @abstractmethod
    def select(self, chosen: Array) -> "Rows":
        """Return the rows at these indices."""

    def products(self, spans: Sequence[slice], origin: int | None) -> Array | None:
        """Return the inner products within `spans`, about one row or about 0.

        Return None unless these rows have a faster way to them than BLAS.
        """
        return self._compiled_products(spans, origin) if self.suits_kernel else None

    def prefetched(self, spans: Sequence[slice]) -> "Rows":
        """Return these rows, ready for the blocks of a few short `spans` to be read."""
        return self

    def block(self, columns: slice) -> Array:
        """Return a block that is not to be changed."""
        return self.read(columns, np.empty((self.size, columns.stop - columns.start), self.dtype))

    def whole(self) -> Array:
        """Return small rows as one block, which is not to be changed."""
        if len(self.edges) == 2:
            return self.block(slice(0, self.dimension))
        return np.hstack([self.block(columns) for columns in self.spans()])

    @property
    def suits_kernel(self) -> bool:
        return self.dtype == np.float32 and self.size <= kernel.MOST_ROWS and kernel.is_available()

    def addressed(
        self, work: Callable[[Runs, slice], Outcome], spans: Sequence[slice]
    ) -> Iterator[Outcome]:
        """Yield `work(runs, columns)` for pieces of the spans, as the kernel reads them."""
        # A thread that waits for the GIL after a short piece often loses its core.
        width = _whole_chunks(max(self.dimension // _PIECES, _LEAST_PIECE_WIDTH))
        pieces = [piece for span in spans for piece in _cut(span, width)]
        is_brief = self.size * sum(span.stop - span.start for span in spans) <= _BLOCK_VALUES
        threads = 1 if is_brief else self.most_threads
        return ordered_map(lambda piece: work(self._runs_of(piece), piece), pieces, threads)

    def _runs_of(self, piece: slice) -> Runs:
        """Yield the columns where they lie, or else as copies of a few at a time."""
        addresses = self._addresses(piece)
        if addresses is not None:
            yield addresses, piece
            return
        for columns in _cut(piece, _whole_chunks(_BLOCK_VALUES // 2 // self.size)):
            block = np.ascontiguousarray(self.block(columns))
            starts = block.ctypes.data + block.strides[0] * np.arange(self.size)
            yield kernel.Addresses(starts), columns

    def _addresses(self, columns: slice) -> kernel.Addresses | None:
        """Return where each row's columns start, if the kernel can read them there."""
        return None

    def _compiled_products(self, spans: Sequence[slice], origin: int | None) -> Array:
        is_centred = origin is not None
        order = np.argsort(np.arange(self.size) == origin, kind="stable")  # The origin goes last.
        others = order[: self.size - is_centred]

        def multiply(runs: Runs, _piece: slice) -> Array:
            ordered = ((at._replace(starts=at.starts[order]), columns) for at, columns in runs)
            return kernel.products(ordered, len(others), is_centred=is_centred)

        upper = np.zeros((len(others), len(others)))
        with np.errstate(all="ignore"):
            for part in self.addressed(multiply, spans):
                upper += part
        total = np.zeros((self.size, self.size))
        total[np.ix_(others, others)] = np.where(np.tri(len(others), dtype=bool), upper.T, upper)
        if is_centred and not np.isfinite(upper.diagonal()).any():
            total[origin, origin] = np.nan  # Nothing shows that the origin itself is finite.
        return total

    def spans(self, least: int = 0) -> list[slice]:
        """Cut the columns into blocks that suit the cache, or are about `least` wide."""
        if self.is_small:
            return self.spans_of(self.dimension)
        width = min(_BLOCK_VALUES // self.size, self.dimension // (2 * _BLOCKS_PER_THREAD))
        width = max(width, _BLOCK_VALUES // 2 // self.size, min(least, self.dimension // 8), 64)
        # Rows that lie a power of two apart would evict each other from the cache.
        return self.spans_of((-(-width // 16) | 1) * 16)

    def spans_of(self, width: int) -> list[slice]:
        return [span for pair in pairwise(self.edges) for span in _cut(slice(*pair), width)]

    def map(
        self, work: Callable[[Array, slice, Array], Outcome], spans: list[slice] | None = None
    ) -> Iterator[Outcome]:
        """Yield `work(block, columns, scratch)` for each block. `block` may be `scratch` itself."""
        spans = self.spans() if spans is None else spans
        widths = [span.stop - span.start for span in spans]
        widest = max(widths)
        space = scratch_space(self.size * widest, self.dtype)

        def visit(columns: slice) -> Outcome:
            scratch = space(self.size, columns.stop - columns.start)
            return work(self.read(columns, scratch), columns, scratch)

        is_brief = self.size * sum(widths) <= _BLOCK_VALUES
        threads = 1 if is_brief else max(2, sum(widths) // (widest * _BLOCKS_PER_THREAD))
        return ordered_map(visit, spans, min(threads, self.most_threads))

    def visit(self, work: Callable[[Array, slice, Array], None]) -> None:
        for _ in self.map(work):
            pass

    def mean(self, weights: Array) -> Array:
        """Return the sum under weights that add up to 1 at most."""
        is_short = self.size <= _MOST_FLOAT32_TERMS
        return self._weighted_sum(weights.astype(self.dtype if is_short else float))

    def compiled_mean(
        self, weights: Array, dtype: np.dtype[Any], out: Array | None = None
    ) -> Array | None:
        """Return that sum rounded to `dtype`, and within its range, if the kernel can form it."""
        if not (self.suits_kernel and weights.any()) or kernel.format_of(dtype) is None:
            return None
        weighty = self.select(np.flatnonzero(weights))
        if not weighty.suits_kernel:  # Very few may be small enough for float64.
            return None
        factors = weights[weights != 0].astype(np.float32)
        total = np.empty(self.dimension, dtype) if out is None else out

        def add(runs: Runs, _piece: slice) -> None:
            for addresses, columns in runs:
                kernel.weighted_sum(addresses, factors, total[columns])

        for _ in weighty.addressed(add, weighty.spans_of(self.dimension)):
            pass
        return total

    def _weighted_sum(self, weights: Array) -> Array:
        if self.is_small:
            with np.errstate(all="ignore"):
                return np.asarray(weights @ self.whole(), self.dtype)
        total = np.empty(self.dimension, self.dtype)
        self.visit(lambda block, columns, _: np.copyto(total[columns], weights @ block))
        return total

    def _added_up(self, add: Callable[[slice, Array], object], dtype: DTypeLike) -> Array:
        """Have `add(columns, total)` fill wide spans, since long runs stream fastest."""
        total = np.zeros(self.dimension, dtype)
        parts = 2 * math.ceil(self.dimension / _ADDED_WIDTH / 2)
        spans = self.spans_of(math.ceil(self.dimension / parts))
        for _ in ordered_map(
            lambda columns: add(columns, total[columns]), spans, self.most_threads
        ):
            pass
        return total.astype(self.dtype, copy=False)

    def stacked(self) -> "StackedRows":
        """Return the rows as one array, copying them unless they already are."""
        return StackedRows(self.copied())

    def copied(self) -> Array:
        matrix = np.empty((self.size, self.dimension), self.dtype)
        self.visit(lambda block, columns, _: np.copyto(matrix[:, columns], block))
        return matrix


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

    def _weighted_sum(self, weights: Array) -> Array:
        is_short = self.is_small or self.dimension < LEAST_ADDED_DIMENSION
        if is_short or self._matrix.dtype != weights.dtype:
            return super()._weighted_sum(weights)
        index = np.arange(self.size) if self._index is None else self._index
        runs = _neighbours(index[weights != 0], weights[weights != 0])
        if self._index is None and 4 * len(runs) > self.size:
            runs = [(slice(None), weights)]

        def add(columns: slice, total: Array) -> None:
            for rows, shares in runs:
                total += _combination(shares, self._matrix[rows, columns])

        return self._added_up(add, weights.dtype)

    def _addresses(self, columns: slice) -> kernel.Addresses | None:
        format = kernel.format_of(self._matrix.dtype)
        if format is None or self._matrix.strides[1] != self._matrix.itemsize:
            return None
        index = np.arange(self.size) if self._index is None else self._index.astype(np.int64)
        starts = self._matrix[:, columns].ctypes.data + self._matrix.strides[0] * index
        return kernel.Addresses(starts, format)

    def take(self, rows: slice, columns: slice = slice(None)) -> Array:
        return self._matrix[rows if self._index is None else self._index[rows], columns]

    def select(self, chosen: Array) -> "StackedRows":
        index = chosen if self._index is None else self._index[chosen]
        if (np.diff(index) == 1).all():
            return StackedRows(self._matrix[index[0] : index[-1] + 1])
        return StackedRows(self._matrix, index)

    def stacked(self) -> "StackedRows":
        return self


def _whole_chunks(width: int) -> int:
    return max(width // kernel.CHUNK, 1) * kernel.CHUNK


def _cut(span: slice, width: int) -> list[slice]:
    starts = range(span.start, span.stop, width)
    return [slice(start, min(start + width, span.stop)) for start in starts]


def _neighbours(index: Array, weights: Array) -> list[tuple[slice, Array]]:
    """Group rows that follow each other, which one BLAS call can read in place."""
    edges = [0, *(np.flatnonzero(np.diff(index) != 1) + 1), len(index)] if len(index) else []
    return [(slice(index[a], index[b - 1] + 1), weights[a:b]) for a, b in pairwise(edges)]


def _combination(shares: Array, block: Array) -> Array:
    # NumPy takes a slow route for a product with a single row.
    return np.asarray(shares[0] * block[0] if len(shares) == 1 else shares @ block)


def scratch_space(size: int, dtype: np.dtype[Any]) -> Callable[[int, int], Array]:
    """Return a function that gives each thread its own matrix, of up to `size` values, to reuse."""
    spaces: dict[int, Array] = {}

    def space(height: int, width: int) -> Array:
        thread = threading.get_ident()
        if thread not in spaces:
            spaces[thread] = _aligned(size, dtype)
        return spaces[thread][: height * width].reshape(height, width)

    return space


def _aligned(size: int, dtype: np.dtype[Any]) -> Array:
    """Return an empty array that starts on a cache line, where vector loads are fastest."""
    if size <= SMALL:
        return np.empty(size, dtype)
    space = np.empty(size + 64 // dtype.itemsize, dtype)
    return space[-space.ctypes.data % 64 // dtype.itemsize :][:size]
