"""The solver core, called directly on points."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.rules.spectral import find_solver
from fedrobust.solvers import Solver, solve
from fedrobust.updates.tensors import as_array, is_real


@dataclass(frozen=True, eq=False)
class Reweighing:
    """Weights that sum to 1, the mean under them, and their covariance's top eigenvalue."""

    weights: Array
    center: Array
    spectral_norm: float


def reweigh(
    points: ArrayLike,
    *,
    eps: float = 0.1,
    solver: str | Solver = "que",
    bound: float | None = None,
    seed: int | None = None,
) -> Reweighing:
    """Find near-uniform weights under which no direction has a large variance.

    Args:
        points: A finite (n, d) array. A flat array is n points in one dimension.
        eps: The largest corrupt fraction (ε), below 1/2.
        solver: A solver's name, or a solver.
        bound: The top eigenvalue (λ) of the clean points' covariance, if known. The solver then
            stops as soon as it comes near.
        seed: Fixes the random choices.

    Examples:
        >>> reweigh([[0.0], [1.0], [2.0], [1e9]], eps=0.25).center
        array([1.])
    """
    chosen = find_solver(solver)
    bound = check_bound(bound)
    cloud = as_points(points, "points")
    outliers = corrupt_count(eps, cloud.size)
    rng = np.random.default_rng(seed)
    weights, norm = solve(cloud, np.ones(cloud.size), outliers, chosen, bound, rng)
    return Reweighing(weights, cloud.mean(weights), norm)


def check_bound(bound: Any) -> float | None:
    if bound is not None and not (isinstance(bound, Real) and 0 <= float(bound) < np.inf):
        raise ValueError(f"bound must be a finite variance, 0 or more, or None; got {bound!r}")
    return None if bound is None else float(bound)


def check_eps(eps: Any) -> float:
    if isinstance(eps, bool) or not isinstance(eps, Real) or not 0 <= float(eps) < 0.5:
        raise ValueError(f"eps must be a fraction of at least 0 and below 0.5, got {eps!r}")
    return float(eps)


def corrupt_count(eps: Any, size: int) -> float:
    """Return `eps * size`, without the rounding error that would put 0.29 * 100 below 29."""
    count = check_eps(eps) * size
    whole = round(count)
    return whole if abs(count - whole) < 1e-7 * count and 2 * whole < size else count


def as_matrix(values: ArrayLike, argument: str) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        matrix = as_array(values)
    except ValueError:
        raise ValueError(
            f"{argument} must be an (n, d) array, but its rows differ in length"
        ) from None
    if not is_real(matrix.dtype):
        raise TypeError(f"{argument} must hold real numbers, got dtype {matrix.dtype}")
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise ValueError(f"{argument} must be a non-empty (n, d) array, got shape {matrix.shape}")
    return matrix


def as_points(values: ArrayLike, argument: str) -> Points:
    """Check the caller's own matrix. Unlike a client's update, a bad row here is an error."""
    matrix = as_matrix(values, argument)
    points = Points(StackedRows(matrix.reshape(len(matrix), -1)))
    bad = np.flatnonzero(~points.finite(before_solving=True))
    if len(bad):
        raise ValueError(
            f"{argument} must be finite, but {len(bad)} of the rows hold NaN or infinity, first "
            f"row {bad[0]}; remove them, or use aggregate(), which rejects such rows"
        )
    return points
