"""Judging and averaging LoRA pairs as their products."""

import math

import numpy as np

from fedrobust.geometry import Array, Points, Rows
from fedrobust.geometry.bands import differ, joined_bands, leaf_variances, levels, split
from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.low_rank import product_gram, refactored
from fedrobust.geometry.views import ColumnRows
from fedrobust.rounds.plan import Plan
from fedrobust.updates import Layout
from fedrobust.updates.adapters import Pair

# A product's variance per value is known only roughly, so only gross differences are balanced.
_LEAST_BALANCED_RATIO = 100.0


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

    factors = {path for pair in layout.pairs for path in (pair.a, pair.b)}
    spans = [span for path, span in layout.columns.items() if path not in factors]
    others = ColumnRows(rows, [span for span in spans if span.start < span.stop])
    width = rows.dimension - others.dimension
    variances = np.ones(len(others.edges))
    if plan.is_balanced and others.dimension and math.isfinite(spread):
        measured = np.r_[leaf_variances(others, others.edges, rng), spread / width]
        if differ(measured, _LEAST_BALANCED_RATIO):
            variances = measured

    parts = [{levels(variances)[-1]: (spread, width, gram)}]
    for band in split(Points(others), others.edges, variances[:-1]) if others.dimension else []:
        parts.append({band.level: (band.spread, band.dimension, band.points.gram(keep))})
    return joined_bands(parts, keep)


def average_products(value: Array, rows: Rows, layout: Layout, weights: Array) -> float:
    """Write each pair's mean product into `value`. Return how far cutting the rank moved them."""
    used = np.flatnonzero(weights)
    lost = 0.0
    for pair in layout.pairs:
        lefts, rights = _factors(rows.select(used), layout, pair)
        left = np.hstack([weight * b for weight, b in zip(weights[used], lefts, strict=True)])
        left, right, distance = refactored(left, np.vstack(rights), pair.rank)
        missing = layout.leaves[pair.a].shape[0] - len(right)
        value[layout.columns[pair.a]] = np.pad(right, ((0, missing), (0, 0))).ravel()
        largest = np.finfo(value.dtype).max
        padded = np.pad(left, ((0, 0), (0, missing)))
        value[layout.columns[pair.b]] = padded.ravel().clip(-largest, largest)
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
