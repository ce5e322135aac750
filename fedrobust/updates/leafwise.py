"""A mean that is formed leaf by leaf, each in its own dtype.

A flat row in float32 would take twice the memory of a model that is mostly in half precision.
"""

from bisect import bisect_right

import numpy as np

from fedrobust.geometry import Array, Rows
from fedrobust.geometry.views import ColumnRows
from fedrobust.updates.layout import Layout
from fedrobust.updates.leaves import cast_to

_PIECE = 2**20  # values


class LeafwiseMean:
    """It can be read and set as a flat row, by slices that lie within one leaf."""

    def __init__(self, rows: Rows, weights: Array, layout: Layout) -> None:
        self._edges = layout.edges
        self._leaves = [np.empty(leaf.width, leaf.dtype) for leaf in layout.continuous.values()]
        for span in layout.columns.values():
            for start in range(span.start, span.stop, _PIECE):
                columns = slice(start, min(start + _PIECE, span.stop))
                self[columns] = ColumnRows(rows, [columns]).mean(weights)

    @staticmethod
    def saves_memory(layout: Layout) -> bool:
        size = sum(leaf.width * leaf.dtype.itemsize for leaf in layout.continuous.values())
        return layout.dimension * layout.dtype.itemsize - size > 8 * _PIECE

    def __getitem__(self, columns: slice) -> Array:
        if columns.start == columns.stop:
            return np.zeros(0)
        leaf = bisect_right(self._edges, columns.start) - 1
        start = self._edges[leaf]
        return self._leaves[leaf][columns.start - start : columns.stop - start]

    def __setitem__(self, columns: slice, values: Array) -> None:
        own = self[columns]
        own[:] = values if values.dtype == own.dtype else cast_to(values, own.dtype)
