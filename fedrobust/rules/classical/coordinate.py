"""Rules that average a window of each coordinate's sorted values.

A client's weight is its share of the values that were averaged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.frame import sorted_columns
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class Median(Rule):
    """Each coordinate's median (Yin et al., 2018)."""

    _needs_exact_distances = False

    def combine(self, round: Round, state: Any) -> Decision:
        return trimmed_mean(round.points, (round.size - 1) // 2)


@dataclass(frozen=True)
class TrimmedMean(Rule):
    """Each coordinate's mean without its f least and f greatest values (Yin et al., 2018)."""

    _needs_exact_distances = False

    def combine(self, round: Round, state: Any) -> Decision:
        return trimmed_mean(round.points, round.byzantine)


@dataclass(frozen=True)
class MeanAroundMedian(Rule):
    """Each coordinate's mean over the n - f values nearest to its median (Xie et al., 2018)."""

    _needs_exact_distances = False

    def combine(self, round: Round, state: Any) -> Decision:
        return mean_around_median(round.points, round.honest)


def trimmed_mean(points: Points, cut: int) -> Decision:
    return _average_windows(points, lambda columns: columns[:, cut : points.size - cut])


def mean_around_median(points: Points, keep: int) -> Decision:
    size = points.size

    def nearest(columns: Array) -> Array:
        median = (columns[:, (size - 1) // 2] / 2 + columns[:, size // 2] / 2)[:, None]
        # The window slides up for as long as the value that it gains is nearer than the one lost.
        starts = (columns[:, keep:] - median < median - columns[:, : size - keep]).sum(axis=1)
        windows = np.lib.stride_tricks.sliding_window_view(columns, keep, axis=1)
        return np.asarray(windows[np.arange(len(columns)), starts])

    return _average_windows(points, nearest)


def _average_windows(points: Points, window_of: Callable[[Array], Array]) -> Decision:
    value = np.empty(points.rows.dimension, points.rows.dtype)

    def average(block: Array, columns: slice, _scratch: Array) -> Array:
        window = window_of(sorted_columns(block))
        least, most = window[:, 0].copy(), window[:, -1].copy()
        shares = np.full(window.shape[1], 1 / window.shape[1], window.dtype)
        np.clip(window @ shares, least, most, out=value[columns])
        is_used = np.packbits((block >= least) & (block <= most), axis=1)
        return np.asarray(np.bitwise_count(is_used).sum(axis=1, dtype=np.int32))

    used = sum(points.rows.map(average), np.zeros(points.size))
    return Decision(used / used.sum(), value=value)
