"""The n x n matrix of inner products, in one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf

from fedrobust.geometry.frame import Frame, kth_smallest, sorted_columns
from fedrobust.geometry.products import inner_products
from fedrobust.geometry.rows import Array, Rows

_SAMPLE_WINDOWS = 4
_SAMPLE_WIDTH = 64
_MOST_OFFSET = 100.0  # Squared distance of the centre over the squared radius: two digits lost.
_HARMLESS_OFFSET = 2.0
BEYOND = 1e300  # Sums of a few such squared lengths stay finite.


@dataclass(frozen=True)
class Gram:
    """Inner products of the rows about some centre, in units of `scale` squared.

    A row that overflows spoils only its own row and column of `matrix`.
    """

    matrix: Array
    scale: float
    dtype: np.dtype[np.floating]

    @classmethod
    def quick(cls, rows: Rows) -> "Gram":
        """Centre on a row that looks central on a sample. Check it with `is_accurate`."""
        central, neighbour = _central_rows(rows)

        def centre(block: Array, _columns: slice, scratch: Array) -> Array:
            origin = block[central].copy()
            gap = block[neighbour] - origin
            # Gradients lie around 0 already, and can be multiplied where they are.
            if origin @ origin <= _HARMLESS_OFFSET * (gap @ gap) < np.inf:
                return block
            return np.asarray(np.subtract(block, origin, out=scratch))

        return cls._accumulate(rows, 1.0, centre)

    @classmethod
    def careful(cls, rows: Rows, keep: int) -> "Gram":
        """Centre and scale robustly, at the cost of one more pass."""
        frame = Frame.around_median(rows, keep)
        return cls._accumulate(rows, frame.scale, frame.apply)

    @classmethod
    def _accumulate(
        cls, rows: Rows, scale: float, centre: Callable[[Array, slice, Array], Array]
    ) -> "Gram":
        def products(block: Array, columns: slice, scratch: Array) -> Array:
            return inner_products(centre(block, columns, scratch))

        matrix = np.zeros((rows.size, rows.size))
        with np.errstate(all="ignore"):
            for part in rows.map(products):
                matrix += part
        return cls(np.tril(matrix) + np.tril(matrix, -1).T, scale, rows.dtype)

    @cached_property
    def in_range(self) -> Array:
        """Which rows have a usable squared length. All of these are free of NaN and infinity."""
        return np.asarray(self.matrix.diagonal() < BEYOND)

    @cached_property
    def squared_distances(self) -> Array:
        """All pairwise squared distances; infinite between a row out of range and any other."""
        lengths = self.matrix.diagonal()
        with np.errstate(all="ignore"):
            distances = np.maximum(lengths[:, None] + lengths - 2 * self.matrix, 0)
        distances[~self.in_range] = distances[:, ~self.in_range] = np.inf
        np.fill_diagonal(distances, 0)
        return np.asarray(distances)

    def from_medoid(self, keep: int) -> Array:
        """Squared distances from the row that has `keep` rows in the smallest ball around it."""
        return np.asarray(
            self.squared_distances[kth_smallest(self.squared_distances, keep).argmin()]
        )

    def is_accurate(self, keep: int) -> bool:
        """Whether the tightest `keep` rows lie near the centre, at a scale safe to square."""
        offset = kth_smallest(self.matrix.diagonal(), keep)
        radius = kth_smallest(self.from_medoid(keep), keep)
        safe = float(np.finfo(self.dtype).max) ** 0.6
        return bool(1 / safe < radius < safe and offset <= _MOST_OFFSET * radius)

    def select(self, chosen: Array) -> "Gram":
        return Gram(self.matrix[np.ix_(chosen, chosen)], self.scale, self.dtype)

    def averaged(self, mixing: Array) -> "Gram":
        """Return the Gram matrix of `mixing @ rows`, where each row of `mixing` sums to 1."""
        near = mixing[:, self.in_range]
        matrix = near @ self.select(np.flatnonzero(self.in_range)).matrix @ near.T
        spoilt = np.flatnonzero(mixing[:, ~self.in_range].any(axis=1))
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        matrix[spoilt, spoilt] = np.inf
        return Gram(matrix, self.scale, self.dtype)

    def coordinates(self) -> Array:
        """Return n points in n dimensions that have these inner products."""
        # Factoring the correlations keeps short rows accurate beside long ones.
        lengths = np.sqrt(self.matrix.diagonal())
        divisors = np.where(lengths > 0, lengths, 1)
        factor, order, rank, _ = dpstrf(
            self.matrix / divisors / divisors[:, None], tol=4 * np.finfo(self.dtype).eps, lower=True
        )
        coordinates = np.zeros_like(self.matrix)
        coordinates[order - 1, :rank] = np.tril(factor)[:, :rank]
        return np.asarray(coordinates * lengths[:, None])


def _central_rows(rows: Rows) -> tuple[int, int]:
    spans = rows.spans()
    windows = [
        slice(span.start, min(span.stop, span.start + _SAMPLE_WIDTH))
        for span in spans[:: -(-len(spans) // _SAMPLE_WINDOWS)]
    ]

    def deviations(block: Array, _columns: slice, _scratch: Array) -> Array:
        median = sorted_columns(block)[:, rows.size // 2]
        return np.asarray(np.abs(block - median).max(axis=1))

    worst = np.max(list(rows.map(deviations, windows)), axis=0)
    order = np.argsort(worst)
    return int(order[0]), int(order[(rows.size - 1) // 2])
