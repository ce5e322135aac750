"""Screening a whole round at once, where the majority decides the structure."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Sized
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from statistics import median_high
from typing import Any

import numpy as np

from fedrobust.checks import QuorumError
from fedrobust.geometry import Array, ListedRows, Points, StackedRows
from fedrobust.updates.adapters import find_pairs, with_rank
from fedrobust.updates.foreign import sparse_format
from fedrobust.updates.layout import RANK_ROOM, Layout, Leaf, screen_count
from fedrobust.updates.literals import as_numbers
from fedrobust.updates.tensors import as_array, is_real, is_tensor
from fedrobust.updates.tree import BadUpdate, Path, Tree, take_apart

_USUAL_RANKS = 64


@dataclass(frozen=True)
class Batch:
    """A round's screened updates.

    Attributes:
        layout: Their structure.
        points: The accepted updates.
        accepted, counts: Each accepted update's index among all, and the count that it claims.
        discrete: Accepted updates' integer leaves.
        rejected: Why the others were rejected, by index.
        trees: The accepted updates as they came, until `finite` has read them.
        coded: For each well-formed update, the float leaves that came as narrow integers.
    """

    layout: Layout
    points: Points
    accepted: Array
    counts: Array
    discrete: list[list[Array]] = field(default_factory=list)
    rejected: dict[int, str] = field(default_factory=dict)
    trees: Sequence[Tree] = ()
    coded: Sequence[Sequence[Path]] = ()

    def finite(self, *, before_solving: bool) -> "Batch":
        """Reject the updates that hold NaN or infinity. See `Points.finite` for the argument."""
        finite = self.points.finite(before_solving=before_solving)
        if finite.all():
            return self
        if self.trees and 2 * finite.sum() < len(finite):  # Most may share a mask of infinities.
            layout = self.layout.with_infinities(self.trees, least=len(finite) // 2 + 1)
            pieces, discrete, _ = zip(*map(layout.screen, self.trees), strict=True)
            points = Points(ListedRows(pieces, layout.dtype), sketch=self.points.sketch)
            masked = replace(self, layout=layout, points=points, discrete=list(discrete), trees=())
            return masked.finite(before_solving=before_solving)
        rows = self.points.rows
        rejected = dict(self.rejected)
        for place in np.flatnonzero(~finite):
            row = rows.select(np.array([place])).copied()[0] if len(rows.edges) > 2 else np.zeros(1)
            rejected[int(self.accepted[place])] = self.layout.not_finite(row)
        require_some(finite.sum(), rejected.values())
        return replace(
            self,
            points=self.points.select(finite),
            accepted=self.accepted[finite],
            counts=self.counts[finite],
            discrete=list(compress(self.discrete, finite)),
            rejected=dict(sorted(rejected.items())),
            trees=(),
        )


def as_updates(updates: Any) -> Any:
    """Return one array or tensor with a row per client, or a list with an update per client."""
    if sparse_format(updates):
        updates = updates.to_dense() if is_tensor(updates) else updates.toarray()
    if hasattr(updates, "__array__") and not np.ma.is_masked(updates):
        array = as_array(updates)
        updates = updates if is_tensor(updates) and array.ndim else array
        if array.ndim and is_real(array.dtype):
            return updates if array.ndim <= 2 or array.flags.c_contiguous else list(updates)
    is_scalar = isinstance(updates, np.ndarray) and not updates.ndim
    if is_scalar or isinstance(updates, Mapping | str | bytes) or not isinstance(updates, Iterable):
        raise TypeError(
            f"updates must be an (n, d) array or a sequence with one update per client, "
            f"got {type(updates).__name__}"
        )
    listed = list(updates)
    numbers = as_numbers(listed) if listed and isinstance(listed[0], int | float) else None
    return listed if numbers is None else numbers


def screen_batch(updates: Any, counts: Any, byzantine: int, low_rank: bool = False) -> Batch:
    """Screen every update's structure and count. `Batch.finite` then reads the values."""
    rejected: dict[int, str] = {}
    claimed = screen_counts(counts, len(updates), rejected)
    if isinstance(updates, list):
        trees = screen_each(take_apart, dict(enumerate(updates)), rejected)
        require_some(len(trees), rejected.values())
        if low_rank:
            layout = _low_rank_layout(trees, len(updates), byzantine, rejected)
        else:
            layout = majority_layout(trees.values(), len(updates), byzantine)
        return listed_batch(layout, trees, claimed, rejected)
    if type(updates) is np.ndarray:
        layout = _array_layout(updates.shape[1:], updates.dtype)
    else:
        layout = Layout.agreed_by([take_apart(updates[0, ...])])
    layout = layout.with_pairs({}) if low_rank else layout  # It raises: an array has no keys.
    accepted = np.arange(len(updates))
    accepted = np.delete(accepted, list(rejected)) if rejected else accepted
    require_some(len(accepted), rejected.values())
    rows = StackedRows(as_array(updates).reshape(len(updates), -1), accepted if rejected else None)
    return Batch(layout, Points(rows), accepted, claimed[accepted], rejected=rejected)


