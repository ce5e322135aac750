"""The solver protocol, and the steps around every solver."""

from typing import Protocol

import numpy as np

from fedrobust.geometry import Array, Cloud, Points
from fedrobust.geometry.threads import serial_blas
from fedrobust.solvers.prune import prune


class Solver(Protocol):
    """A function, or an object with `__call__`, that finds weights for a cloud."""

    def __call__(
        self, cloud: Cloud, eps: float, bound: float | None, rng: np.random.Generator, /
    ) -> Array:
        """Return one non-negative weight per point; the caller normalises them.

        Up to `eps` of the weight in `cloud.prior` is corrupt, with 0 < eps < 1/2. `bound`, when
        given, is the promised top eigenvalue of the rest, in the cloud's units.
        """


def solve(
    points: Points,
    masses: Array,
    outliers: float,
    solver: Solver,
    bound: float | None,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Prune and reweigh; return weights that sum to 1, and the top eigenvalue under them.

    Any `outliers` of the points may be corrupt, so the heaviest are assumed to be.
    """
    with serial_blas():
        kept = prune(points, int(outliers)) if outliers >= 1 else np.ones(points.size, bool)
        shares = prior = masses[kept] / masses[kept].sum()
        eps = heaviest_share(prior, outliers - np.count_nonzero(~kept))
        cloud, unit = points.select(kept).cloud(prior, rng)
        if eps > 0:
            scaled_bound = None if bound is None else bound / unit / unit
            shares = _normalised(solver(cloud, eps, scaled_bound, rng), len(prior))
        variance = cloud.spectral_norm(shares)
    weights = np.zeros(points.size)
    weights[kept] = shares
    return weights, variance * unit * unit


def heaviest_share(masses: Array, count: float) -> float:
    """Return the share of the total that the `count` heaviest hold; `count` need not be whole."""
    included = np.minimum(np.maximum(count - np.arange(len(masses)), 0), 1)
    return float(np.sort(masses)[::-1] @ included / masses.sum())


def _normalised(returned: object, size: int) -> Array:
    weights = np.asarray(returned, dtype=float)
    if weights.shape != (size,):
        raise ValueError(f"the solver must return {size} weights, but gave shape {weights.shape}")
    if not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise ValueError("the solver must return finite, non-negative weights that are not all 0")
    return np.asarray(weights / weights.sum())
