"""The structure that every update in a round must have, and the check against it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np

from fedrobust.geometry import Array, Vector
from fedrobust.updates.tensors import is_float, is_module, largest_float
from fedrobust.updates.tree import BadUpdate, Path, Skeleton, Tree, describe, take_apart

NOT_FINITE = "the update holds NaN or infinity (not finite)"
_COUNT_RANGE = 1e100  # Counts are clamped to within this factor of 1, to keep their sums finite.


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Screened(NamedTuple):
    """A well-formed update: views of its real values, and its integer and boolean leaves."""

    pieces: list[Vector]
    discrete: list[Array]


@dataclass(frozen=True)
class Layout:
    """The keys, shapes and dtypes of one update."""

    skeleton: Skeleton
    leaves: dict[Path, Leaf]

    def __post_init__(self) -> None:
        if self.dimension == 0:
            raise ValueError("the update holds no numbers; pass arrays with at least one value")

    @classmethod
    def like(cls, model: Any) -> "Layout":
        try:
            return cls.agreed_by([take_apart(model.state_dict() if is_module(model) else model)])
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
                dtypes.sort(key=_width)
            leaves[path] = Leaf(array.shape, dtypes[len(dtypes) // 2])
        return cls(skeleton, leaves)

    @cached_property
    def continuous(self) -> dict[Path, Leaf]:
        """The leaves in the geometry: the floating-point ones, or all if there are none."""
        floats = {path: leaf for path, leaf in self.leaves.items() if is_float(leaf.dtype)}
        return floats if any(math.prod(leaf.shape) for leaf in floats.values()) else self.leaves

    @cached_property
    def discrete(self) -> dict[Path, Leaf]:
        return {path: leaf for path, leaf in self.leaves.items() if path not in self.continuous}

    @cached_property
    def dimension(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.continuous.values())

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of a flat row."""
        wide = any(
            leaf.dtype.itemsize > 4 or not is_float(leaf.dtype) for leaf in self.continuous.values()
        )
        return np.dtype(np.float64 if wide else np.float32)

    @cached_property
    def nbytes(self) -> int:
        """The size of a flat row and the integer leaves."""
        rest = (math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in self.discrete.values())
        return self.dimension * self.dtype.itemsize + sum(rest)

    def screen(self, tree: Tree) -> Screened:
        """Raise `BadUpdate` unless the keys and shapes match and the values fit the dtypes."""
        if tree.leaves.keys() != self.leaves.keys():
            raise BadUpdate(self._key_mismatch(tree))
        for path, leaf in self.leaves.items():
            array = tree.leaves[path]
            if array.shape != leaf.shape:
                raise BadUpdate(f"{describe(path)} has shape {array.shape}, expected {leaf.shape}")
            if array.dtype != leaf.dtype and array.size:
                _check_fit(array, leaf.dtype, path)
        return Screened(
            [_flat_view(tree.leaves[path]) for path in self.continuous],
            [tree.leaves[path].astype(leaf.dtype) for path, leaf in self.discrete.items()],
        )

    def copy_row(self, update: object) -> tuple[Array, list[Array]]:
        """Screen one update in full; return a flat copy of its real values, and the rest."""
        pieces, discrete = self.screen(take_apart(update))
        row = np.concatenate([piece[:] for piece in pieces], dtype=self.dtype, casting="unsafe")
        if not np.isfinite(row).all():
            raise BadUpdate(NOT_FINITE)
        return row, discrete

    def rebuild(self, row: Array, discrete: Sequence[Sequence[Array]]) -> Any:
        """Return an update made of `row` and the medians of the clients' `discrete` leaves."""
        arrays = {}
        start = 0
        for path, leaf in self.continuous.items():
            stop = start + math.prod(leaf.shape)
            arrays[path] = _cast(row[start:stop], leaf.dtype).reshape(leaf.shape)
            start = stop
        arrays.update(zip(self.discrete, medians(discrete), strict=True))
        return self.skeleton.fill(arrays.__getitem__)

    def _key_mismatch(self, tree: Tree) -> str:
        missing = [path for path in self.leaves if path not in tree.leaves]
        extra = [path for path in tree.leaves if path not in self.leaves]
        return "wrong structure: " + "; ".join(
            f"{problem} key {describe(paths[0])}" + f" and {len(paths) - 1} more" * (len(paths) > 1)
            for problem, paths in (("missing", missing), ("extra", extra))
            if paths
        )


def medians(discrete: Sequence[Sequence[Array]]) -> list[Array]:
    """Return the lower median of each integer leaf over the clients."""
    middle = (len(discrete) - 1) // 2
    return [np.array(np.sort(leaf, axis=0)[middle]) for leaf in zip(*discrete, strict=True)]


def screen_count(count: Any) -> float:
    """Return a client's claimed sample count as a float, or raise `BadUpdate`."""
    number = count.item() if getattr(count, "ndim", None) == 0 else count
    if isinstance(number, bool) or not isinstance(number, Real):
        raise BadUpdate(f"the count must be a number, got {type(number).__name__}")
    clamped = float(max(min(cast(float, number), _COUNT_RANGE), -_COUNT_RANGE))
    if not clamped > 0 or number == math.inf:
        shown = math.inf if clamped > 0 else clamped
        raise BadUpdate(f"the count must be positive and finite, got {shown:g}")
    return max(clamped, 1 / _COUNT_RANGE)


def _width(dtype: np.dtype[Any]) -> tuple[bool, int, str]:
    return is_float(dtype), dtype.itemsize, dtype.kind


def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    if is_float(dtype):
        return -largest_float(dtype), largest_float(dtype)
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def _check_fit(array: Array, dtype: np.dtype[Any], path: Path) -> None:
    with np.errstate(invalid="ignore"):
        least, most = array.min(), array.max()
    if not (np.isfinite(least) and np.isfinite(most)):
        raise BadUpdate(NOT_FINITE)
    lowest, highest = _limits(dtype)
    if least.item() < lowest or most.item() > highest:
        raise BadUpdate(f"{describe(path)} holds values outside the range of {dtype}")
    if is_float(array.dtype) and not is_float(dtype) and (array % 1).any():
        raise BadUpdate(f"{describe(path)} holds fractions, but its dtype should be {dtype}")


def _cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """Cast values that this module may overwrite. Rounding must not carry them out of range."""
    lowest, highest = _limits(dtype)
    if not is_float(dtype):
        values = np.rint(values)
        highest = highest if float(highest) == highest else math.nextafter(highest, 0)
    return values.clip(lowest, highest, out=values).astype(dtype, copy=False)


def _flat_view(array: Array) -> Vector:
    return array.reshape(-1) if array.ndim <= 1 or array.flags.c_contiguous else _Strided(array)


class _Strided:
    """A non-contiguous array in C order. Flattening it would copy it whole; this copies slices."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return self._array.size

    def __getitem__(self, columns: slice) -> Array:
        start, stop, _ = columns.indices(len(self))
        inner = len(self) // len(self._array)
        if inner > stop - start:
            return self._array.flat[start:stop]
        slab = self._array[start // inner : -(-stop // inner)]
        return slab.reshape(-1)[start % inner :][: stop - start]
