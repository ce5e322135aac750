"""The n x n matrix of inner products, in one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpstrf

from fedrobust.caching import cached_property
from fedrobust.geometry.frame import Frame, kth_smallest, sorted_columns
from fedrobust.geometry.rows import Array, Rows, StackedRows
from fedrobust.geometry.sketch import Sketch

_SAMPLE_WINDOWS = 4
_SAMPLE_WIDTH = 64
_MOST_OFFSET = 100.0  # Squared distance of the centre over the squared radius: two digits lost.
_MOST_SKETCHED_OFFSET = 8.0  # A sketch errs in proportion to the lengths from the centre.
_HARMLESS_OFFSET = 2.0
_FARTHEST_RESCALED = 1e3  # radii
_WIDTH_PER_ROW = 2  # Narrower blocks would spend their time adding up n x n parts.
_MOST_KEPT_ROWS = 256  # Matrices up to this size are worth keeping, to save calls.
_LOWER_TRIANGLE = np.tri(_MOST_KEPT_ROWS, dtype=bool)
BEYOND = 1e300  # Sums of a few such squared lengths stay finite.


@dataclass(frozen=True)
class Gram:
    """Inner products of the rows about some centre, in units of `scale` squared.

    A row that overflows spoils only its own row and column of `matrix`. If they come from a
    sketch, `slack` is as `Sketch.slack` gives it.
    """

    matrix: Array
    scale: float
    dtype: np.dtype[np.floating]
    slack: Array | None = None

    @classmethod
    def quick(cls, rows: Rows, sketch: Sketch | None = None) -> "Gram":
        """Centre on a row that looks central on a sample. Check it with `is_accurate`."""
        if rows.is_small and not sketch:  # In float64, most offsets are harmless.
            whole = rows.whole()
            with np.errstate(all="ignore"):
                both = whole @ whole.T
            return cls(np.where(_lower_triangle(rows.size), both, both.T), 1.0, rows.dtype)
        pair = _central_rows(rows)
        if sketch:
            origin = _origin(rows.select(pair).stacked().take(slice(None)))
            return cls._sketched(rows, None if origin is None else Frame(origin, 1.0), sketch)

        matrix = rows.products(rows.spans_of(rows.dimension), int(pair[0]))
        if matrix is not None:
            return cls(matrix, 1.0, rows.dtype)

        def centre(block: Array, _columns: slice, scratch: Array) -> Array:
            origin = _origin(block[pair])
            return block if origin is None else np.subtract(block, origin, out=scratch)

        return cls._accumulate(rows, 1.0, centre)

    @classmethod
    def careful(cls, rows: Rows, keep: int, sketch: Sketch | None = None) -> "Gram":
        """Centre and scale robustly, at the cost of one more pass."""
        frame = Frame.around_median(rows, keep)
        if sketch:
            return cls._sketched(rows, frame, sketch)
        return cls._accumulate(rows, frame.scale, frame.apply)

    @classmethod
    def _sketched(cls, rows: Rows, frame: Frame | None, sketch: Sketch) -> "Gram":
        sketched, squares = sketch.apply(rows, frame)
        matrix = cls._accumulate(StackedRows(sketched), 1.0, _in_place).matrix
        with np.errstate(over="ignore"):
            return cls(matrix, frame.scale if frame else 1.0, rows.dtype, sketch.slack(squares))

    @classmethod
    def _accumulate(
        cls, rows: Rows, scale: float, centre: Callable[[Array, slice, Array], Array]
    ) -> "Gram":
        def products(block: Array, columns: slice, scratch: Array) -> Array:
            centred = centre(block, columns, scratch)
            return np.asarray(centred @ centred.T)

        matrix = np.zeros((rows.size, rows.size))
        with np.errstate(all="ignore"):
            for part in rows.map(products, rows.spans(least=_WIDTH_PER_ROW * rows.size)):
                matrix += part
        return cls(np.where(_lower_triangle(rows.size), matrix, matrix.T), scale, rows.dtype)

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
        if not self.in_range.all():
            distances[~self.in_range] = distances[:, ~self.in_range] = np.inf
            np.fill_diagonal(distances, 0)
        return np.asarray(distances)

    def from_medoid(self, keep: int) -> Array:
        """Squared distances from the row that has `keep` rows in the smallest ball around it."""
        return np.asarray(self.squared_distances[self._squared_radii(keep).argmin()])

    def _squared_radii(self, keep: int) -> Array:
        if len(self.matrix) > _MOST_KEPT_ROWS:
            return kth_smallest(self.squared_distances, keep)
        return self._sorted_distances[:, keep - 1]

    @cached_property
    def _sorted_distances(self) -> Array:
        return np.sort(self.squared_distances)

    def is_accurate(self, keep: int) -> bool:
        """Whether the tightest `keep` rows lie near the centre, at a scale safe to square."""
        offset = kth_smallest(self.matrix.diagonal(), keep)
        radius = self._squared_radii(keep).min()
        safe = float(np.finfo(self.dtype).max) ** 0.6
        most = _MOST_OFFSET if self.slack is None else _MOST_SKETCHED_OFFSET
        return bool(1 / safe < radius < safe and offset <= most * radius)

    def select(self, chosen: Array) -> "Gram":
        if len(chosen) == len(self.matrix) and (chosen[1:] > chosen[:-1]).all():
            return self
        slack = None if self.slack is None else self.slack[chosen]
        return Gram(self.matrix[chosen][:, chosen], self.scale, self.dtype, slack)

    def averaged(self, mixing: Any) -> "Gram":
        """Return the Gram matrix of `mixing @ rows`, where each row of `mixing` sums to 1."""
        mixing = mixing if isinstance(mixing, np.ndarray) else mixing.toarray()
        near = mixing[:, self.in_range]
        matrix = near @ self.select(np.flatnonzero(self.in_range)).matrix @ near.T
        spoilt = np.flatnonzero(mixing[:, ~self.in_range].any(axis=1))
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        matrix[spoilt, spoilt] = np.inf
        return Gram(matrix, self.scale, self.dtype)

    def rescaled(self, lengths: Array, factors: Array, keep: int) -> "Gram":
        """Return the Gram matrix of the rows, each times its factor, given their true lengths."""
        if (factors == 1).all():
            return self
        with np.errstate(all="ignore"):
            before = lengths / self.scale
            after = before * factors
            # The part of a distance that is not along the lengths grows with both factors.
            across = self.squared_distances - np.subtract.outer(before, before) ** 2
            squares = np.outer(factors, factors) * across.clip(min=0)
            squares += np.subtract.outer(after, after) ** 2
            squares = np.nan_to_num(squares, nan=np.inf, posinf=np.inf)
            np.fill_diagonal(squares, 0)
            radii = kth_smallest(squares, keep)
            from_medoid = squares[radii.argmin()]
            matrix = (from_medoid[:, None] + from_medoid - squares) / 2
            # A far row's distances are too coarse to give its direction.
            far = np.flatnonzero(~(from_medoid <= _FARTHEST_RESCALED**2 * radii.min()))
        matrix[far] = matrix[:, far] = 0
        matrix[far, far] = from_medoid[far]
        return Gram(matrix, self.scale, self.dtype)

    def coordinates(self) -> Array:
        """Return n points in n dimensions that have these inner products."""
        return self._factored() if len(self.matrix) > _MOST_KEPT_ROWS else self._factor.copy()

    @cached_property
    def _factor(self) -> Array:
        return self._factored()

    def _factored(self) -> Array:
        # Factoring the correlations keeps short rows accurate beside long ones.
        lengths = np.sqrt(self.matrix.diagonal())
        divisors = np.where(lengths > 0, lengths, 1)
        factor, order, rank, _ = dpstrf(
            self.matrix / divisors / divisors[:, None], tol=4 * np.finfo(self.dtype).eps, lower=True
        )
        coordinates = np.empty_like(self.matrix)
        coordinates[order - 1] = np.where(_lower_triangle(len(order)), factor, 0)
        coordinates[:, rank:] = 0
        return np.asarray(coordinates * lengths[:, None])


def _lower_triangle(size: int) -> Array:
    return _LOWER_TRIANGLE[:size, :size] if size <= _MOST_KEPT_ROWS else np.tri(size, dtype=bool)


def _in_place(block: Array, _columns: slice, _scratch: Array) -> Array:
    return block


def _origin(pair: Array) -> Array | None:
    """Return the first of two rows, or None if they lie around 0 already, as gradients do."""
    origin, neighbour = pair
    with np.errstate(all="ignore"):
        gap = neighbour - origin
        return None if origin @ origin <= _HARMLESS_OFFSET * (gap @ gap) < np.inf else origin


def _central_rows(rows: Rows) -> Array:
    """Return the index of the row that looks most central, and that of a typical one."""
    spans = rows.spans()
    windows = [
        slice(span.start, min(span.stop, span.start + _SAMPLE_WIDTH))
        for span in spans[:: -(-len(spans) // _SAMPLE_WINDOWS)]
    ]

    def deviations(block: Array, _columns: slice, _scratch: Array) -> Array:
        median = sorted_columns(block)[:, rows.size // 2]
        return np.asarray(np.abs(block - median).max(axis=1))

    worst = np.max(list(rows.prefetched(windows).map(deviations, windows)), axis=0)
    return np.argsort(worst)[[0, (rows.size - 1) // 2]]
