"""Distances between rows that arrive one by one, so that little is left to do after the last."""

from bisect import bisect_right
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fedrobust.geometry import kernel
from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.listed import ListedRows, Vector
from fedrobust.geometry.rows import SMALL, Array

_LEAST_LEAF_WIDTH = 20 * kernel.MOST_ROWS  # on average; it keeps their matrices to 5% of the rows
_FARTHEST = 4096.0  # radii


def is_worth_running(edges: Sequence[int], dtype: np.dtype[np.generic]) -> bool:
    is_wide = edges[-1] >= max(_LEAST_LEAF_WIDTH * (len(edges) - 1), SMALL + 1)
    return is_wide and dtype == np.float32 and kernel.is_available()


@dataclass(frozen=True)
class RunningDistances:
    """Each leaf's squared distances, as (leaves, rows so far, fresh rows) panels.

    Unlike inner products they need no centre, which nobody knows until all rows are there.
    """

    edges: Sequence[int]
    order: tuple[Hashable, ...] = ()
    panels: tuple[Array, ...] = ()

    def extended(self, rows: Mapping[Any, Vector], most_threads: int) -> "RunningDistances":
        known = set(self.order)
        order = (*self.order, *(key for key in rows if key not in known))
        panels = [*self.panels]
        for first in range(len(known), len(order), kernel.PANEL):
            vectors = [[rows[key]] for key in order[: first + kernel.PANEL]]
            so_far = ListedRows(vectors, np.float32, most_threads)
            panels.append(self._panel(so_far, so_far.size - first))
        return RunningDistances(self.edges, order, tuple(panels))

    def measured(self, rows: Mapping[Any, Vector], most_threads: int) -> "MeasuredRows":
        """Return the rows in their own order, with all of their distances."""
        whole = self.extended(rows, most_threads)
        place = {key: index for index, key in enumerate(whole.order)}
        return MeasuredRows(list(rows.values()), most_threads, whole, [place[key] for key in rows])

    def within(self, leaves: Array) -> Array:
        """Return the squared distances over the leaves that a mask picks."""
        matrix = np.zeros((len(self.order),) * 2)
        for panel in self.panels:
            size, fresh = panel.shape[1:]
            matrix[:size, size - fresh : size] = part = sum(panel[leaves])
            matrix[size - fresh : size, :size] = np.transpose(part)
        return matrix

    def _panel(self, rows: ListedRows, fresh: int) -> Array:
        def measure(runs: kernel.Runs, piece: slice) -> tuple[int, Array]:
            return piece.start, kernel.distances(runs, rows.size, fresh)

        panel = np.zeros((len(self.edges) - 1, rows.size, fresh))
        for start, part in rows.addressed(measure, [slice(*pair) for pair in pairwise(self.edges)]):
            panel[bisect_right(self.edges, start) - 1] += part
        return panel


class MeasuredRows(ListedRows):
    """Rows whose inner products follow from known distances."""

    def __init__(
        self, rows: list[Vector], most_threads: int, known: RunningDistances, places: list[int]
    ) -> None:
        super().__init__([[row] for row in rows], np.float32, most_threads)
        self._known = known
        self._places = places

    def products(self, spans: Sequence[slice], origin: int | None) -> Array | None:
        edges = np.array(self._known.edges)
        leaves = np.any(
            [(span.start <= edges[:-1]) & (edges[1:] <= span.stop) for span in spans], 0
        )
        if np.diff(edges)[leaves].sum() != sum(span.stop - span.start for span in spans):
            return super().products(spans, origin)
        squares = self._known.within(leaves)[np.ix_(self._places, self._places)]
        radii = kth_smallest(squares, self.size // 2 + 1)
        radius = radii.min()
        from_medoid = squares[radii.argmin()]
        # A far row's distances are too coarse to give its direction.
        if not squares.max() < _FARTHEST**2 * radius:
            return super().products(spans, origin)
        # The centre is one radius off the medoid, so that rounding is small beside every length.
        return np.asarray((from_medoid[:, None] + from_medoid - squares) / 2 + radius)
