"""A model's leaves, grouped into bands by how widely they vary, each with a geometry of its own."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.leaf_scales import leaf_squares, leaf_variances
from fedrobust.geometry.points import Points
from fedrobust.geometry.rows import Array, StackedRows
from fedrobust.geometry.shards import joined, summed
from fedrobust.geometry.views import ColumnRows

_BAND_RATIO = 4.0  # of the variances per value
_CODE_STEP = 2.0**-8  # of an 8-bit code, as a share of its range


class Band(NamedTuple):
    """Leaves whose variance per value is near 4 ** `level`. `spread` is the sum of those."""

    level: int
    spread: float
    dimension: int
    points: Points

    @property
    def least_variance(self) -> float:
        """The top eigenvalue that the spread gives if no direction is preferred."""
        fewer, more = sorted((self.dimension, self.points.size))
        # A median of squared differences is twice the trace, but in few dimensions it falls short.
        trace = self.spread * (1 + 4 / self.dimension) / 2
        return trace / fewer * (1 + math.sqrt(fewer / more)) ** 2


class BandedPoints(Points):
    """Points whose Gram matrix is the sum of their bands', so that all come from one pass."""

    def __init__(self, whole: Points, bands: Iterable[Band]) -> None:
        super().__init__(whole.rows, whole._gram, sketch=whole.sketch)
        self.has_coordinates = whole.has_coordinates
        self.bands = sorted(bands, key=lambda band: -band.level)
        self.least_variances = [band.least_variance for band in self.bands]
        self._is_summed = self._uses_gram and not self.sketch

    def finite(self, *, before_solving: bool = False) -> Array:
        if not self._is_summed:
            return super().finite(before_solving=before_solving)
        found = (band.points.finite(before_solving=before_solving) for band in self.bands)
        return reduce(np.logical_and, found)

    def select(self, mask: Array) -> Points:
        return self if mask.all() else self._each(lambda points: Points.select(points, mask))

    def mix(self, mixing: Any) -> Points:
        """Spreads are rescaled and not measured anew, since clipping can make most rows tie."""
        with np.errstate(over="ignore"):
            factor = float(np.square(np.median(abs(mixing) @ np.ones(self.size))))
        bands = (
            band._replace(points=band.points.mix(mixing), spread=band.spread * factor)
            for band in self.bands
        )
        return BandedPoints(super().mix(mixing), bands)

    def average(self, mixing: Any) -> Points:
        return self._each(lambda points: Points.average(points, mixing))

    def gram(self, keep: int) -> Gram:
        if self._is_summed and keep not in self._accurate_for:
            self._gram = summed([band.points.gram(keep) for band in self.bands], keep)
            self._accurate_for.add(keep)
        return super().gram(keep)

    def weighted(self, factors: Array, keep: int) -> Points:
        """Return points whose squared distances are the bands', each times its factor."""
        used = [(band.points, by) for band, by in zip(self.bands, factors, strict=True) if by]
        with np.errstate(over="ignore", invalid="ignore"):
            if self._uses_gram:
                grams = [(points.gram(keep), by) for points, by in used]
                return joined([replace(gram, matrix=by * gram.matrix) for gram, by in grams], keep)
            rows = np.hstack([points.rows.copied() * np.sqrt(by) for points, by in used])
        return Points(StackedRows(np.nan_to_num(rows, copy=False)))

    def _each(self, change: Callable[[Points], Points]) -> Points:
        bands = (band._replace(points=change(band.points)) for band in self.bands)
        return BandedPoints(change(self), bands)


def banded(
    points: Points, edges: Sequence[int], rng: np.random.Generator, is_integer: Array | None = None
) -> Points:
    """Return the points with bands, unless the leaves between the `edges` all vary alike."""
    if len(edges) < 3 or points.size < 3:
        return points
    variances = leaf_variances(points.rows, edges, rng)
    if is_integer is not None and is_integer.any():
        squares = leaf_squares(points.rows, edges)
        variances = floored(variances, squares, np.diff(edges), is_integer)
    return BandedPoints(points, split(points, edges, variances)) if differ(variances) else points


