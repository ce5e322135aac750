"""The geometry of points whose columns lie in several places."""

import math
from collections.abc import Sequence

import numpy as np

from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.points import Points
from fedrobust.geometry.rows import StackedRows

_FAR = 1e300


def summed(grams: Sequence[Gram], keep: int) -> Gram:
    """Add Gram matrices of column ranges, each of which has its own centre and scale."""
    # A range in which the majority coincides has its scale set by the others, perhaps attackers.
    telling = [gram.scale for gram in grams if kth_smallest(gram.from_medoid(keep), keep) > 0]
    # If it coincides in all, the nearest other point must still come out at a distance.
    scale = max(telling) if telling else min(gram.scale for gram in grams)
    with np.errstate(all="ignore"):
        shifts = [2 * round(math.log2(gram.scale) - math.log2(scale)) for gram in grams]
        parts = [np.ldexp(gram.matrix, shift) for gram, shift in zip(grams, shifts, strict=True)]
        return Gram(np.sum(parts, axis=0), scale, min(gram.dtype for gram in grams))


def joined(grams: Sequence[Gram], keep: int) -> Points:
    """Return points that lie as the real ones do, or as far out of range, in axes of their own."""
    gram = summed(grams, keep)
    near = np.flatnonzero(gram.in_range)
    coordinates = np.diag(np.where(gram.in_range, 0, _FAR))
    with np.errstate(over="ignore"):
        coordinates[np.ix_(near, near)] = gram.select(near).coordinates() * gram.scale
    points = Points(StackedRows(coordinates.clip(-_FAR, _FAR)))
    points.has_coordinates = False
    return points
