"""One leaf's values: whether they fit a dtype, and their way into a flat row and back."""

import math
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Vector
from fedrobust.updates.tensors import is_float, largest_float
from fedrobust.updates.tree import BadUpdate, NotFinite, Path, describe

NOT_FINITE = "the update holds NaN or infinity (not finite)"


def precision(dtype: np.dtype[Any]) -> tuple[bool, int, str]:
    return is_inexact(dtype), dtype.itemsize, dtype.kind


def is_inexact(dtype: np.dtype[Any]) -> bool:
    return is_float(dtype) or dtype.kind == "c"


def has_infinity(array: Array) -> bool:
    """A mask holds infinities. With NaN beside them, it is a model that has diverged."""
    return is_float(array.dtype) and bool(np.isinf(array).any()) and not np.isnan(array).any()


def not_finite(path: Path) -> str:
    return NOT_FINITE.replace("the update", describe(path)) if path else NOT_FINITE


def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    if is_float(dtype):
        return -largest_float(dtype), largest_float(dtype)
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def fitted(array: Array, dtype: np.dtype[Any], path: Path) -> Array:
    """Return an array that can stand for one of another `dtype`, or raise `BadUpdate`."""
    if dtype.kind == "c":
        for part in array.real, array.imag:
            fitted(part, np.finfo(dtype).dtype, path)
        return array.astype(dtype)
    if array.dtype.kind == "c":
        raise BadUpdate(f"{describe(path)} is not numeric and real: got dtype {array.dtype}")
    if array.size:
        _check_fit(array, dtype, path)
    return array


def _check_fit(array: Array, dtype: np.dtype[Any], path: Path) -> None:
    with np.errstate(invalid="ignore"):
        least = array.min()
        most = array.max()
    if not (np.isfinite(least) and np.isfinite(most)):
        raise NotFinite(not_finite(path))
    lowest, highest = _limits(dtype)
    if least.item() < lowest or most.item() > highest:
        raise BadUpdate(f"{describe(path)} holds values outside the range of {dtype}")
    if is_float(array.dtype) and not is_float(dtype) and (array % 1).any():
        raise BadUpdate(f"{describe(path)} holds fractions, but its dtype should be {dtype}")


def cast_to(values: Array, dtype: np.dtype[Any]) -> Array:
    """Cast values that this module may overwrite. Rounding must not carry them out of range."""
    if dtype.kind == "c":
        return cast_to(values, np.finfo(dtype).dtype).view(dtype)
    lowest, highest = _limits(dtype)
    if not is_float(dtype):
        values = np.rint(values)
        highest = highest if float(highest) == highest else math.nextafter(highest, 0)
    return values.clip(lowest, highest, out=values).astype(dtype, copy=False)


def flat_view(array: Array) -> Vector:
    if array.dtype.kind == "c":
        return np.ascontiguousarray(array).reshape(-1).view(array.real.dtype)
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