@lru_cache(maxsize=16)  # A tiny round would spend a tenth of its time here.
def _array_layout(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Layout:
    return Layout.agreed_by([take_apart(np.broadcast_to(np.zeros((), dtype), shape))])


def listed_batch(
    layout: Layout, trees: dict[int, Tree], claimed: Array, rejected: dict[int, str]
) -> Batch:
    """Screen the updates against a layout, where they lie. `rejected` gains those that fail."""
    screened = screen_each(layout.screen, trees, rejected)
    screened = {index: update for index, update in screened.items() if index not in rejected}
    require_some(len(screened), rejected.values())
    accepted = np.array(list(screened))
    return Batch(
        layout,
        Points(ListedRows([update.pieces for update in screened.values()], layout.dtype)),
        accepted,
        claimed[accepted],
        [update.discrete for update in screened.values()],
        dict(sorted(rejected.items())),
        trees=[trees[index] for index in screened],
        coded=[update.coded for update in screened.values()],
    )


def require_some(accepted: int, reasons: Iterable[str]) -> None:
    if not accepted:
        raise QuorumError(
            f"every update was rejected, so the round is empty; the first because "
            f"{next(iter(reasons))}. Send at least one valid update"
        )


def screen_each(check: Any, items: Mapping[int, Any], rejected: dict[int, str]) -> dict[int, Any]:
    """Return `check(item)` by index for the items that pass, and note why the others fail."""
    passed = {}
    for index, item in items.items():
        try:
            passed[index] = check(item)
        except BadUpdate as problem:
            rejected.setdefault(index, str(problem))
    return passed


def screen_counts(counts: Any, size: int, rejected: dict[int, str]) -> Array:
    claimed = np.ones(size)
    if counts is None:
        return claimed
    is_unordered = isinstance(counts, Mapping | AbstractSet | str | bytes)
    if is_unordered or not isinstance(counts, Sized) or getattr(counts, "ndim", 1) == 0:
        raise TypeError(f"counts must be a sequence, one per update, got {type(counts).__name__}")
    if len(counts) != size:
        raise ValueError(f"counts has {len(counts)} entries for {size} updates; pass one for each")
    passed = screen_each(screen_count, dict(enumerate(counts)), rejected)  # type: ignore[arg-type]
    claimed[list(passed)] = list(passed.values())
    return claimed


def _low_rank_layout(
    trees: dict[int, Tree], size: int, byzantine: int, rejected: dict[int, str]
) -> Layout:
    """Vote with every rank taken as 1. The result has the median rank."""
    voters = []
    ranks = defaultdict(list)
    for index, pairs in screen_each(lambda tree: find_pairs(tree.leaves), trees, rejected).items():
        leaves = dict(trees[index].leaves)
        for pair in pairs:
            ranks[pair.a].append(pair.rank)
            for path, shape in with_rank(pair, leaves, 1).items():
                leaves[path] = Leaf(shape, leaves[path].dtype)
        voters.append(trees[index]._replace(leaves=leaves))
    require_some(len(voters), rejected.values())
    layout = majority_layout(voters, size, byzantine)
    rooms = {}
    for pair in find_pairs(layout.leaves):
        rank = median_high(ranks[pair.a])
        rooms[pair._replace(rank=rank)] = min(
            max(ranks[pair.a]), max(RANK_ROOM * rank, _USUAL_RANKS)
        )
    return layout.with_pairs(rooms)


def majority_layout(trees: Iterable[Tree], size: int, byzantine: int) -> Layout:
    camps = defaultdict(list)
    for tree in trees:
        shapes = ((path, leaf.shape) for path, leaf in tree.leaves.items())
        labels = ((path, *map(frozenset, axes)) for path, axes in tree.labels.items())
        camps[frozenset([*shapes, *labels, *tree.constants.items()])].append(tree)
    largest, runner_up, *_ = [*sorted(camps.values(), key=len, reverse=True), []]
    # More than `byzantine` votes include an honest one. A majority always has that many.
    if len(largest) <= max(byzantine, len(runner_up)):
        raise QuorumError(
            f"no majority of the {size} updates agrees on keys and shapes: the most common "
            f"structure has {len(largest)}. Use Aggregator(like=model) to state the structure"
        )
    return Layout.agreed_by(largest)
