"""The compiled loops of kernel.c and small.c. Where they were not built, NumPy does their work.

Each frees the GIL. The loops over long rows take their addresses, which the caller keeps alive.
"""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

VERSION = 2  # Raise it here and in kernel.c whenever a function's arguments change.
MOST_ROWS = 256  # With more, BLAS is as fast.
MOST_RANK = 128  # With more, LAPACK is as fast.
SPAN = 2**14
PANEL = 12
FORMATS = {"float32": 0, "bfloat16": 1, "float16": 2}  # as kernel.c numbers them

_LIBRARY = Path(__file__).with_name("kernel.avx2.so")
_IN_USE = "in use"
_POINTER = ctypes.c_void_p
_WHOLE = ctypes.c_int64
_REAL = ctypes.c_double
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "products": (ctypes.c_int, [_POINTER, _WHOLE, _WHOLE, _WHOLE, _POINTER, _POINTER, _WHOLE]),
    "distances": (None, [_POINTER, _WHOLE, _WHOLE, _WHOLE, _POINTER]),
    "weighted_sum": (None, [_POINTER, _WHOLE, _POINTER, _WHOLE, _WHOLE, _POINTER, _WHOLE]),
    "top_axis": (_REAL, [_POINTER, _WHOLE, _WHOLE, _POINTER, _POINTER]),
    "filter_path": (_WHOLE, [_POINTER, _WHOLE, _WHOLE, _REAL, _REAL, _POINTER, _WHOLE]),
}


class Addresses(NamedTuple):
    """Where some rows start in memory, and which of the `FORMATS` their values have."""

    starts: NDArray[np.int64]
    format: int = 0


@cache
def _loaded() -> tuple[Any, str]:
    """Return the library or None, and its status."""
    try:
        library = ctypes.CDLL(str(_LIBRARY))
    except OSError:
        return None, "not built; it needs a C compiler and an x86-64 processor"
    if not hasattr(library, "version") or library.version() != VERSION:
        return None, "built from another release; install fedrobust again"
    if not library.is_supported():
        return None, "not usable; this processor lacks AVX2"
    for name, (returned, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = returned
        function.argtypes = arguments
    return library, _IN_USE


def kernel_status() -> str:
    """Tell whether the compiled loops run. Without them, rounds take longer.

    Returns:
        "in use", or why they do not run.

    Examples:
        >>> print("The kernel is", kernel_status())
        The kernel is ...
    """
    if os.environ.get("FEDROBUST_KERNEL") == "0":
        return "turned off by FEDROBUST_KERNEL=0"
    return _loaded()[1]


def is_available() -> bool:
    return kernel_status() == _IN_USE


def format_of(dtype: np.dtype[Any]) -> int | None:
    """Return the kernel's number for a dtype, or None if it cannot read that."""
    return _format_of(dtype)


@cache
def _format_of(dtype: Any) -> int | None:  # A dtype's name is slow to look up.
    return FORMATS.get(dtype.name) if dtype.isnative else None


def products(rows: Addresses, width: int, origin: int | None) -> NDArray[Any]:
    """Return a matrix whose upper triangle holds the inner products about one row, or about 0."""
    size = len(rows.starts)
    side = -(-size // PANEL) * PANEL
    out = np.zeros((side, side))
    center = None if origin is None else int(rows.starts[origin])
    starts = _address(rows.starts, np.int64)
    if not _library().products(starts, rows.format, size, width, center, out.ctypes.data, side):
        raise MemoryError
    return out[:size, :size]


def distances(rows: Addresses, width: int, fresh: int) -> NDArray[Any]:
    """Return the squared distances from each float32 row to the last `fresh` ones."""
    size = len(rows.starts)
    if rows.format or not 0 < fresh <= min(PANEL, size):
        raise ValueError(f"expected float32 rows, of which 1 to {PANEL} are fresh")
    out = np.zeros((size, PANEL))
    _library().distances(_address(rows.starts, np.int64), size, fresh, width, out.ctypes.data)
    return out[:, :fresh]


def weighted_sum(rows: Addresses, weights: NDArray[Any], out: NDArray[Any]) -> None:
    """Write the rows' sum under float32 weights to `out`, which has any of the `FORMATS`."""
    size = len(rows.starts)
    out_format = format_of(out.dtype)
    if weights.shape != (size,) or out_format is None or not out.flags.writeable:
        raise ValueError("expected a weight for each row, and a writeable array of floats")
    starts = _address(rows.starts, np.int64)
    factors = _address(weights, np.float32)
    target = _address(out, out.dtype)
    _library().weighted_sum(starts, rows.format, factors, size, out.size, target, out_format)


def top_axis(points: NDArray[Any], weights: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """Return the greatest weighted variance, and each point's offset along that direction."""
    size, rank = _shape(points, weights)
    offsets = np.empty(size)
    given = _address(weights, float)
    variance = _library().top_axis(_address(points, float), size, rank, given, offsets.ctypes.data)
    if variance < 0:
        raise MemoryError
    return variance, offsets


def filter_path(
    points: NDArray[Any], prior: NDArray[Any], eps: float, stride: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the weights of each of the filter's iterates, and the top variances under them."""
    size, rank = _shape(points, prior)
    # A step either takes a whole stride, or removes a point.
    path = np.empty((size + int(2 * eps / stride) + 2, size + 1))
    path[0, :size] = prior
    given = _address(points, float)
    rows = _library().filter_path(given, size, rank, eps, stride, path.ctypes.data, len(path))
    if rows < 0:
        raise MemoryError
    return path[:rows, :size], path[:rows, size]


def _library() -> Any:
    return _loaded()[0]


def _shape(points: NDArray[Any], weights: NDArray[Any]) -> tuple[int, int]:
    size, rank = points.shape
    if not points.size or weights.shape != (size,):
        raise ValueError(f"expected {size} weights, one for each point, got shape {weights.shape}")
    return size, rank


def _address(array: NDArray[Any], dtype: Any) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError(f"the kernel needs a contiguous array of {np.dtype(dtype)}")
    return array.ctypes.data
