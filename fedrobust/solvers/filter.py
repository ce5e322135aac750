"""The soft filter."""

import math

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.geometry.cloud import DenseCloud
from fedrobust.solvers.descent import Descent, chosen

_STRIDE = 1 / 6


def spectral_filter(
    cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
) -> Array:
    """Downweight each point by its squared offset τ along the top eigenvector, and repeat.

    The update is w ← w (1 - τ / max τ). See Hopkins, Li and Zhang, "Robust and Heavy-Tailed Mean
    Estimation Made Simple, via Regret Minimization".

    Among many points, a step may remove little more than the farthest. It is then repeated on the
    same scores, and failing that, all directions of nearly the top variance are scored as in QUE.
    """
    if bound is None and isinstance(cloud, DenseCloud):
        path = cloud.compiled_path(eps, _STRIDE * eps)
        if path is not None:
            return chosen(*path, cloud.prior, eps)
    descent = Descent(cloud, eps, bound, _STRIDE)
    while descent.continues:
        weights, (variance, offsets) = descent.weights, descent.axis
        lowered = descent.lowered_by(offsets**2)
        if descent.is_slow(lowered):
            rate = 2 * math.log1p(cloud.rank) / variance
            lowered = descent.lowered_by(cloud.entropy_scores([weights], rate))
        descent.step_towards(lowered)
    return descent.result()
