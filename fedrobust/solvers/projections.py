"""Exact projections onto the capped simplex: weights between 0 and `caps` that sum to 1."""

from bisect import bisect_left

import numpy as np

from fedrobust.geometry import Array


def project_kl(weights: Array, caps: Array) -> Array:
    """Return the w that minimises KL(w ‖ `weights`), which is min(c × weights, caps) for some c.

    >>> project_kl(np.array([8.0, 3.0, 1.0]), caps=np.full(3, 0.5))
    array([0.5  , 0.375, 0.125])
    """
    weights = np.maximum(weights, 1e-280 * weights.max())  # So that any cap can be reached.
    order = np.argsort(caps / weights)
    left_over = 1 - (np.cumsum(caps[order]) - caps[order])
    uncapped = np.cumsum(weights[order][::-1])[::-1]
    # Capping too few points, or too many, gives a smaller factor than the true one.
    return np.asarray(np.minimum(weights * (left_over / uncapped).max(), caps))


def project_euclidean(weights: Array, caps: Array) -> Array:
    """Return the w nearest to `weights`, which is clip(weights + s, 0, caps) for some s.

    >>> project_euclidean(np.array([0.9, 0.3, 0.0]), caps=np.full(3, 0.5))
    array([0.5, 0.4, 0.1])
    """

    def shifted(shift: float) -> Array:
        return np.asarray(np.clip(weights + shift, 0, caps))

    # The total is linear in the shift between two neighbouring kinks.
    kinks = np.sort(np.concatenate([-weights, caps - weights]))
    index = bisect_left(kinks, 1, 1, len(kinks) - 1, key=lambda shift: shifted(shift).sum())
    below, above = shifted(kinks[index - 1]), shifted(kinks[index])
    rise = above.sum() - below.sum()
    return below + (above - below) * min(1, (1 - below.sum()) / rise) if rise else above


def cheapest_weights(costs: Array, caps: Array) -> Array:
    """Return the w that minimises ⟨w, costs⟩: fill the caps, cheapest first."""
    order = np.argsort(costs)
    weights = np.empty(len(caps))
    weights[order] = np.clip(1 - (np.cumsum(caps[order]) - caps[order]), 0, caps[order])
    return weights