def bands_of(points: Points) -> list[Band]:
    """Return the points' bands, the widest first. If they have none, they are one."""
    if isinstance(points, BandedPoints):
        return points.bands
    return [Band(0, 0.0, points.rows.dimension, points)]


def band_lengths(points: Points, origin: Array | None) -> Array:
    """Return each point's distance from the `origin`, or from 0, within each band."""
    lengths = []
    for band in bands_of(points):
        rows = band.points.rows
        is_part = origin is not None and isinstance(points, BandedPoints)
        own = rows.columns_of(origin) if is_part else origin  # type: ignore[attr-defined]
        lengths.append(band.points.distances_to(own))
    return np.array(lengths)


def rescaled(points: Points, lengths: Array, factors: Array, keep: int) -> Points:
    """Return points that lie as these would if each were multiplied by a factor in each band."""
    parts = []
    for band, own, by in zip(bands_of(points), lengths, factors, strict=True):
        before = band.points.gram(keep)
        gram = before.rescaled(own, by, keep)
        spread = _spread_of(gram)
        if band.spread > _BAND_RATIO * _spread_of(before):  # It was `floored`, and must stay so.
            spread = max(spread, band.spread)
        parts.append({band.level: (spread, band.dimension, gram)})
    return joined_bands(parts, keep)


def _spread_of(gram: Gram) -> float:
    majority = len(gram.matrix) // 2 + 1
    spread = kth_smallest(kth_smallest(gram.squared_distances, majority), majority)
    with np.errstate(over="ignore"):
        return float(np.nan_to_num(spread * gram.scale * gram.scale, posinf=0))


def differ(variances: Array, ratio: float = _BAND_RATIO) -> bool:
    least = variances.min(where=variances > 0, initial=np.inf)
    return bool(variances.max() / ratio > least)


def joined_bands(shards: Sequence[dict[int, tuple[float, int, Gram]]], keep: int) -> Points:
    """Join each shard's bands, given by level as their spread, dimension and Gram matrix."""
    whole = joined([gram for own in shards for *_, gram in own.values()], keep)
    present = {level for own in shards for level in own}
    if len(present) == 1:
        return whole
    bands = []
    for level in present:
        spreads, sizes, grams = zip(*(own[level] for own in shards if level in own), strict=True)
        bands.append(Band(level, sum(spreads), sum(sizes), joined(grams, keep)))
    return BandedPoints(whole, bands)


def levels(variances: Array) -> list[int]:
    """Return each leaf's band. One that does not vary can set no scale, and joins the widest."""
    widest = variances.max() or 1
    return [math.floor(math.log(each or widest, _BAND_RATIO)) for each in variances.tolist()]


def split(points: Points, edges: Sequence[int], variances: Array) -> list[Band]:
    spans = defaultdict(list)
    spreads = defaultdict[int, float](float)
    for (start, stop), variance, level in zip(
        pairwise(edges), variances, levels(variances), strict=True
    ):
        if start < stop:
            spans[level].append(slice(start, stop))
            spreads[level] += float(variance) * (stop - start)
    bands = []
    for level, own in spans.items():
        rows = ColumnRows(points.rows, own)
        sketch = points.sketch
        is_sketched = sketch and rows.dimension > 2 * sketch.width
        part = Points(rows, sketch=sketch if is_sketched else None)
        bands.append(Band(level, spreads[level], rows.dimension, part))
    return bands


def floored(variances: Array, squares: Array, widths: Array, is_integer: Array) -> Array:
    """Where most values that vary are integers, judge no float leaf more finely than they can be.

    Otherwise their scales, however closely they agree, would be magnified until they decide the
    weights. A scale that is off by more than a step of the codes still stands out.
    """
    varying = widths * (variances > 0)
    if 2 * varying[is_integer].sum() <= varying.sum():
        return variances
    return np.where(is_integer, variances, np.maximum(variances, _CODE_STEP**2 * squares))
