"""Weights that stay near given ones, and bring their mean close to a target."""

import numpy as np

from fedrobust.geometry import Array

MOST_POINTS = 2048  # The time grows with their cube.


def closest_mean(products: Array, prior: Array, ridge: float) -> tuple[Array, float]:
    """Return the weights w that minimise wᵀ products w + ridge × χ²(w ‖ prior), and that cost.

    χ² = Σ (w - prior)² / prior, so a client that the solver has dropped stays out.
    """
    from scipy.optimize import nnls  # Slow to import, and most rounds have no reference.

    # With w = x √prior, the ridge is ridge × |x|² less a constant.
    roots = np.sqrt(prior)
    values, vectors = np.linalg.eigh(products * roots * roots[:, None])
    factor = (vectors * np.sqrt(np.maximum(values, 0) + ridge)).T
    # The cost is homogeneous, so asking for a sum near 1 finds the best direction exactly.
    found, _ = nnls(np.vstack([factor, roots]), np.r_[np.zeros(len(prior)), 1])
    found /= found @ roots
    return found * roots, float(np.square(factor @ found).sum() - ridge)
