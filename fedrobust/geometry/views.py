"""Rows that are formed from other rows, block by block."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from fedrobust.geometry.rows import Array, Rows


class MixedRows(Rows):
    """`mixing @ rows` for a dense or sparse matrix, formed block by block on demand."""

    def __init__(self, rows: Rows, mixing: Any) -> None:
        super().__init__(mixing.shape[0], rows.edges, rows.dtype)
        self._rows = rows
        self.most_threads = rows.most_threads
        self._mixing = mixing
        self._cast_mixing = mixing.astype(rows.dtype)
        # Rounding can carry an average of the largest finite values over to infinity.
        self._largest = np.finfo(rows.dtype).max

    def spans(self, least: int = 0) -> list[slice]:
        return self._rows.spans(least)

    def read(self, columns: slice, scratch: Array) -> Array:
        source = np.empty((self._rows.size, scratch.shape[1]), self._rows.dtype)
        mixed = self._cast_mixing @ self._rows.read(columns, source)
        np.clip(mixed, -self._largest, self._largest, out=scratch)
        return scratch

    def _weighted_sum(self, weights: Array) -> Array:
        total = self._rows.mean(weights.astype(float) @ self._mixing)
        return total.clip(-self._largest, self._largest, out=total)

    def select(self, chosen: Array) -> "MixedRows":
        mixing = self._mixing[chosen]
        used = np.flatnonzero(abs(mixing).sum(axis=0))
        if 0 < len(used) < self._rows.size:
            return MixedRows(self._rows.select(used), mixing[:, used])
        return MixedRows(self._rows, mixing)


class ColumnRows(Rows):
    """Some `spans` of the columns of other rows, side by side."""

    def __init__(self, rows: Rows, spans: Sequence[slice]) -> None:
        super().__init__(rows.size, [0, *accumulate(s.stop - s.start for s in spans)], rows.dtype)
        self.dtype = rows.dtype
        self.is_small = rows.is_small
        self.most_threads = rows.most_threads
        self._rows = rows
        self._spans = spans

    def read(self, columns: slice, scratch: Array) -> Array:
        return self._rows.read(self._source(columns), scratch)

    def products(self, spans: Sequence[slice], origin: int | None) -> Array | None:
        return self._rows.products([self._source(span) for span in spans], origin)

    def prefetched(self, spans: Sequence[slice]) -> Rows:
        rows = self._rows.prefetched([self._source(span) for span in spans])
        return self if rows is self._rows else ColumnRows(rows, self._spans)

    def columns_of(self, row: Any) -> Any:
        """Return these columns of a row that is as wide as the other rows."""
        if isinstance(row, FirstRow):
            return FirstRow(ColumnRows(row.rows, self._spans))
        return np.concatenate([row[span] for span in self._spans])

    def _source(self, columns: slice) -> slice:
        span = bisect_right(self.edges, columns.start) - 1
        shift = self._spans[span].start - self.edges[span]
        return slice(columns.start + shift, columns.stop + shift)

    def select(self, chosen: Array) -> "ColumnRows":
        return ColumnRows(self._rows.select(chosen), self._spans)


class FirstRow:
    """Stands in for a flat array that is only read by slices, so that none need be made."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def __getitem__(self, columns: slice) -> Array:
        return np.asarray(self.rows.block(columns)[0])


class ShiftedRows(Rows):
    """Other rows less an `origin`: the changes that whole models make to the global one."""

    def __init__(self, rows: Rows, origin: Array) -> None:
        super().__init__(rows.size, rows.edges, rows.dtype)
        self.dtype = rows.dtype
        self.is_small = rows.is_small
        self.most_threads = rows.most_threads
        self._rows = rows
        self._origin = origin

    def read(self, columns: slice, scratch: Array) -> Array:
        np.subtract(self._rows.read(columns, scratch), self._origin[columns], out=scratch)
        largest = np.finfo(self.dtype).max
        return scratch.clip(-largest, largest, out=scratch)

    def select(self, chosen: Array) -> "ShiftedRows":
        return ShiftedRows(self._rows.select(chosen), self._origin)
