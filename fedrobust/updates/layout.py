"""The structure that every update in a round must have, and the check against it."""

import math
import reprlib
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise, starmap
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np

from fedrobust.caching import cached_property
from fedrobust.geometry import Array, Vector
from fedrobust.geometry.listed import copy_finite
from fedrobust.updates.adapters import Pair, find_pairs, padded, with_rank
from fedrobust.updates.foreign import Labels, aligned
from fedrobust.updates.leaves import (
    cast_to,
    fitted,
    flat_view,
    has_infinity,
    is_inexact,
    not_finite,
    precision,
)
from fedrobust.updates.tensors import is_float, is_module
from fedrobust.updates.tree import (
    BadUpdate,
    Constant,
    Labelled,
    NotFinite,
    Path,
    Skeleton,
    Tree,
    describe,
    take_apart,
)

RANK_ROOM = 4
_COUNT_RANGE = 1e100  # Counts are clamped to within this factor of 1, to keep their sums finite.


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def width(self) -> int:
        """How many columns of a flat row it takes."""
        return math.prod(self.shape) * (2 if self.dtype.kind == "c" else 1)


class Screened(NamedTuple):
    """A well-formed update: views of its real values, and its integer and boolean leaves.

    Attributes:
        coded: The float leaves that came as narrow integers, as quantised ones do.
    """

    pieces: list[Vector]
    discrete: list[Array]
    coded: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Layout:
    """The keys, shapes and dtypes of one update.

    Attributes:
        infinities: For a leaf such as a mask, the sign of the infinity that each entry may hold.
        widest_weights: Integers of up to this many bytes are quantised weights, not counters.
        pairs: The LoRA pairs to treat as products. Their `leaves` have room for a higher rank.
    """

    skeleton: Skeleton
    leaves: dict[Path, Leaf]
    infinities: dict[Path, Array] = field(default_factory=dict, compare=False)
    widest_weights: int = 2
    pairs: tuple[Pair, ...] = ()

    def __post_init__(self) -> None:
        if self.dimension == 0:
            raise ValueError("the update holds no numbers; pass arrays with at least one value")

    @classmethod
    def like(cls, model: Any, *, low_rank: bool = False) -> "Layout":
        if isinstance(model, Layout):
            return model
        try:
            trees = [take_apart(model.state_dict() if is_module(model) else model)]
            layout = cls.agreed_by(trees).with_infinities(trees, least=1)
            pairs = find_pairs(layout.leaves) if low_rank else None
            return (
                layout
                if pairs is None
                else layout.with_pairs({p: RANK_ROOM * p.rank for p in pairs})
            )
        except BadUpdate as problem:
            raise TypeError(
                f"like must be an array, or a nested list, tuple or dict of arrays, but {problem}"
            ) from None

    @classmethod
    def agreed_by(cls, trees: Sequence[Tree]) -> "Layout":
        """Let updates with equal keys and shapes vote on containers, key order and dtypes."""
        skeleton = Counter(tree.skeleton for tree in trees).most_common(1)[0][0]
        model = next(tree for tree in trees if tree.skeleton == skeleton)
        leaves = {}
        for path, array in model.leaves.items():
            # The median width lies between honest ones, even where those disagree.
            dtypes = [tree.leaves[path].dtype for tree in trees]
            if dtypes.count(array.dtype) < len(dtypes):
                dtypes.sort(key=precision)
            leaves[path] = Leaf(array.shape, dtypes[len(dtypes) // 2])
        return cls(skeleton, leaves)

    def with_pairs(self, rooms: dict[Pair, int]) -> "Layout":
        """Treat these pairs as products, each with room for that rank."""
        if not rooms:
            raise ValueError("low_rank=True needs keys with lora_A and lora_B, as PEFT names them")
        leaves = dict(self.leaves)
        for pair, room in rooms.items():
            for path, shape in with_rank(pair, leaves, room).items():
                leaves[path] = leaves[path]._replace(shape=shape)
        return replace(self, leaves=leaves, pairs=tuple(rooms))

    def with_infinities(self, trees: Sequence[Tree], *, least: int) -> "Layout":
        """Allow the infinities of each leaf that `least` of the trees have, exactly alike."""
        infinities = {}
        for path, leaf in self.continuous.items():
            arrays = (tree.leaves.get(path) for tree in trees if path and is_float(leaf.dtype))
            alike = defaultdict(list)
            for array in arrays:
                if (
                    isinstance(array, np.ndarray)
                    and array.shape == leaf.shape
                    and has_infinity(array)
                ):
                    alike[array.tobytes()].append(array)
            common = max(alike.values(), key=len, default=[])
            if len(common) >= least:
                infinities[path] = np.where(np.isinf(common[0]), np.sign(common[0]), 0).astype("i1")
        return replace(self, infinities=infinities)

    @cached_property
    def constants(self) -> dict[Path, Any]:
        return self.skeleton.details(Constant)

    @cached_property
    def labels(self) -> dict[Path, Labels]:
        return self.skeleton.details(Labelled)

    @cached_property
    def continuous(self) -> dict[Path, Leaf]:
        """The leaves in the geometry: all but counters and flags, unless there is nothing else."""
        if not any(leaf.width and is_inexact(leaf.dtype) for leaf in self.leaves.values()):
            return self.leaves
        return {
            path: leaf
            for path, leaf in self.leaves.items()
            if is_inexact(leaf.dtype)
            or (leaf.dtype.kind in "iu" and leaf.dtype.itemsize <= self.widest_weights)
        }

    @cached_property
    def discrete(self) -> dict[Path, Leaf]:
        """The other leaves, then a mask for each leaf with `infinities` of where they are."""
        rest = {path: leaf for path, leaf in self.leaves.items() if path not in self.continuous}
        return rest | {p: Leaf(signs.shape, np.dtype(bool)) for p, signs in self.infinities.items()}

    @cached_property
    def edges(self) -> list[int]:
        """Where each continuous leaf starts in a flat row, and where the last ends."""
        return [0, *accumulate(leaf.width for leaf in self.continuous.values())]

    @cached_property
    def columns(self) -> dict[Path, slice]:
        return dict(zip(self.continuous, starmap(slice, pairwise(self.edges)), strict=True))

    @cached_property
    def is_integer(self) -> Array:
        """Which of the continuous leaves are integers."""
        return np.array([leaf.dtype.kind in "iu" for leaf in self.continuous.values()])

    @property
    def dimension(self) -> int:
        return self.edges[-1]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of a flat row."""
        dtypes = [leaf.dtype for leaf in self.continuous.values()]
        is_wide = any(dtype.itemsize > (8 if dtype.kind == "c" else 4) for dtype in dtypes)
        return np.dtype("f8" if is_wide or not any(map(is_inexact, dtypes)) else "f4")

    @cached_property
    def nbytes(self) -> int:
        """The size of a flat row and the integer leaves."""
        rest = (math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in self.discrete.values())
        return self.dimension * self.dtype.itemsize + sum(rest)

    def screen(self, tree: Tree) -> Screened:
        """Raise `BadUpdate` unless the keys and shapes match and the values fit the dtypes."""
        if tree.leaves.keys() != self.leaves.keys() or tree.constants != self.constants:
            raise BadUpdate(self._mismatch(tree))
        arrays: dict[Path, Array] = {}
        discrete = {}
        coded = []
        for pair in self.pairs:
            arrays |= padded(pair, tree.leaves, self.leaves, self.dtype)
        for path, leaf in self.leaves.items():
            if self.pairs and path in arrays:
                continue
            array = tree.leaves[path]
            if array.shape != leaf.shape:
                raise BadUpdate(f"{describe(path)} has shape {array.shape}, expected {leaf.shape}")
            if not isinstance(array, np.ndarray) or tree.labels:
                array = self._dense_and_aligned(tree, path)
            if self.infinities and path in self.infinities:
                discrete[path] = np.isinf(array) & (np.sign(array) == self.infinities[path])
                array = np.where(discrete[path], np.zeros((), array.dtype), array)
            if array.dtype != leaf.dtype:
                array = fitted(array, leaf.dtype, path)
                if is_float(leaf.dtype) and _may_be_codes(array):
                    coded.append(path)
            arrays[path] = array
        return Screened(
            [flat_view(arrays[path]) for path in self.continuous],
            [np.array(discrete.get(p, arrays[p]), leaf.dtype) for p, leaf in self.discrete.items()],
            tuple(coded),
        )

    def copy_row(self, update: object) -> tuple[Array, list[Array]]:
        """Screen one update in full; return a flat copy of its real values, and the rest."""
        row, discrete, _ = self.copy(update)
        return row, discrete

    def copy(
        self, update: object, out: Array | None = None
    ) -> tuple[Array, list[Array], tuple[Path, ...]]:
        """As `copy_row`, with the leaves that came `coded`. The row may be given."""
        if type(update) is np.ndarray and self._is_flat_already(update):
            pieces, discrete, coded = Screened([update.reshape(-1)], [])
        else:
            pieces, discrete, coded = self.screen(take_apart(update))
        row = np.empty(self.dimension, self.dtype) if out is None else out
        if not copy_finite(pieces, row):
            raise NotFinite(self.not_finite(row))
        return row, discrete, coded

    def not_finite(self, row: Array) -> str:
        """Return the reason to reject a flat row that holds NaN or infinity."""
        leaf = bisect_right(self.edges, int(np.isfinite(row).argmin())) - 1
        return not_finite(list(self.continuous)[leaf])

    def rebuild(self, row: Array, discrete: Sequence[Array], *, is_rounded: bool = False) -> Any:
        """Return an update made of a flat row and the `discrete` leaves.

        Args:
            is_rounded: Whether the row has the leaves' dtype, and lies within its range.
        """
        arrays = dict(zip(self.discrete, map(np.array, discrete), strict=True))
        for path, leaf in self.continuous.items():
            values = row[self.columns[path]]
            is_ready = is_rounded and leaf.width
            array = (values if is_ready else cast_to(values, leaf.dtype)).reshape(leaf.shape)
            if path in self.infinities:
                array[arrays[path]] = np.inf * self.infinities[path][arrays[path]]
            arrays[path] = array
        for a, b, rank in self.pairs:
            arrays[a], arrays[b] = arrays[a][:rank].copy(), arrays[b][:, :rank].copy()
        return self.skeleton.fill(arrays.__getitem__)

    def _is_flat_already(self, array: Array) -> bool:
        """Whether the model is one array of a row's dtype, and this is just such an array."""
        return array.dtype == self.dtype and self.leaves.get(()) == (array.shape, array.dtype)

    def _dense_and_aligned(self, tree: Tree, path: Path) -> Array:
        try:
            array = np.asarray(tree.leaves[path])
        except Exception as error:  # A malformed sparse array may raise anything.
            raise BadUpdate(f"{describe(path)} cannot be read as an array: {error}") from None
        if path not in tree.labels or path not in self.labels:
            return array
        ordered = aligned(array, tree.labels[path], self.labels[path])
        if ordered is None:
            raise BadUpdate(f"{describe(path)} has other labels than expected, or repeats one")
        return ordered

    def _mismatch(self, tree: Tree) -> str:
        for path, value in tree.constants.items():
            if path in self.leaves:
                return f"{describe(path)} is not numeric: got {type(value).__name__}"
        for path, value in self.constants.items():
            if path in tree.leaves or tree.constants.get(path, value) != value:
                return f"{describe(path)} must be the constant {reprlib.repr(value)}"
        own = self.leaves | self.constants
        other = tree.leaves | tree.constants
        missing = [path for path in own if path not in other]
        extra = [path for path in other if path not in own]
        faults = []
        for problem, paths in ("missing", missing), ("extra", extra):
            if paths:
                others = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
                faults.append(f"{problem} key {describe(paths[0])}{others}")
        return "wrong structure: " + "; ".join(faults)


def _may_be_codes(array: Array) -> bool:
    """Whether it holds narrow integers, and is neither a single count nor a mask."""
    if array.dtype.kind not in "iu" or array.dtype.itemsize > 2 or array.size < 2:
        return False
    return bool(array.min() < 0 or array.max() > 1)


def screen_count(count: Any) -> float:
    """Return a client's claimed sample count as a float, or raise `BadUpdate`."""
    if type(count) in (int, float) and 1 <= count <= _COUNT_RANGE:  # Most are, so ask first.
        return float(count)
    number = count.item() if getattr(count, "ndim", None) == 0 else count
    if isinstance(number, bool) or not isinstance(number, Real):
        raise BadUpdate(f"the count must be a number, got {type(number).__name__}")
    clamped = float(max(min(cast(float, number), _COUNT_RANGE), -_COUNT_RANGE))
    if not clamped > 0 or number == math.inf:
        shown = math.inf if clamped > 0 else clamped
        raise BadUpdate(f"the count must be positive and finite, got {shown:g}")
    return max(clamped, 1 / _COUNT_RANGE)
