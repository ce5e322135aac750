"""The shape of the clean rows: the covariance of all but the outliers, from a few starts.

The steps are those of the minimum covariance determinant (Rousseeuw and Van Driessen, 1999).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fedrobust.geometry import Array
from fedrobust.geometry.cloud import squared_lengths

_LEAST_VARIANCE = 1e-10  # Below it, columns count as exact combinations of each other.
_LONGEST = 1e3
_MOST_STEPS = 8
_SKEW_STEPS = 6
_USUAL_GROWTH = 0.4


class Whitening(NamedTuple):
    center: Array
    axes: Array  # each divided by the deviation along it

    @classmethod
    def of(cls, rows: Array) -> "Whitening":
        centred = rows - (center := rows.mean(axis=0))
        variances, axes = np.linalg.eigh(centred.T @ centred / len(rows))
        return cls(center, axes / np.sqrt(variances.clip(min=_LEAST_VARIANCE)))

    def apply(self, rows: Array) -> Array:
        white = rows @ self.axes  # The rows lie around 0, so centring can wait.
        white -= self.center @ self.axes
        return np.asarray(white)

    def squares(self, rows: Array) -> Array:
        return squared_lengths(self.apply(rows))

    def calibrated(self, rows: Array) -> "Whitening":
        """Trimming shrinks a covariance, so match the median distance to a normal sample's."""
        excess = np.median(self.squares(rows)) / chdtri(rows.shape[1], 0.5)
        return self._replace(axes=self.axes / np.sqrt(max(excess, _LEAST_VARIANCE)))


def robust_whitening(rows: Array, keep: int) -> Whitening:
    """Whiten by `keep` of the rows, whose columns are centred and scaled already."""
    lengths = np.sqrt(squared_lengths(rows))
    longest = _LONGEST * np.median(lengths)
    rows = rows * (longest / lengths.clip(min=longest))[:, None]
    projections = list(_projections(rows, keep))
    fits = [_concentrated(rows, scores, keep) for scores in [*_distances(rows), *projections]]
    # Among many columns, the steps would let a group back in that is far along only one axis.
    fits += [Whitening.of(_least(rows, scores, keep)) for scores in projections]
    return max(fits, key=lambda fit: _revealed(fit, rows)).calibrated(rows)


def _distances(rows: Array) -> Iterator[Array]:
    """Yield ways to rank the rows, of which each sees a kind of outlier that another misses."""
    squares = squared_lengths(rows)
    yield squares
    yield np.abs(rows).max(axis=1)
    yield Whitening.of(_least(rows, squares, (len(rows) + rows.shape[1] + 1) // 2)).squares(rows)
    yield Whitening.of(rows).squares(rows)


def _projections(rows: Array, keep: int) -> Iterator[Array]:
    """Yield offsets along single axes: the widest, and those that a group of rows skews."""
    whole = Whitening.of(rows)
    white = whole.apply(rows)
    yield np.abs(white[:, -1] - np.median(white[:, -1]))
    near = Whitening.of(_least(rows, squared_lengths(white), (len(rows) + keep) // 2))
    for view in white, near.apply(rows):
        capped = view / np.sqrt(squared_lengths(view) / (4 * rows.shape[1])).clip(min=1)[:, None]
        offsets = squared_lengths(capped)
        direction = (offsets - offsets.mean()) @ capped
        for _ in range(_SKEW_STEPS):
            offsets = capped @ direction / (np.linalg.norm(direction) or 1)
            direction = offsets**2 @ capped
        yield np.abs(offsets - np.median(offsets))


def _concentrated(rows: Array, scores: Array, keep: int) -> Whitening:
    for _ in range(_MOST_STEPS):
        chosen = scores <= np.partition(scores, keep - 1)[keep - 1]
        scores = (fit := Whitening.of(rows[chosen])).squares(rows)
        if np.count_nonzero(scores[~chosen] < scores[chosen].max()) <= keep // 1000:
            break
    return fit


def _revealed(fit: Whitening, rows: Array) -> float:
    """Measure how much the rows that were left out would widen the fit.

    The determinant counts all directions alike, and so would prefer a fit with a tight cluster.
    """
    white = fit.apply(rows)
    growths = np.log(np.linalg.eigvalsh(white.T @ white / len(rows)).clip(min=1))
    return float((growths - _USUAL_GROWTH).clip(min=0).sum() + growths.sum() / 20)


def _least(rows: Array, scores: Array, count: int) -> Array:
    return np.asarray(rows[scores <= np.partition(scores, count - 1)[count - 1]])
