"""Judging and averaging LoRA pairs as their products."""

import math
from typing import TypeAlias

import numpy as np

from fedrobust.geometry import Array, Points, Rows, StackedRows
from fedrobust.geometry.bands import (
    differ,
    floored,
    joined_bands,
    levels,
    split,
)
from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.leaf_scales import leaf_squares, leaf_variances
from fedrobust.geometry.low_rank import factored_like, product_gram, refactored
from fedrobust.geometry.views import ColumnRows
from fedrobust.rounds.plan import Plan
from fedrobust.updates import Layout
from fedrobust.updates.adapters import Pair

# A product's variance per value is known only roughly, so only gross differences are balanced.
_LEAST_BALANCED_RATIO = 100.0
_MOST_DETOUR = 2.0

Factors: TypeAlias = tuple[Array, Array]  # B and A


def judged_points(buckets: Points, layout: Layout, plan: Plan, rng: np.random.Generator) -> Points:
    """Return points that lie as the updates would with each LoRA pair multiplied out.

    For balancing, all products together count as one more leaf.
    """
    if not layout.pairs:
        return buckets
    rows = buckets.rows
    keep = plan.buckets - plan.budget
    with np.errstate(all="ignore"):
        products = sum(product_gram(*_factors(rows, layout, pair)) for pair in layout.pairs)
    gram = Gram(np.asarray(products), 1.0, np.dtype(np.float64))
    majority = rows.size // 2 + 1
    spread = float(kth_smallest(kth_smallest(gram.squared_distances, majority), majority))

    others, is_integer = _other_leaves(rows, layout)
    width = rows.dimension - others.dimension
    variances = np.ones(len(others.edges))
    if plan.is_balanced and others.dimension and math.isfinite(spread):
        measured = leaf_variances(others, others.edges, rng)
        if is_integer.any():
            squares = leaf_squares(others, others.edges)
            measured = floored(measured, squares, np.diff(others.edges), is_integer)
        measured = np.r_[measured, spread / width]
        if differ(measured, _LEAST_BALANCED_RATIO):
            variances = measured

    parts = [{levels(variances)[-1]: (spread, width, gram)}]
    for band in split(Points(others), others.edges, variances[:-1]) if others.dimension else []:
        parts.append({band.level: (band.spread, band.dimension, band.points.gram(keep))})
    return joined_bands(parts, keep)


def product_lengths(rows: Rows, layout: Layout, model: Array | None, *, is_origin: bool) -> Array:
    """Return each row's length with its pairs multiplied out, less the `model`'s products.

    Args:
        is_origin: Whether the other leaves are whole too, and not changes to the model's.
    """
    lengths = np.zeros(rows.size)
    others, _ = _other_leaves(rows, layout)
    if others.dimension:
        origin = others.columns_of(model) if is_origin and model is not None else None
        lengths = Points(others).distances_to(origin).astype(float)
    start = np.zeros(rows.dimension) if model is None else model
    for pair in layout.pairs:
        [old_b], [old_a] = _factors(StackedRows(start[None]), layout, pair)
        for row, (b, a) in enumerate(zip(*_factors(rows, layout, pair), strict=True)):
            *_, length = refactored(np.hstack([b, -old_b]), np.vstack([a, old_a]), rank=0)
            lengths[row] = math.hypot(lengths[row], length)
    return np.where(np.isnan(lengths), np.inf, lengths)


def average_products(
    value: Array, rows: Rows, layout: Layout, weights: Array, model: Array | None
) -> float:
    """Write each pair's mean product into `value`. Return how far cutting the rank moved them."""
    used = np.flatnonzero(weights)
    largest = np.finfo(value.dtype).max
    lost = 0.0
    for pair in layout.pairs:
        lefts, rights = _factors(rows.select(used), layout, pair)
        left = np.hstack([weight * b for weight, b in zip(weights[used], lefts, strict=True)])
        left, right, distance = refactored(left, np.vstack(rights), pair.rank)
        left, right = _padded(left, right, pair.rank)
        usual = _median_factors(rows, layout, pair)
        old = None if model is None else _median_factors(StackedRows(model[None]), layout, pair)
        left, right = _steady_factors(left, right, usual, old)
        left, right = _padded(left, right, layout.leaves[pair.a].shape[0])
        value[layout.columns[pair.a]] = right.ravel().clip(-largest, largest)
        value[layout.columns[pair.b]] = left.ravel().clip(-largest, largest)
        lost = math.hypot(lost, distance)
    return lost


def _steady_factors(left: Array, right: Array, usual: Factors, old: Factors | None) -> Factors:
    """Return factors of the product that a server optimiser can step to from the `old` ones.

    Those that resemble the clients' `usual` ones give the step that a plain mean would. But clients
    may turn or rescale their factors, and then only the global model's are a guide.
    """
    like_usual = factored_like(left, right, *usual)
    if old is None:
        return like_usual
    like_old = factored_like(left, right, *old)
    is_near = _distance(like_usual, old) <= _MOST_DETOUR * _distance(like_old, old)
    return like_usual if is_near else like_old


def _distance(factors: Factors, others: Factors) -> float:
    with np.errstate(over="ignore"):
        return math.hypot(*(np.linalg.norm(a - b) for a, b in zip(factors, others, strict=True)))


def _padded(left: Array, right: Array, rank: int) -> Factors:
    missing = rank - len(right)
    return np.pad(left, ((0, 0), (0, missing))), np.pad(right, ((0, missing), (0, 0)))


def _other_leaves(rows: Rows, layout: Layout) -> tuple[ColumnRows, Array]:
    """Return the columns of the leaves that are no factors, and which of those are integers."""
    factors = {path for pair in layout.pairs for path in (pair.a, pair.b)}
    paths = [path for path, leaf in layout.continuous.items() if leaf.width and path not in factors]
    is_integer = np.array([layout.leaves[path].dtype.kind in "iu" for path in paths], bool)
    return ColumnRows(rows, [layout.columns[path] for path in paths]), is_integer


def _median_factors(rows: Rows, layout: Layout, pair: Pair) -> Factors:
    """Return the rows' median B and A, value by value, with the rank of the result."""
    room = layout.leaves[pair.a].shape[0]
    middle = rows.size // 2
    b = np.partition(rows.block(layout.columns[pair.b]), middle, axis=0)[middle].astype(float)
    a = np.partition(rows.block(layout.columns[pair.a]), middle, axis=0)[middle].astype(float)
    return b.reshape(-1, room)[:, : pair.rank], a.reshape(room, -1)[: pair.rank]


def _factors(rows: Rows, layout: Layout, pair: Pair) -> tuple[list[Array], list[Array]]:
    """Return each row's B and A, without their padding."""
    room = layout.leaves[pair.a].shape[0]
    lefts = rows.block(layout.columns[pair.b]).reshape(rows.size, -1, room)
    rights = rows.block(layout.columns[pair.a]).reshape(rows.size, room, -1)
    is_used = np.asarray(rights.any(axis=2) | lefts.any(axis=1))
    ranks = room - is_used[:, ::-1].argmax(axis=1)
    return (
        [b[:, :rank] for b, rank in zip(lefts, ranks, strict=True)],
        [a[:rank] for a, rank in zip(rights, ranks, strict=True)],
    )
