"""Dropping far points by distance alone, before any eigensolve."""

import math

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.frame import kth_smallest


def prune(points: Points, outliers: int) -> Array:
    """Return which points to keep. At most `outliers` go."""
    distances = points.distances_from_core(points.size - outliers)
    radius = kth_smallest(distances, points.size - outliers)
    return np.asarray(distances <= farthest(outliers) ** 2 * radius)


def farthest(outliers: int) -> float:
    """Return how far out a point may lie, in units of the radius r that holds all but f points.

    Beyond (2 + 2√f) r, it counts against the budget: were p such points honest, the honest
    variance would exceed anything that p attackers hiding within r can do.
    """
    return 2 + 2 * math.sqrt(outliers)
