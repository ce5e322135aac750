"""The compiled loops of kernel.c and small.c. Where they were not built, NumPy does their work.

Each frees the GIL. The loops over long rows take their addresses, which the caller keeps alive.
"""

import ctypes
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

VERSION = 3  # Raise it here and in kernel.c whenever a function's arguments change.
MOST_ROWS = 256  # With more, BLAS is as fast.
MOST_RANK = 128  # With more, LAPACK is as fast.
CHUNK = 384  # columns, as in kernel.c; cutting rows at whole chunks changes no bit
PANEL = 12
FORMATS = {"float32": 0, "bfloat16": 1, "float16": 2}  # as vectors.h numbers them
INSTRUCTION_SETS = ("avx512", "avx2", "neon")  # as hatch_build.py names them, the fastest first

_IN_USE = "in use"
_POINTER = ctypes.c_void_p
_WHOLE = ctypes.c_int64
_REAL = ctypes.c_double
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "products": (ctypes.c_int, [_POINTER, _WHOLE, _WHOLE, _WHOLE, _WHOLE, _POINTER, _WHOLE]),
    "copy_finite": (ctypes.c_int, [_POINTER, _WHOLE, _WHOLE, _POINTER]),
    "distances": (None, [_POINTER, _WHOLE, _WHOLE, _WHOLE, _POINTER]),
    "weighted_sum": (None, [_POINTER, _WHOLE, _POINTER, _WHOLE, _WHOLE, _POINTER, _WHOLE]),
    "top_axis": (_REAL, [_POINTER, _WHOLE, _WHOLE, _POINTER, _POINTER]),
    "filter_path": (_WHOLE, [_POINTER, _WHOLE, _WHOLE, _REAL, _REAL, _POINTER, _WHOLE]),
}


class Addresses(NamedTuple):
    """Where some rows start in memory, and which of the `FORMATS` their values have."""

    starts: NDArray[np.int64]
    format: int = 0


Runs: TypeAlias = Iterable[tuple[Addresses, slice]]  # Each is valid only until the next is taken.


class _Build(NamedTuple):
    status: str
    library: Any = None
    instruction_set: str | None = None


def _chosen() -> _Build:
    return _loaded(os.environ.get("FEDROBUST_KERNEL"))


@cache
def _loaded(asked: str | None) -> _Build:
    """Load the fastest build that this processor runs, or else the one that is `asked` for."""
    if asked == "0":
        return _Build("turned off by FEDROBUST_KERNEL=0")
    status = "not built; it needs a C compiler, and an x86-64 or a 64-bit ARM processor"
    for name in [asked] if asked in INSTRUCTION_SETS else INSTRUCTION_SETS:
        try:
            library = ctypes.CDLL(str(Path(__file__).with_name(f"kernel.{name}.so")))
        except OSError:
            continue
        if not hasattr(library, "version") or library.version() != VERSION:
            status = "built from another release; install fedrobust again"
        elif not library.is_supported():
            status = f"not usable; this processor lacks {name.upper()}"
        else:
            return _Build(_IN_USE, _typed(library), name)
    return _Build(status)


def _typed(library: Any) -> Any:
    for name, (returned, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = returned
        function.argtypes = arguments
    return library


def kernel_status() -> str:
    """Tell whether the compiled loops run. Without them, rounds take longer.

    Returns:
        "in use", or why they do not run.

    Examples:
        >>> print("The kernel is", kernel_status())
        The kernel is ...
    """
    return _chosen().status


def instruction_set() -> str | None:
    """Return the one that is in use, if any is."""
    return _chosen().instruction_set


def is_available() -> bool:
    return kernel_status() == _IN_USE


def format_of(dtype: np.dtype[Any]) -> int | None:
    """Return the kernel's number for a dtype, or None if it cannot read that."""
    return _format_of(dtype)


@cache
def _format_of(dtype: Any) -> int | None:  # A dtype's name is slow to look up.
    return FORMATS.get(dtype.name) if dtype.isnative else None


def products(runs: Runs, size: int, *, is_centred: bool) -> NDArray[Any]:
    """Return a matrix whose upper triangle holds the inner products of so many rows.

    If they are centred, one more row follows them, and is the origin.
    """
    side = max(-(-size // PANEL), 1) * PANEL
    out = np.zeros((side + 1, side))
    multiply = _library().products
    for rows, columns in runs:
        starts = _starts(rows, size + is_centred)
        width = columns.stop - columns.start
        if not multiply(starts, rows.format, size, width, is_centred, out.ctypes.data, side):
            raise MemoryError
    return out[:size, :size]


def copy_finite(row: Addresses, out: NDArray[Any]) -> bool:
    """Copy one row to `out` as float32, and return whether all of its values are finite."""
    [start] = row.starts.tolist()
    return bool(_library().copy_finite(start, row.format, out.size, _address(out, np.float32)))


def distances(runs: Runs, size: int, fresh: int) -> NDArray[Any]:
    """Return the squared distances from each of so many float32 rows to the last `fresh` ones."""
    out = np.zeros((size, PANEL))
    for rows, columns in runs:
        if rows.format or not 0 < fresh <= min(PANEL, size):
            raise ValueError(f"expected float32 rows, of which 1 to {PANEL} are fresh")
        width = columns.stop - columns.start
        _library().distances(_starts(rows, size), size, fresh, width, out.ctypes.data)
    among_fresh = np.triu(out[-fresh:, :fresh])
    out[-fresh:, :fresh] = among_fresh + among_fresh.T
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
    return _chosen().library


def _shape(points: NDArray[Any], weights: NDArray[Any]) -> tuple[int, int]:
    size, rank = points.shape
    if not points.size or weights.shape != (size,):
        raise ValueError(f"expected {size} weights, one for each point, got shape {weights.shape}")
    return size, rank


def _starts(rows: Addresses, size: int) -> int:
    if rows.starts.shape != (size,):
        raise ValueError(f"expected {size} rows, got {len(rows.starts)}")
    return _address(rows.starts, np.int64)


def _address(array: NDArray[Any], dtype: Any) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError(f"the kernel needs a contiguous array of {np.dtype(dtype)}")
    return array.ctypes.data
