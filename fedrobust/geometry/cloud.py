"""What a solver may ask about the points, and the exact answers for moderate sizes."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dsyevr

from fedrobust.geometry import kernel
from fedrobust.geometry.rows import Array
from fedrobust.geometry.threads import ordered_map

_BAND_VALUES = 2**16
_ROUNDING = 1e-18


class Axis(NamedTuple):
    """The top eigenvalue of a weighted covariance, and each point's place along its eigenvector.

    `offsets` are measured from the weighted mean.
    """

    variance: float
    offsets: Array


class Cloud(Protocol):
    """Points as a solver sees them: without far outliers, and scaled to lengths near 1.

    Weights are non-negative, one per point, and are normalised before use.
    """

    @property
    def prior(self) -> Array:
        """The weights to start from. They sum to 1, and are uniform unless counts were given."""

    @property
    def rank(self) -> int:
        """The most directions that the points can span: min(n, d)."""

    def top_axis(self, weights: Array) -> Axis:
        """Return the direction of greatest weighted variance."""

    def squared_distances(self, weights: Array) -> Array:
        """Return each point's squared distance from the weighted mean."""

    def entropy_scores(self, history: Sequence[Array], rate: float) -> Array:
        """Return (x - μ)ᵀ U (x - μ) for each point x.

        U is exp(`rate` times the sum of the covariances under the weights in `history`), scaled to
        trace 1 within `rank` dimensions that hold the points. μ is the mean under the last weights.
        """


class DenseCloud:
    """A cloud held as (n, rank) coordinates, with exact eigensolves."""

    def __init__(self, coordinates: Array, prior: Array) -> None:
        self.prior = prior
        self.rank: int = coordinates.shape[1]
        self._coordinates = coordinates
        is_small = len(coordinates) <= kernel.MOST_ROWS and self.rank <= kernel.MOST_RANK
        self._suits_kernel = is_small and kernel.is_available()
        if self._suits_kernel:
            self._coordinates = np.ascontiguousarray(coordinates, float)
        height = max(_BAND_VALUES // self.rank, 8 * self.rank)  # Short enough to cache.
        self._bands = [slice(start, start + height) for start in range(0, len(coordinates), height)]

    def top_axis(self, weights: Array) -> Axis:
        if self._suits_kernel:
            return Axis(*kernel.top_axis(self._coordinates, np.ascontiguousarray(weights, float)))
        shares = weights / weights.sum()
        mean = shares.dot(self._coordinates)
        if len(self._bands) == 1:  # In a small round, every call counts.
            centred = self._coordinates - mean
            variance, direction = _top_eigenpair((centred.T * shares).dot(centred))
            offsets = centred.dot(direction)
        else:
            variance, direction = _top_eigenpair(self._second_moment(mean, shares))
            offsets = self._per_point(mean, lambda band: band @ direction)
        # Points that coincide are all offset alike, by the rounding error of their mean.
        is_spread = variance > _ROUNDING * mean.dot(mean) or np.ptp(offsets[weights > 0]) > 0
        return Axis(max(variance, 0.0) if is_spread else 0.0, offsets)

    def compiled_path(self, eps: float, stride: float) -> tuple[Array, Array] | None:
        """Return what `kernel.filter_path` does, if it can run on this cloud."""
        if not self._suits_kernel:
            return None
        return kernel.filter_path(self._coordinates, self.prior, eps, stride)

    def spectral_norm(self, weights: Array) -> float:
        return self.top_axis(weights).variance

    def squared_distances(self, weights: Array) -> Array:
        mean = weights @ self._coordinates / weights.sum()
        return self._per_point(mean, squared_lengths)

    def entropy_scores(self, history: Sequence[Array], rate: float) -> Array:
        shares = np.array([weights / weights.sum() for weights in history])
        means = shares @ self._coordinates
        drift = means - means[-1]
        summed = self._second_moment(means[-1], shares.sum(axis=0)) - drift.T @ drift
        values, vectors = np.linalg.eigh(summed)
        density = np.exp(rate * (values - values[-1]))
        root = vectors * np.sqrt(density / density.sum())
        return self._per_point(means[-1], lambda band: squared_lengths(band @ root))

    def _second_moment(self, center: Array, weights: Array) -> Array:
        def moment(band: Array, rows: slice) -> Array:
            band *= np.sqrt(weights[rows])[:, None]
            return np.asarray(band.T @ band)

        return reduce(np.add, self._map(center, moment))

    def _per_point(self, center: Array, measure: Callable[[Array], Array]) -> Array:
        if len(self._bands) == 1:
            with np.errstate(all="ignore"):
                return measure(self._coordinates - center)
        return np.concatenate(self._map(center, lambda band, _: measure(band)))

    def _map(self, center: Array, work: Callable[[Array, slice], Array]) -> list[Array]:
        """Return `work(band, rows)` for each centred band of rows."""

        def visit(rows: slice) -> Array:
            return work(self._coordinates[rows] - center, rows)

        return list(ordered_map(visit, self._bands, len(self._bands) // 8))


def _top_eigenpair(matrix: Array) -> tuple[float, Array]:
    """Call LAPACK directly: on a small matrix, SciPy's checks take longer than the solve."""
    size = len(matrix)
    values, vectors, found, _, failure = dsyevr(matrix.T, range="I", il=size, iu=size, lower=True)
    if failure or found != 1:  # Its bisection can come back empty when eigenvalues tie.
        values, vectors = np.linalg.eigh(matrix)
        return float(values[-1]), vectors[:, -1]
    return float(values[0]), vectors[:, 0]


def squared_lengths(rows: Array) -> Array:
    return np.asarray(np.vecdot(rows, rows))


def lengths(rows: Array) -> Array:
    """Return lengths in float64, rescaling the rows whose squares overflow or vanish."""
    squares = squared_lengths(rows)
    limits = np.finfo(rows.dtype)
    found = np.sqrt(squares, dtype=float)
    unsafe = ~((limits.tiny / limits.eps < squares) & (squares < limits.max))
    if unsafe.any():
        peaks = np.abs(rows[unsafe]).max(axis=1).astype(float).clip(limits.tiny, limits.max)
        found[unsafe] = peaks * np.sqrt(squared_lengths(rows[unsafe] / peaks[:, None]))
    return np.asarray(found)
