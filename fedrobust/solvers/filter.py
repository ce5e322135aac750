"""The soft filter."""

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.descent import Descent, survival

_STRIDE = 1 / 6


def spectral_filter(
    cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
) -> Array:
    """Downweight each point by its squared offset τ along the top eigenvector, and repeat.

    The update is w ← w (1 - τ / max τ). See Hopkins, Li and Zhang, "Robust and Heavy-Tailed Mean
    Estimation Made Simple, via Regret Minimization".
    """
    descent = Descent(cloud, eps, bound, _STRIDE)
    while descent.continues:
        scores = descent.axis.offsets**2
        descent.step_towards(descent.weights * survival(descent.weights, scores))
    return descent.result()
