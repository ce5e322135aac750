"""How far out each update lies, and which way it points, whatever the rule then makes of it."""

from bisect import bisect_left, bisect_right
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array, Points, Rows
from fedrobust.geometry.bands import BandedPoints
from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.threads import ordered_map
from fedrobust.rules.history import MOST_CLIENTS
from fedrobust.rules.lengths import EvenLengths
from fedrobust.rules.round import Round

_WINDOWS = 8
_WINDOW_WIDTH = 1024
_LEAST_THREADED_ROWS = 64
_MOST_EXCUSE = 30.0  # Anyone can claim a count.


class Distances(NamedTuple):
    """Each update's distance from the middle, over the median one.

    Attributes:
        unexplained: The same, as far as an unusual count or trust does not explain it.
        dimension: How many values were compared.
    """

    radii: Array
    unexplained: Array
    dimension: int


def distances_of(round: Round, seen: Round, dimension: int) -> list[Distances]:
    """Measure the bulk of the model. If a few leaves vary far more, then measure all of it too.

    Args:
        seen: The round as its rule sees it, which knows the lengths of the changes.
    """
    evened = EvenLengths()._evened(seen)
    points = evened.points if evened else round.points
    keep = min(round.honest, round.size - 1)
    views = [(points, dimension)]
    if isinstance(points, BandedPoints):
        dimensions = np.array([band.dimension for band in points.bands])
        is_bulk = 2 * dimensions.cumsum() > dimensions.sum()
        if not is_bulk.all():
            bulk = points.weighted(is_bulk.astype(float), keep)
            views = [(bulk, int(dimensions[is_bulk].sum())), (points, int(dimensions[0]))]

    # A large site may take more steps, and a small one's mean is noisier.
    sizes = round.claimed_counts / np.median(round.claimed_counts)
    excuses = np.maximum(sizes / evened.scales, 1) if evened else np.maximum(sizes, sizes**-0.5)
    excuses = np.where(round.trusted, _MOST_EXCUSE, excuses.clip(max=_MOST_EXCUSE))
    found = []
    for view, width in views:
        radii = _relative(view, keep)
        found.append(Distances(radii, np.maximum(radii / excuses, np.minimum(radii, 1)), width))
    return found


def sampled_products(rows: Rows, origin: Rows | None = None) -> Array:
    """Return inner products about the origin on a few windows of columns, which count alike."""
    count = min(-(-rows.dimension // _WINDOW_WIDTH), _WINDOWS)
    starts = (rows.dimension * window // count for window in range(count))
    windows = [slice(start, min(start + _WINDOW_WIDTH, rows.dimension)) for start in starts]
    rows = rows.prefetched([span for window in windows for span in _by_leaf(rows, window)])

    def products_in(window: slice) -> Array:
        block = _across_leaves(rows, window)
        if origin is not None:
            block -= _across_leaves(origin, window)
        own = block @ block.T
        typical = np.median(own.diagonal())
        return np.asarray(own / typical if typical > 0 else np.zeros_like(own))

    threads = rows.most_threads if rows.size > _LEAST_THREADED_ROWS else 1
    with np.errstate(all="ignore"):
        return np.asarray(reduce(np.add, ordered_map(products_in, windows, threads)))


def as_cosines(products: Array) -> Array:
    """They are 0 for an update of zeros, or one too long to square."""
    with np.errstate(all="ignore"):
        lengths = np.sqrt(products.diagonal())
        cosines = products / lengths / lengths[:, None]
    return np.where(np.isfinite(cosines), cosines, 0)


def _across_leaves(rows: Rows, columns: slice) -> Array:
    return np.hstack([rows.block(span) for span in _by_leaf(rows, columns)], dtype=float)


def _by_leaf(rows: Rows, columns: slice) -> list[slice]:
    inner = rows.edges[
        bisect_right(rows.edges, columns.start) : bisect_left(rows.edges, columns.stop)
    ]
    edges = sorted({columns.start, *inner, columns.stop})
    return [slice(*span) for span in pairwise(edges)]


def _relative(points: Points, honest: int) -> Array:
    if points.size < 3:
        return np.ones(points.size)
    majority = points.size // 2 + 1
    if points.size > MOST_CLIENTS:
        squares = points.distances_from_core(majority, accurate_for=honest)
    else:
        squares = _from_the_majority(points.pairwise(honest), majority)
    radius = kth_smallest(squares, majority) or kth_smallest(squares, max(honest, majority))
    with np.errstate(all="ignore"):
        ratios = np.sqrt(squares / radius)
    return np.where(squares == 0, 0, np.where(np.isnan(ratios), np.inf, ratios))


def _from_the_majority(squares: Array, majority: int) -> Array:
    """Return squared distances from the mean of the tightest points. Each leaves itself out."""
    medoid = kth_smallest(squares, majority).argmin()
    core = np.argsort(squares[medoid], kind="stable")[:majority]
    with np.errstate(all="ignore"):
        found = squares[:, core].mean(axis=1) - squares[np.ix_(core, core)].mean() / 2
        found[core] *= (majority / (majority - 1)) ** 2
    return np.asarray(np.maximum(found, 0))
