"""How central a given point is, spectrally and combinatorially."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fedrobust.estimators.reweigh import as_points, corrupt_count
from fedrobust.geometry import Array
from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.threads import serial_blas
from fedrobust.solvers.duality import find_saddle, reach, round_to_direction
from fedrobust.updates.tensors import as_array

MOST_RANK = 1000
_FARTHEST = 1e6


@dataclass(frozen=True, eq=False)
class Centrality:
    """Proofs about a centre.

    Attributes:
        lower: It is no (eps, λ)-spectral centre for any λ below this.
        upper: It is one for this λ, as `weights` show.
        weights: They sum to 1, and none exceeds 1 / ((1 - eps) n).
        direction: A unit vector, found by Gaussian rounding.
        reach: More than `share` of the points lie this far from the centre along `direction`.
    """

    lower: float
    upper: float
    weights: Array
    direction: Array
    reach: float

    def witness(self, bound: float) -> Array | None:
        """Return a direction that shows the centre is no (share, bound)-combinatorial centre.

        None means that none was found. It is proof that none exists once `bound` exceeds
        `upper` × (1 - eps) / (share - eps).
        """
        return self.direction if self.reach >= math.sqrt(bound) else None


def centrality(
    points: ArrayLike,
    *,
    center: ArrayLike,
    eps: float = 0.1,
    share: float | None = None,
    seed: int | None = None,
) -> Centrality:
    """Bound the least top eigenvalue about `center` that setting aside `eps` of the points leaves.

    Args:
        points: A finite (n, d) array, with n or d at most 1,000.
        center: The point to judge (ν).
        eps: The share that the spectral definition sets aside.
        share: The share that the combinatorial definition lets stray. The default is `eps`.
        seed: Fixes the rounding.

    Examples:
        >>> found = centrality([3.0, 4.0, 5.0, 99.0], center=0, eps=0.25)
        >>> round(found.lower), round(found.upper), found.reach, abs(found.witness(bound=16))
        (17, 17, 5.0, array([1.]))
    """
    rows = as_points(points, "points").rows
    if min(rows.size, rows.dimension) > MOST_RANK:
        raise ValueError(f"centrality needs at most {MOST_RANK:,} rows or columns; bucket the rows")
    origin = as_array(center).astype(float).reshape(-1)
    if origin.shape != (rows.dimension,) or not np.isfinite(origin).all():
        raise ValueError(f"center must hold {rows.dimension} finite numbers, one for each column")
    outliers = corrupt_count(eps, rows.size)
    share = eps if share is None else share
    if not 0 <= share < 1:
        raise ValueError(f"share must be a fraction of at least 0 and below 1, got {share!r}")
    strays = min(math.floor(share * rows.size * (1 + 1e-12)) + 1, rows.size)

    # Halves cannot overflow. Far rows are pulled in, which keeps every lower bound true.
    halves = rows.stacked().take(slice(None)).astype(float) / 2 - origin / 2
    peaks = np.abs(halves).max(axis=1)
    unit = float(kth_smallest(peaks, rows.size - int(outliers)) or peaks.max() or 1)
    offsets = halves / np.maximum(unit, peaks / _FARTHEST)[:, None]
    usable = peaks / _FARTHEST <= (unit if np.count_nonzero(peaks) > outliers else 0)

    with serial_blas():
        basis = np.linalg.qr(offsets.T).Q
        offsets = offsets @ basis
        saddle = find_saddle(offsets, outliers / rows.size, usable)
        direction = round_to_direction(offsets, saddle.density, strays, np.random.default_rng(seed))
    return Centrality(
        4 * saddle.lower * unit * unit,
        4 * saddle.upper * unit * unit,
        saddle.weights,
        basis @ direction,
        2 * reach(offsets, direction, strays) * unit,
    )
