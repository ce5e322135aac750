"""Keeping what the honest clients share: frozen leaves, tied leaves and non-negative ones.

All but f rows stand for the honest. A weighted mean would round their values, and would let an
attacker with any weight break the pattern.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array, Rows
from fedrobust.geometry.cloud import lengths

_PROBE = 8  # values from the middle of each leaf, which rule most patterns out
_BLOCK_VALUES = 2**19


class Survey(NamedTuple):
    """By leaf and row: whether it has the majority's values, and whether it has none below 0.

    Once too few rows are left for a leaf, they are no longer exact. Shards' surveys combine by AND.
    """

    is_same: Array
    is_nonnegative: Array


class Repairs(NamedTuple):
    """What to restore in an aggregate.

    Attributes:
        holders: For each leaf to pin, a row that has the shared values. The other leaves have -1.
        is_forced: By leaf, whether to pin it even where the rule has moved it on purpose.
        is_nonnegative: By leaf, whether to replace its negative values.
        may_be_tied: By leaf, whether to look for a twin.
        trusted: The weight of each row that is a trusted client's, and 0 for the others.
        counts_trusted: Whether those rows' changes to a pinned leaf count.
        least: How many rows must share a tie.
        safe_rank: A rank in each sorted column at which no attacker can put a huge value.
    """

    holders: Array
    is_forced: Array
    is_nonnegative: Array
    may_be_tied: Array
    trusted: Array
    counts_trusted: bool
    least: int
    safe_rank: int


class Restored(NamedTuple):
    """How far the repairs moved the aggregate, and the leaves whose signs or ties they mended."""

    distance: float
    is_mended: Array


def survey(rows: Rows, edges: Sequence[int], least_same: int, least_nonnegative: int) -> Survey:
    """Find who shares each leaf's pattern. A pattern is given up once fewer than the least do."""
    probes = _probes(rows, edges)
    medians = np.sort(probes, axis=1)[:, rows.size // 2, None]
    found = Survey((probes == medians).all(axis=2), probes.min(axis=2) >= 0)
    may_be_same = found.is_same.sum(axis=1) >= least_same
    may_be_nonnegative = found.is_nonnegative.sum(axis=1) >= least_nonnegative
    for leaf in (may_be_same | may_be_nonnegative).nonzero()[0].tolist():
        is_same = found.is_same[leaf]
        is_nonnegative = found.is_nonnegative[leaf]
        for columns in spans(rows, edges[leaf], edges[leaf + 1]):
            if is_same.sum() < least_same and is_nonnegative.sum() < least_nonnegative:
                break
            block = rows.block(columns)
            if is_same.sum() >= least_same:
                is_alike = (block == block[is_same.argmax()]).all(axis=1)
                if 2 * is_alike.sum() <= rows.size:
                    is_alike = (block == _ranked(block, rows.size // 2)).all(axis=1)
                is_same &= is_alike
            if is_nonnegative.sum() >= least_nonnegative:
                is_nonnegative &= block.min(axis=1) >= 0
    return found


def restore(value: Any, rows: Rows, edges: Sequence[int], repairs: Repairs) -> Restored:
    """Make the repairs in `value`, which is anything flat that can be read and set by slices."""
    distance = 0.0
    is_mended = np.zeros(len(edges) - 1, bool)

    def write(columns: slice, mended: Array) -> None:
        nonlocal distance
        with np.errstate(over="ignore"):
            [moved] = lengths((mended - value[columns])[None])
        distance = math.hypot(distance, moved)
        value[columns] = mended

    for leaf in np.flatnonzero(repairs.holders >= 0).tolist():
        for columns, pinned in _pinned(rows, edges[leaf], edges[leaf + 1], leaf, repairs):
            with np.errstate(over="ignore"):
                if repairs.is_forced[leaf] or np.allclose(value[columns], pinned, atol=0):
                    write(columns, pinned)

    for leaf in np.flatnonzero(repairs.is_nonnegative).tolist():
        for columns in spans(rows, edges[leaf], edges[leaf + 1]):
            is_negative = value[columns] < 0
            if is_negative.any():
                typical = _ranked(rows.block(columns), repairs.safe_rank)
                write(columns, np.where(is_negative, typical, value[columns]))
                is_mended[leaf] = True

    for first, second in _tie_candidates(rows, edges, repairs):
        original = slice(edges[first], edges[first + 1])
        twin = slice(edges[second], edges[second + 1])
        if np.array_equal(value[original], value[twin]):
            continue
        is_tied = _tied_rows(rows, original, twin, repairs.least)
        if is_tied.sum() >= repairs.least and is_tied[repairs.trusted > 0].all():
            write(twin, value[original])
            is_mended[second] |= not is_tied.all()
    return Restored(distance, is_mended)


def _pinned(
    rows: Rows, start: int, stop: int, leaf: int, repairs: Repairs
) -> Iterator[tuple[slice, Array]]:
    """Yield the shared values of a leaf, plus any trusted changes to them, block by block."""
    counted = np.flatnonzero(repairs.trusted) if repairs.counts_trusted else np.zeros(0, int)
    chosen = np.union1d(counted, repairs.holders[leaf])
    selected = rows.select(chosen)
    holder = int(np.searchsorted(chosen, repairs.holders[leaf]))
    weights = repairs.trusted[chosen]
    for columns in spans(selected, start, stop):
        block = selected.block(columns)
        shared = block[holder]
        if (block == shared).all():
            yield columns, shared
        else:
            yield columns, shared + (weights @ (block - shared)).astype(shared.dtype)


def _tie_candidates(
    rows: Rows, edges: Sequence[int], repairs: Repairs
) -> Iterator[tuple[int, int]]:
    """Yield pairs of leaves of one size whose probes agree in enough rows, the earlier first."""
    widths = np.where(repairs.may_be_tied, np.diff(edges), 0)
    leaves = np.flatnonzero(widths).tolist()
    if len(set(widths[leaves].tolist())) == len(leaves):
        return
    probes = _probes(rows, edges)
    witnesses = range(rows.size - repairs.least + 1)  # One of any f + 1 rows shows the tie.
    seen: dict[tuple[int, int, bytes], list[int]] = {}
    for leaf in leaves:
        keys = [(row, widths[leaf], probes[leaf, row].tobytes()) for row in witnesses]
        for other in sorted({other for key in keys for other in seen.get(key, ())}):
            if (probes[leaf] == probes[other]).all(axis=1).sum() >= repairs.least:
                yield other, leaf
        for key in keys:
            seen[key] = [*seen.get(key, ())[-_PROBE:], leaf]


def _tied_rows(rows: Rows, original: slice, twin: slice, least: int) -> Array:
    """Return which rows have the same values in both, unless fewer than `least` do."""
    is_tied = np.ones(rows.size, bool)
    shift = twin.start - original.start
    for columns in spans(rows, original.start, original.stop):
        shifted = slice(columns.start + shift, columns.stop + shift)
        is_tied &= (rows.block(columns) == rows.block(shifted)).all(axis=1)
        if is_tied.sum() < least:
            break
    return is_tied


def _probes(rows: Rows, edges: Sequence[int]) -> Array:
    probes = np.zeros((len(edges) - 1, rows.size, _PROBE), rows.dtype)
    middles = {}
    for leaf, (start, stop) in enumerate(pairwise(edges)):
        width = min(stop - start, _PROBE)
        if width:
            first = (start + stop - width) // 2
            middles[leaf] = slice(first, first + width)
    rows = rows.prefetched(list(middles.values()))
    for leaf, columns in middles.items():
        probes[leaf, :, : columns.stop - columns.start] = rows.block(columns)
    return probes


def spans(rows: Rows, start: int, stop: int) -> Iterator[slice]:
    width = max(_BLOCK_VALUES // rows.size, _PROBE)
    return (slice(first, min(first + width, stop)) for first in range(start, stop, width))


def _ranked(block: Array, rank: int) -> Array:
    """Return each column's value of that rank, counted from 0."""
    return np.asarray(np.partition(block, rank, axis=0)[rank])
