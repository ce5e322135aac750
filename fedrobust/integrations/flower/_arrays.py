"""Flower's serialised arrays, read where they lie."""

import io
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fedrobust.geometry import Array

_LONGEST_HEADER = 10_000


def views(serialised: Iterable[bytes]) -> list[Any] | str:
    """Return read-only arrays on the bytes of `numpy.save`, or else why there are none.

    An array of text, such as the layers' names, stays bytes: a constant that the nodes must share.
    """
    try:
        return [_leaf(data) for data in serialised]
    except Exception as error:  # A node's header can make the parser raise anything.
        return f"its arrays cannot be decoded: {type(error).__name__}: {str(error)[:200]}"


def as_array(leaf: Any) -> Array:
    """Return an array for one of the things that `views` gives."""
    return _view(leaf) if isinstance(leaf, bytes) else np.asarray(leaf)


def leaves_of(arrays: Any) -> list[Array]:
    """Return the numeric arrays in a list or a dict, or in a dict of dicts."""
    if isinstance(arrays, dict | list | tuple):
        parts = arrays.values() if isinstance(arrays, dict) else arrays
        return [leaf for part in parts for leaf in leaves_of(part)]
    return [arrays] if isinstance(arrays, np.ndarray) else []


def float_length(arrays: Any) -> float:
    """Return the length of all real values but a mask's -inf. It is infinite if one is NaN."""
    total = 0.0
    for array in leaves_of(arrays):
        if array.dtype.kind == "f":
            with np.errstate(over="ignore"):
                total += float(np.square(array[array != -np.inf], dtype=float).sum())
    return math.inf if math.isnan(total) else math.sqrt(total)


def header(data: bytes) -> bytes:
    """Return the bytes before the values."""
    start = 10 if data[6:7] == b"\x01" else 12
    return bytes(data[: start + min(int.from_bytes(data[8:start], "little"), _LONGEST_HEADER)])


def _leaf(data: bytes) -> Array | bytes:
    array = _view(data)
    return bytes(data) if array.dtype.kind in "SU" else array


def _view(data: bytes) -> Array:
    start = header(data)
    shape, is_fortran, dtype = _parsed(start)
    values = np.frombuffer(data, dtype, math.prod(shape), len(start))
    return values.reshape(shape, order="F" if is_fortran else "C")


@lru_cache(maxsize=4096)  # Every node repeats the same headers, which are slow to parse.
def _parsed(start: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    file = io.BytesIO(start)
    version = npy.read_magic(file)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise ValueError(f"NumPy has no format {version}")
    found = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if min(found[0], default=0) < 0:
        raise ValueError("a length is negative")
    return found
