"""Rows together with what is known of their geometry, so that nothing is measured twice."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from fedrobust.geometry.cloud import DenseCloud, lengths, squared_lengths
from fedrobust.geometry.frame import Frame, kth_smallest
from fedrobust.geometry.gram import BEYOND, Gram
from fedrobust.geometry.matrix_free import MatrixFreeCloud
from fedrobust.geometry.rows import Array, Rows, StackedRows
from fedrobust.geometry.sketch import Sketch
from fedrobust.geometry.views import MixedRows

MOST_GRAM_ROWS = 4096
_MOST_PAIRWISE_ROWS = 10_000
_ALWAYS_DENSE_RANK = 256
_MOST_DENSE_WORK = 2**28  # n * rank², the cost of one covariance matrix
_RECENTRING_STEPS = 4


class Points:
    """Chooses among the Gram matrix (n <= d), the covariance (d < n) and matrix-free products.

    With a `sketch`, inner products come from that. Means always come from the rows themselves.
    """

    has_coordinates = True
    least_variances: Sequence[float] = ()  # those of the bands, if there are any

    def __init__(
        self,
        rows: Rows,
        gram: Gram | None = None,
        frame: Frame | None = None,
        sketch: Sketch | None = None,
    ) -> None:
        self.rows = rows
        self.size = rows.size
        self.sketch = sketch
        self._uses_gram = bool(gram or sketch) or rows.size <= min(rows.dimension, MOST_GRAM_ROWS)
        self._gram = gram
        self._frame = frame
        self._accurate_for: set[int] = set()
        self._noted: tuple[Array, float] | None = None

    def finite(self, *, before_solving: bool = False) -> Array:
        """Return which rows are free of NaN and infinity.

        A finite squared length proves it. Before solving, the Gram matrix has those for free.
        """
        finite = np.zeros(self.size, bool)
        if before_solving and self._uses_gram:
            self._gram = Gram.quick(self.rows, self.sketch)
            finite |= self._gram.in_range
        elif not self.rows.is_small:
            squares = self.rows.map(lambda block, *_: np.isfinite(squared_lengths(block)))
            finite |= reduce(np.logical_and, squares)
        if finite.all():
            return finite
        suspects = self.rows.select(np.flatnonzero(~finite))
        verdicts = np.ones(suspects.size, bool)
        for part in suspects.map(lambda block, *_: np.isfinite(block).all(axis=1)):
            verdicts &= part
        finite[~finite] = verdicts
        return finite

    def select(self, mask: Array) -> "Points":
        if mask.all():
            return self
        chosen = np.flatnonzero(mask)
        gram = self._gram and self._gram.select(chosen)
        selected = Points(self.rows.select(chosen), gram, self._frame, self.sketch)
        selected.has_coordinates = self.has_coordinates
        return selected

    def mix(self, mixing: Any) -> "Points":
        """Return the points `mixing @ rows`, for a dense or sparse matrix."""
        return Points(MixedRows(self.rows, mixing), sketch=self.sketch)

    def average(self, mixing: Any) -> "Points":
        """Mix with rows that sum to 1, so that a Gram matrix at hand carries over."""
        gram = self._gram and self._gram.averaged(mixing)
        averaged = Points(MixedRows(self.rows, mixing), gram, sketch=self.sketch)
        averaged.has_coordinates = self.has_coordinates
        return averaged

    def mean(self, weights: Array) -> Array:
        """Return the mean under weights that sum to 1."""
        return self.rows.mean(weights)

    def gram(self, keep: int) -> Gram:
        """Return inner products that are accurate among the tightest `keep` points."""
        self._gram = self._gram or Gram.quick(self.rows, self.sketch)
        if keep not in self._accurate_for and not self._gram.is_accurate(keep):
            self._gram = Gram.careful(self.rows, keep, self.sketch)
            self._accurate_for = set()
        self._accurate_for.add(keep)
        return self._gram

    def inner_products(self) -> Array:
        """Return the exact inner products about 0, in true units."""

        def products(block: Array, *_: object) -> Array:
            wide = block.astype(float)
            return np.asarray(wide @ wide.T)

        parts = self.rows.map(products)
        with np.errstate(all="ignore"):
            return np.asarray(sum(parts, np.zeros((self.size, self.size))))

    def pairwise(self, keep: int) -> Array:
        """Return all squared distances, in some unit."""
        if self.size > _MOST_PAIRWISE_ROWS:
            raise ValueError(
                f"this rule compares every pair, so it takes at most {_MOST_PAIRWISE_ROWS:,} "
                f"points, not {self.size:,}; pass buckets= to group them"
            )
        return self.gram(keep).squared_distances

    def coordinates(self, keep: int) -> tuple[Array, Array]:
        """Return which points are near enough to square, and those in min(n, d) dimensions."""
        if self._uses_gram:
            gram = self.gram(keep)
            return gram.in_range, gram.select(np.flatnonzero(gram.in_range)).coordinates()
        frame = Frame.around_median(self.rows, keep)
        whole = self.rows.stacked().take(slice(None)).astype(float)
        with np.errstate(all="ignore"):
            near = squared_lengths(frame.apply(whole, slice(None), whole)) < BEYOND
        return near, whole[near]

    def distances_to(self, center: Array | None) -> Array:
        """Return the true distances to `center`, or to 0, even where their squares do not fit."""

        def measure(block: Array, columns: slice, scratch: Array) -> Array:
            offsets = block if center is None else np.subtract(block, center[columns], out=scratch)
            return lengths(offsets)

        with np.errstate(over="ignore"):
            return reduce(np.hypot, self.rows.map(measure))

    def distances_from(self, index: int, keep: int) -> Array:
        """Return exact distances, or their squares, from one point. No sketch is involved."""
        if self._gram and not self.sketch:
            return np.asarray(self.gram(keep).squared_distances[index])
        return self.distances_to(self.mean(np.arange(self.size) == index))

    def distances_from_core(self, keep: int, accurate_for: int | None = None) -> Array:
        """Return squared distances, in some unit, from the middle of the tightest `keep` points."""
        if self._uses_gram:
            return self.gram(accurate_for or keep).from_medoid(keep)
        self.rows = self.rows.stacked()
        self._frame = Frame.around_median(self.rows, keep)
        core = np.zeros(self.size, bool)
        # The median depends on the axes. The mean of the points nearest to it soon does not.
        for _ in range(_RECENTRING_STEPS):
            distances = self.squared_distances(self._frame)
            previous = core
            core = distances <= kth_smallest(distances, keep)
            if (core == previous).all() or not distances[core].any():
                break
            self._frame = Frame(self.mean(core / core.sum()), self._frame.scale)
        return distances

    @property
    def distance_unit(self) -> float:
        """The length that is 1 in the distances that `distances_from_core` last gave."""
        measured = self._gram if self._uses_gram else self._frame
        assert measured, "nothing has been measured yet"
        return measured.scale

    def squared_distances(self, frame: Frame) -> Array:
        """Return squared distances from the frame's centre, in its unit."""
        parts = self.rows.map(lambda *block: squared_lengths(frame.apply(*block)))
        with np.errstate(over="ignore"):
            return np.asarray(sum(parts, np.zeros(self.size)))

    def cloud(
        self, prior: Array, rng: np.random.Generator
    ) -> tuple[DenseCloud | MatrixFreeCloud, float]:
        """Return all of the points as a solver's cloud, and the length that is 1 in it."""
        if self._uses_gram:
            gram = self.gram(self.size)
            coordinates = gram.coordinates()
            unit = float(np.abs(coordinates).max()) or 1.0
            coordinates /= unit
            if self.size <= _ALWAYS_DENSE_RANK:
                return DenseCloud(coordinates, prior), gram.scale * unit
            rows = StackedRows(coordinates.astype(gram.dtype))
            return MatrixFreeCloud(rows, None, prior, rng), gram.scale * unit
        rows = self.rows.stacked()
        frame = self._frame or Frame.around_median(rows, self.size)
        work = rows.size * rows.dimension**2
        if rows.dimension <= _ALWAYS_DENSE_RANK or work <= _MOST_DENSE_WORK:
            whole = rows.take(slice(None)).astype(float)
            return DenseCloud(frame.apply(whole, slice(None), whole), prior), frame.scale
        return MatrixFreeCloud(rows, frame, prior, rng), frame.scale

    def spectral_norm(self, weights: Array, rng: np.random.Generator) -> float:
        """Return the top eigenvalue of the covariance under `weights`."""
        return self.spread(weights, rng)[0]

    def note_variance(self, weights: Array, variance: float) -> None:
        """Keep that eigenvalue, which a solver has found on its way."""
        self._noted = weights, variance

    def spread(self, weights: Array, rng: np.random.Generator) -> tuple[float, float]:
        """Return that eigenvalue, and how far a sketch may have understated it."""
        norm = self._noted[1] if self._noted and np.array_equal(self._noted[0], weights) else None
        if norm is not None and self.sketch is None:
            return norm, 0.0
        points = self.select(weights > 0)
        weights = weights[weights > 0]
        hidden = 0.0
        if points._frame:  # It was fitted to other points.
            points = Points(points.rows)
        if norm is None:
            cloud, unit = points.cloud(weights, rng)
            norm = cloud.spectral_norm(weights) * unit * unit
        if self.sketch:
            gram = points.gram(points.size)
            assert gram.slack is not None, "only averaged points lose it, and none are certified"
            hidden = float((weights * gram.slack).max()) * gram.scale * gram.scale
        return norm, hidden
