"""The filter that holds up to a corrupt fraction of one half."""

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.descent import Descent

_STRIDE = 1 / 6


def median_filter(
    cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
) -> Array:
    """Filter with offsets measured from their median, which no minority can drag along.

    See the optimal breakdown point analysis in Hopkins, Li and Zhang.
    """
    descent = Descent(cloud, eps, bound, _STRIDE)
    while descent.continues:
        offsets = descent.axis.offsets
        scores = (offsets - weighted_median(offsets, cloud.prior)) ** 2
        descent.step_towards(descent.lowered_by(scores))
    return descent.result()


def weighted_median(values: Array, shares: Array) -> float:
    """Take the middle of a tie, so that the sign of the eigenvector does not matter."""
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(shares[order]), [0.5 - 1e-9, 0.5 + 1e-9])
    return float(values[order[middle]].mean())
