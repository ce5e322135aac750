"""The geometry of points whose columns lie in several places."""

import math
from collections.abc import Sequence

import numpy as np

from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.points import Points
from fedrobust.geometry.rows import Array, StackedRows

_FAR = 1e300


def summed(grams: Sequence[Gram], keep: int) -> Gram:
    """Add Gram matrices of column ranges, each of which has its own centre and scale."""
    if len(grams) == 1 and grams[0].slack is None:
        return grams[0]
    scales = np.array([gram.scale for gram in grams])
    scale = common_scale(scales, np.array([has_telling_scale(gram, keep) for gram in grams]))
    return Gram(added(grams, scale), scale, min(gram.dtype for gram in grams))


def has_telling_scale(gram: Gram, keep: int) -> bool:
    """Where the majority coincides, the scale is set by the others, who may be attackers."""
    return bool(kth_smallest(gram.from_medoid(keep), keep) > 0)


def common_scale(scales: Array, is_telling: Array) -> float:
    # If the majority coincides in all, the nearest other point must still come out at a distance.
    return float(scales[is_telling].max() if is_telling.any() else scales.min())


def added(grams: Sequence[Gram], scale: float) -> Array:
    """Return the sum of the matrices, in units of `scale` squared."""
    total = np.zeros_like(grams[0].matrix)
    with np.errstate(all="ignore"):
        for gram in grams:
            total += np.ldexp(gram.matrix, 2 * round(math.log2(gram.scale) - math.log2(scale)))
    return total


def joined(grams: Sequence[Gram], keep: int) -> Points:
    """Return points that lie as the real ones do, or as far out of range, in axes of their own."""
    gram = summed(grams, keep)
    near = np.flatnonzero(gram.in_range)
    with np.errstate(over="ignore"):
        inside = gram.select(near).coordinates() * gram.scale
    if len(near) == len(gram.matrix) and np.isfinite(inside).all():
        points = Points(StackedRows(inside), gram)
    else:
        coordinates = np.diag(np.where(gram.in_range, 0, _FAR))
        coordinates[np.ix_(near, near)] = inside
        points = Points(StackedRows(coordinates.clip(-_FAR, _FAR)))
    points.has_coordinates = False
    return points
