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


def views(serialised: Iterable[bytes]) -> list[Array] | str:
    """Return read-only arrays on the bytes of `numpy.save`, or else why there are none."""
    try:
        return [_view(data) for data in serialised]
    except Exception as error:  # A node's header can make the parser raise anything.
        return f"its arrays cannot be decoded: {type(error).__name__}: {str(error)[:200]}"


def _view(data: bytes) -> Array:
    start = 10 if data[6:7] == b"\x01" else 12
    start += min(int.from_bytes(data[8:start], "little"), _LONGEST_HEADER)
    shape, is_fortran, dtype = _header(bytes(data[:start]))
    values = np.frombuffer(data, dtype, math.prod(shape), start)
    return values.reshape(shape, order="F" if is_fortran else "C")


@lru_cache(maxsize=4096)  # Every node repeats the same headers, which are slow to parse.
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    file = io.BytesIO(header)
    is_first = npy.read_magic(file)[0] == 1
    found = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if min(found[0], default=0) < 0:
        raise ValueError("a length is negative")
    return found
