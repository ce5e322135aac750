"""A cloud too large in both n and d for any square matrix: block Krylov over the raw rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np

from fedrobust.geometry.cloud import Axis, squared_lengths
from fedrobust.geometry.frame import Frame
from fedrobust.geometry.rows import Array, StackedRows, scratch_space
from fedrobust.geometry.threads import ordered_map

Outcome = TypeVar("Outcome")

_BAND_VALUES = 2**19
_PROBES = 16
_STEP_TOLERANCE = 1e-2  # The paper asks only for 7/8 of the top eigenvalue at each step.
_REPORT_TOLERANCE = 1e-6
_MOST_DEPTH = 48


class MatrixFreeCloud:
    """A cloud that holds O(n + d) numbers per probe vector, and reads the rows for every product.

    `entropy_scores` are those of a random sketch of the matrix exponential. Without a `frame`, the
    rows are centred and scaled already.
    """

    def __init__(
        self, rows: StackedRows, frame: Frame | None, prior: Array, rng: np.random.Generator
    ) -> None:
        self.prior = prior
        self.rank = min(rows.size, rows.dimension)
        self._rows = rows
        self._frame = frame
        self._rng = rng
        self._leading = np.empty((rows.dimension, 0))

    def top_axis(self, weights: Array) -> Axis:
        variance = self._top_eigenvalue(weights, _STEP_TOLERANCE)
        return Axis(variance, self._project(self._leading[:, -1:], weights)[:, 0])

    def spectral_norm(self, weights: Array) -> float:
        return self._top_eigenvalue(weights, _REPORT_TOLERANCE)

    def squared_distances(self, weights: Array) -> Array:
        shares = (weights / weights.sum()).astype(self._rows.dtype)
        mean = sum(self._map(lambda band, rows: shares[rows] @ band))
        return np.concatenate(list(self._map(lambda band, _: squared_lengths(band - mean))))

    def entropy_scores(self, history: Sequence[Array], rate: float) -> Array:
        probes = self._rng.standard_normal((self._rows.dimension, _PROBES))
        for depth, (basis, values, vectors) in enumerate(self._krylov(history, probes)):  # noqa: B007
            # Degree sqrt(2x) + 1 fits exp on [0, x] to a few per cent of its peak.
            if depth >= math.sqrt(rate * max(values[-1], 0)) + 1:
                break
        root = (vectors * np.exp(rate / 2 * (values - values[-1]))) @ vectors.T
        sketch = basis @ (root @ (basis.T @ probes))
        return squared_lengths(self._project(sketch / np.linalg.norm(sketch), history[-1]))

    def _top_eigenvalue(self, weights: Array, tolerance: float) -> float:
        """Start from the last solve's leading vectors, since the weights change little."""
        fresh = self._rng.standard_normal((self._rows.dimension, _PROBES - self._leading.shape[1]))
        top = 0.0
        steps = self._krylov([weights], np.hstack([self._leading, fresh]))
        for depth, (basis, values, vectors) in enumerate(steps):  # noqa: B007
            gain = values[-1] - top
            top = max(float(values[-1]), 0.0)
            # A direction that only the fresh probes hold needs a few products to show.
            if depth >= 3 and gain <= tolerance * top:
                break
        self._leading = basis @ vectors[:, -_PROBES // 2 :]
        return top

    def _krylov(self, history: Sequence[Array], start: Array) -> Iterator[tuple[Array, ...]]:
        """Yield a growing orthonormal basis, with the summed covariances' eigenpairs within it."""
        shares = np.array([weights / weights.sum() for weights in history])
        basis = images = np.empty((len(start), 0))
        block = start
        for _ in islice(range(len(start) // _PROBES), _MOST_DEPTH):
            for _ in range(2):  # Twice, as the first leaves rounding error once the space closes.
                block = np.linalg.qr(block - basis @ (basis.T @ block)).Q
            if np.abs(basis.T @ block).max(initial=0) > 1e-6:
                return
            basis = np.hstack([basis, block])
            block = self._covariance_times(shares, block)
            images = np.hstack([images, block])
            yield basis, *np.linalg.eigh(basis.T @ images)

    def _covariance_times(self, shares: Array, vectors: Array) -> Array:
        probes = vectors.astype(self._rows.dtype)
        total = shares.sum(axis=0)

        def moments(band: Array, rows: slice) -> Array:
            weighted = np.vstack([(band @ probes).T * total[rows], shares[:, rows]])
            return np.asarray(weighted.astype(band.dtype) @ band)

        summed = sum(self._map(moments), np.zeros((vectors.shape[1] + len(shares), len(vectors))))
        second, means = np.split(summed, [vectors.shape[1]])
        return np.asarray(second.T - means.T @ (means @ vectors))

    def _project(self, vectors: Array, weights: Array) -> Array:
        probes = vectors.astype(self._rows.dtype)
        projected = np.concatenate(list(self._map(lambda band, _: band @ probes)), dtype=float)
        return np.asarray(projected - weights @ projected / weights.sum())

    def _map(self, work: Callable[[Array, slice], Outcome]) -> Iterator[Outcome]:
        """Yield `work(band, rows)` for bands of rows, in the frame's coordinates."""
        height = max(_PROBES, _BAND_VALUES // self._rows.dimension)
        space = scratch_space(height * self._rows.dimension, self._rows.dtype)

        def visit(rows: slice) -> Outcome:
            if self._frame is None:
                return work(self._rows.take(rows), rows)
            band = self._rows.take(rows)
            return work(self._frame.apply(band, slice(None), space(*band.shape)), rows)

        bands = [slice(start, start + height) for start in range(0, self._rows.size, height)]
        return ordered_map(visit, bands, max(2, len(bands) // 20) if len(bands) > 4 else 1)
