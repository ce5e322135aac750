"""The compiled loops of kernel.c. Where they were not built, NumPy does their work.

Each takes the addresses of float32 rows, which the caller keeps alive, and frees the GIL.
"""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_ROWS = 256  # With more, BLAS is as fast.
SPAN = 2**14
PANEL = 12


@cache
def _library() -> Any:
    try:
        library = ctypes.CDLL(str(Path(__file__).with_name("kernel.avx2.so")))
    except OSError:
        return None
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    library.products.argtypes = [pointer, whole, whole, pointer, pointer, whole]
    library.distances.argtypes = [pointer, whole, whole, whole, pointer]
    library.weighted_sum.argtypes = [pointer, pointer, whole, whole, pointer]
    return library if library.is_supported() else None


def is_available() -> bool:
    return os.environ.get("FEDROBUST_KERNEL") != "0" and _library() is not None


def products(rows: NDArray[Any], width: int, origin: int | None) -> NDArray[Any]:
    """Return a matrix whose upper triangle holds the inner products about one row, or about 0."""
    size, side = len(rows), -(-len(rows) // PANEL) * PANEL
    out, center = np.zeros((side, side)), None if origin is None else int(rows[origin])
    if not _library().products(rows.ctypes.data, size, width, center, out.ctypes.data, side):
        raise MemoryError
    return out[:size, :size]


def distances(rows: NDArray[Any], width: int, fresh: int) -> NDArray[Any]:
    """Return the squared distances from each row to the last `fresh`, which fit in a panel."""
    assert 0 < fresh <= min(PANEL, len(rows))
    out = np.zeros((len(rows), PANEL))
    _library().distances(rows.ctypes.data, len(rows), fresh, width, out.ctypes.data)
    return out[:, :fresh]


def add_weighted(rows: NDArray[Any], weights: NDArray[Any], out: NDArray[Any]) -> None:
    assert weights.dtype == out.dtype == np.float32
    assert len(weights) == len(rows)
    _library().weighted_sum(
        rows.ctypes.data, weights.ctypes.data, len(rows), len(out), out.ctypes.data
    )
