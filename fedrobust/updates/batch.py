"""Screening a whole round at once, where the majority decides the structure."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Sized
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points, Rows, StackedRows
from fedrobust.updates.layout import NOT_FINITE, Layout, screen_count
from fedrobust.updates.tensors import as_array, is_real, is_tensor
from fedrobust.updates.tree import BadUpdate, Tree, as_literal, take_apart


@dataclass(frozen=True)
class Batch:
    """A round's screened updates.

    Attributes:
        layout: Their structure, or None if their values lie elsewhere.
        points: The accepted updates, or the means of their buckets.
        accepted, counts: Each accepted update's index among all, and the count that it claims.
        discrete: Accepted updates' integer leaves.
        rejected: Why the others were rejected, by index.
        ids: Every update's client. Without them, its index names it.
    """

    layout: Layout | None
    points: Points
    accepted: Array
    counts: Array
    discrete: list[list[Array]] = field(default_factory=list)
    rejected: dict[int, str] = field(default_factory=dict)
    ids: Sequence[int | str] | None = None

    def __len__(self) -> int:
        return len(self.accepted) + len(self.rejected)

    def finite(self, *, before_solving: bool) -> "Batch":
        """Reject the updates that hold NaN or infinity. See `Points.finite` for the argument."""
        finite = self.points.finite(before_solving=before_solving)
        if finite.all():
            return self
        rejected = self.rejected | dict.fromkeys(self.accepted[~finite].tolist(), NOT_FINITE)
        require_some(finite.sum(), rejected.values())
        return replace(
            self,
            points=self.points.select(finite),
            accepted=self.accepted[finite],
            counts=self.counts[finite],
            discrete=list(compress(self.discrete, finite)),
            rejected=dict(sorted(rejected.items())),
        )


def as_updates(updates: Any) -> Any:
    """Return one array or tensor with a row per client, or a list with an update per client."""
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
    numbers = as_literal(listed) if listed and isinstance(listed[0], int | float) else None
    return listed if numbers is None else numbers


def screen_batch(updates: Any, counts: Any, byzantine: int) -> Batch:
    """Screen every update's structure and count. `Batch.finite` then reads the values."""
    rejected: dict[int, str] = {}
    claimed = _screen_counts(counts, len(updates), rejected)
    rows: Rows
    if not isinstance(updates, list):
        layout = Layout.like(updates[0, ...])
        accepted = np.arange(len(updates))
        accepted = np.delete(accepted, list(rejected)) if rejected else accepted
        require_some(len(accepted), rejected.values())
        rows = StackedRows(
            as_array(updates).reshape(len(updates), -1), accepted if rejected else None
        )
        discrete = []
    else:
        trees = _each(take_apart, dict(enumerate(updates)), rejected)
        require_some(len(trees), rejected.values())
        layout = majority_layout(trees.values(), len(updates), byzantine)
        screened = _each(layout.screen, trees, rejected)
        screened = {index: update for index, update in screened.items() if index not in rejected}
        require_some(len(screened), rejected.values())
        accepted = np.array(list(screened))
        rows = ListedRows([update.pieces for update in screened.values()], layout.dtype)
        discrete = [update.discrete for update in screened.values()]
    rejected = dict(sorted(rejected.items()))
    return Batch(layout, Points(rows), accepted, claimed[accepted], discrete, rejected)


def require_some(accepted: int, reasons: Iterable[str]) -> None:
    if not accepted:
        raise ValueError(
            f"every update was rejected, so the round is empty; the first because "
            f"{next(iter(reasons))}. Send at least one valid update"
        )


def _each(check: Any, items: Mapping[int, Any], rejected: dict[int, str]) -> dict[int, Any]:
    """Return `check(item)` by index for the items that pass, and note why the others fail."""
    passed = {}
    for index, item in items.items():
        try:
            passed[index] = check(item)
        except BadUpdate as problem:
            rejected.setdefault(index, str(problem))
    return passed


def _screen_counts(counts: Any, size: int, rejected: dict[int, str]) -> Array:
    claimed = np.ones(size)
    if counts is None:
        return claimed
    is_unordered = isinstance(counts, Mapping | AbstractSet | str | bytes)
    if is_unordered or not isinstance(counts, Sized) or getattr(counts, "ndim", 1) == 0:
        raise TypeError(f"counts must be a sequence, one per update, got {type(counts).__name__}")
    if len(counts) != size:
        raise ValueError(f"counts has {len(counts)} entries for {size} updates; pass one for each")
    passed = _each(screen_count, dict(enumerate(counts)), rejected)  # type: ignore[arg-type]
    claimed[list(passed)] = list(passed.values())
    return claimed


def majority_layout(trees: Iterable[Tree], size: int, byzantine: int) -> Layout:
    camps = defaultdict(list)
    for tree in trees:
        camps[frozenset((path, leaf.shape) for path, leaf in tree.leaves.items())].append(tree)
    largest, runner_up, *_ = [*sorted(camps.values(), key=len, reverse=True), []]
    # More than `byzantine` votes include an honest one. A majority always has that many.
    if len(largest) <= max(byzantine, len(runner_up)):
        raise ValueError(
            f"no majority of the {size} updates agrees on keys and shapes: the most common "
            f"structure has {len(largest)}. Use Aggregator(like=model) to state the structure"
        )
    return Layout.agreed_by(largest)
