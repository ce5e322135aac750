"""Recognising compressed updates, whose integer leaves say where their values belong."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fedrobust.geometry import Array, Rows
from fedrobust.updates.layout import Layout, Leaf
from fedrobust.updates.leaves import is_inexact
from fedrobust.updates.tree import Path, describe

_SAMPLED_CLIENTS = 9
_SAMPLED_VALUES = 4096
_COUNTER = re.compile(r"count|step|num_|tracked|size|shape", re.IGNORECASE)


def index_leaves(
    layout: Layout, discrete: Sequence[Sequence[Array]], rows: Rows | None
) -> list[str]:
    """Return the integer leaves that look like top-k indices.

    Such a leaf has an entry for each value of some other leaf. In most clients its entries are
    distinct and not negative, and the clients do not agree on them.

    Args:
        discrete: The clients' integer leaves.
        rows: Their flat rows, which hold the narrow integers, if this process can read them.
    """
    found = []
    for path, leaf in layout.leaves.items():
        if leaf.dtype.kind not in "iu" or not _has_partner(path, leaf, layout):
            continue
        if path in layout.discrete:
            place = list(layout.discrete).index(path)
            samples = [own[place] for own in discrete[:_SAMPLED_CLIENTS]]
        elif rows is not None:
            first = rows.select(np.arange(min(rows.size, _SAMPLED_CLIENTS)))
            samples = list(first.block(layout.columns[path]).reshape(-1, *leaf.shape))
        else:
            continue
        if _are_indices(samples):
            found.append(describe(path))
    return found


def _has_partner(path: Path, leaf: Leaf, layout: Layout) -> bool:
    """Whether a leaf of values has its size, or one value for each of its rows or columns."""
    if not leaf.shape or not leaf.width or _COUNTER.search(describe(path)):
        return False
    sizes = {leaf.width, *leaf.shape} if len(leaf.shape) == 2 else {leaf.width}
    partners = (other for own, other in layout.continuous.items() if own != path)
    is_wide = leaf.dtype.itemsize > layout.widest_weights
    return any(
        math.prod(other.shape) in sizes and (is_wide or is_inexact(other.dtype))
        for other in partners
    )


def _are_indices(samples: list[Array]) -> bool:
    plausible = [sample for sample in samples if _is_distinct_and_nonnegative(sample)]
    different = {sample.ravel()[:_SAMPLED_VALUES].tobytes() for sample in plausible}
    return len(different) > 1 and 2 * len(different) > len(samples)


def _is_distinct_and_nonnegative(sample: Array) -> bool:
    table = sample.reshape(-1, sample.shape[-1])[:_SAMPLED_VALUES, :_SAMPLED_VALUES]
    if table.min() < 0:
        return False
    if np.diff(np.sort(table), axis=1).all():  # one list of indices, or one for each row
        return True
    # Or coordinates, with an axis in each row or in each column.
    axis = int(table.shape[1] > table.shape[0])
    is_narrow = 1 < min(table.shape) <= 4
    return is_narrow and np.unique(table, axis=axis).shape == table.shape
