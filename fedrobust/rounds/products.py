"""Judging and averaging LoRA pairs as their products."""

import math

import numpy as np

from fedrobust.geometry import Array, Points, Rows
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.low_rank import product_gram, refactored
from fedrobust.geometry.shards import joined
from fedrobust.geometry.views import ColumnRows
from fedrobust.rules.rule import Rule
from fedrobust.updates import Layout
from fedrobust.updates.adapters import Pair


def check_low_rank(rule: Rule, buckets: object) -> None:
    if rule.needs_coordinates:
        raise ValueError(
            'low_rank=True gives a rule only distances, and this needs more; try "filter"'
        )
    if buckets != "auto":
        raise ValueError("low_rank=True cannot average factors into buckets; leave out buckets=")


def as_products(rows: Rows, layout: Layout, keep: int) -> Points:
    """Return points that lie as the updates would with each pair multiplied out."""
    with np.errstate(all="ignore"):
        products = sum(product_gram(*_factors(rows, layout, pair)) for pair in layout.pairs)
    grams = [Gram(np.asarray(products), 1.0, np.dtype(np.float64))]
    paired = {path for pair in layout.pairs for path in (pair.a, pair.b)}
    if rest := [s for path, s in layout.columns.items() if path not in paired and s.start < s.stop]:
        grams.append(Points(ColumnRows(rows, rest)).gram(keep))
    return joined(grams, keep)


def average_products(value: Array, rows: Rows, layout: Layout, weights: Array) -> float:
    """Write each pair's mean product into `value`. Return how far cutting the rank moved them."""
    used, lost = np.flatnonzero(weights), 0.0
    for pair in layout.pairs:
        lefts, rights = _factors(rows.select(used), layout, pair)
        left = np.hstack([weight * b for weight, b in zip(weights[used], lefts, strict=True)])
        left, right, distance = refactored(left, np.vstack(rights), pair.rank)
        missing = layout.leaves[pair.a].shape[0] - len(right)
        value[layout.columns[pair.a]] = np.pad(right, ((0, missing), (0, 0))).ravel()
        largest = np.finfo(value.dtype).max
        value[layout.columns[pair.b]] = (
            np.pad(left, ((0, 0), (0, missing))).ravel().clip(-largest, largest)
        )
        lost = math.hypot(lost, distance)
    return lost


def _factors(rows: Rows, layout: Layout, pair: Pair) -> tuple[list[Array], list[Array]]:
    """Return each row's B and A, without their padding."""
    room = layout.leaves[pair.a].shape[0]
    lefts = rows.block(layout.columns[pair.b]).reshape(rows.size, -1, room)
    rights = rows.block(layout.columns[pair.a]).reshape(rows.size, room, -1)
    ranks = rights.any(axis=2).sum(axis=1)
    return (
        [b[:, :rank] for b, rank in zip(lefts, ranks, strict=True)],
        [a[:rank] for a, rank in zip(rights, ranks, strict=True)],
    )
