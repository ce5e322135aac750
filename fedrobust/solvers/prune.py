"""Dropping far points by distance alone, before any eigensolve."""

import math

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.frame import kth_smallest


def prune(points: Points, outliers: int) -> Array:
    """Return which points to keep. At most `outliers` go.

    Let r be the radius that holds all but f = `outliers` points. A point goes when it lies beyond
    (2 + 2√f) r. That is far enough to count it against the budget: were p such points honest, the
    honest variance would exceed anything that p attackers hiding within r can do.
    """
    distances = points.distances_from_core(points.size - outliers)
    radius = kth_smallest(distances, points.size - outliers)
    return np.asarray(distances <= (2 + 2 * math.sqrt(outliers)) ** 2 * radius)
