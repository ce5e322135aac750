"""The soft filter."""

import math

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.descent import Descent, in_bulk, survival

_STRIDE = 1 / 6


def spectral_filter(
    cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
) -> Array:
    """Downweight each point by its squared offset τ along the top eigenvector, and repeat.

    The update is w ← w (1 - τ / max τ). See Hopkins, Li and Zhang, "Robust and Heavy-Tailed Mean
    Estimation Made Simple, via Regret Minimization".

    Among many points, each outlier can have an eigenvector to itself. When a step removes little,
    all directions of nearly the top variance are scored at once, as QUE does.
    """
    descent = Descent(cloud, eps, bound, _STRIDE)
    while descent.continues:
        weights, (variance, offsets) = descent.weights, descent.axis
        lowered = weights * survival(weights, offsets**2)
        if descent.is_slow(lowered):
            rate = 2 * math.log1p(cloud.rank) / variance
            lowered = in_bulk(weights, cloud.entropy_scores([weights], rate))
        descent.step_towards(lowered)
    return descent.result()
