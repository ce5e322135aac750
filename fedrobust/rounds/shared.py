"""Keeping what the honest clients share: frozen leaves, tied leaves and non-negative ones.

All but f rows stand for the honest. A weighted mean would round their values, and would let an
attacker with any weight break the pattern.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array, Rows
from fedrobust.geometry.cloud import lengths

_PROBE = 8
_BLOCK_VALUES = 2**19


class Survey(NamedTuple):
    """By leaf and row: whether it has the majority's values, and whether it has none below 0.

    Once too few rows are left for a leaf, they are no longer exact. Shards' surveys combine by AND.
    """

    is_same: Array
    is_nonnegative: Array


def survey(rows: Rows, edges: Sequence[int], honest: int) -> Survey:
    probes = _probes(rows, edges)
    medians = np.partition(probes, rows.size // 2, axis=1)[:, [rows.size // 2]]
    # If no row may stray, no sign needs mending.
    found = Survey(
        (probes == medians).all(axis=2), (probes.min(axis=2) >= 0) & (honest < rows.size)
    )
    most = np.maximum(*(mask.sum(axis=1) for mask in found))
    for leaf in np.flatnonzero(most >= honest).tolist():
        is_same, is_nonnegative = (mask[leaf] for mask in found)
        for columns in _spans(rows, edges[leaf], edges[leaf + 1]):
            block = rows.block(columns)
            if is_same.sum() >= honest:
                alike = (block == block[is_same.argmax()]).all(axis=1)
                if alike.sum() < honest:
                    alike = (block == _medians(block)).all(axis=1)
                is_same &= alike
            if is_nonnegative.sum() >= honest:
                is_nonnegative &= block.min(axis=1) >= 0
            if max(is_same.sum(), is_nonnegative.sum()) < honest:
                break
    return found


def restore(
    value: Array,
    rows: Rows,
    edges: Sequence[int],
    honest: int,
    found: Survey,
    *,
    is_mean: bool = True,
) -> float:
    """Mend the aggregate in place, and return how far that moved it.

    An aggregate that is no weighted mean may have moved a frozen leaf on purpose, as clipping
    does. Then only rounding is undone.
    """
    moved = 0.0

    def mend(columns: slice, mended: Array) -> None:
        nonlocal moved
        with np.errstate(over="ignore"):
            moved = math.hypot(moved, lengths((mended - value[columns])[None])[0])
        value[columns] = mended

    is_frozen = found.is_same.sum(axis=1) >= honest
    for leaf in np.flatnonzero(is_frozen).tolist():
        holder = rows.select(found.is_same[leaf].argmax(keepdims=True))
        for columns in _spans(holder, edges[leaf], edges[leaf + 1]):
            frozen = holder.block(columns)[0]
            with np.errstate(over="ignore"):
                if is_mean or np.allclose(value[columns], frozen, atol=0):
                    mend(columns, frozen)
    for leaf in np.flatnonzero(found.is_nonnegative.sum(axis=1) >= honest).tolist():
        for columns in _spans(rows, edges[leaf], edges[leaf + 1]):
            if (is_negative := value[columns] < 0).any():
                mend(columns, np.where(is_negative, _medians(rows.block(columns)), value[columns]))
    for first, second in _tie_candidates(rows, edges, honest, is_frozen):
        if not np.array_equal(value[first], value[second]) and _are_tied(
            rows, first, second, honest
        ):
            mend(second, value[first])
    return moved


def _tie_candidates(
    rows: Rows, edges: Sequence[int], honest: int, is_frozen: Array
) -> Iterator[tuple[slice, slice]]:
    """Yield leaves of one size whose probes agree in all but f rows, each with the earliest."""
    widths = np.where(is_frozen, 0, np.diff(edges))
    if len(set(widths.tolist())) == len(widths):
        return
    probes, earliest = _probes(rows, edges), dict[tuple[int, int, bytes], list[int]]()
    for leaf in np.flatnonzero(widths).tolist():
        # One of any f + 1 rows shows the tie.
        keys = [
            (row, widths[leaf], probes[leaf, row].tobytes())
            for row in range(rows.size - honest + 1)
        ]
        for other in sorted({other for key in keys for other in earliest.get(key, ())}):
            if (probes[leaf] == probes[other]).all(axis=1).sum() >= honest:
                yield slice(*edges[other : other + 2]), slice(*edges[leaf : leaf + 2])
        for key in keys:
            earliest[key] = [*earliest.get(key, ())[-_PROBE:], leaf]


def _are_tied(rows: Rows, first: slice, second: slice, honest: int) -> bool:
    alike, shift = np.ones(rows.size, bool), second.start - first.start
    for columns in _spans(rows, first.start, first.stop):
        other = slice(columns.start + shift, columns.stop + shift)
        alike &= (rows.block(columns) == rows.block(other)).all(axis=1)
        if alike.sum() < honest:
            return False
    return True


def _probes(rows: Rows, edges: Sequence[int]) -> Array:
    """Return a few values from the middle of each leaf, which rule most patterns out."""
    probes = np.zeros((len(edges) - 1, rows.size, _PROBE), rows.dtype)
    for probe, (start, stop) in zip(probes, pairwise(edges), strict=True):
        if width := min(stop - start, _PROBE):
            first = (start + stop - width) // 2
            probe[:, :width] = rows.block(slice(first, first + width))
    return probes


def _spans(rows: Rows, start: int, stop: int) -> Iterator[slice]:
    width = max(_BLOCK_VALUES // rows.size, _PROBE)
    return (slice(first, min(first + width, stop)) for first in range(start, stop, width))


def _medians(block: Array) -> Array:
    return np.asarray(np.partition(block, len(block) // 2, axis=0)[len(block) // 2])
