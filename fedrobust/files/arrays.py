"""NumPy's own formats. Headers are checked before any memory is set aside for what they claim."""

import io
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fedrobust.files.archives import SAFE_METHODS
from fedrobust.files.limits import MAX_ARRAYS, MAX_BYTES, MAX_VALUES, enforce, enforce_shape
from fedrobust.files.table import Table, UnreadableFile
from fedrobust.files.wording import listing, quote

_LONGEST_HEADER = 16_384
_REAL = "biuf"


def read_npy(file: IO[bytes], size: int) -> NDArray[Any]:
    with reporting_damage(".npy"):
        _count_values(file, size, "the array")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def read_npz(file: IO[bytes], most_values: int = MAX_VALUES) -> dict[str, NDArray[Any]]:
    with reporting_damage(".npz"), zipfile.ZipFile(file) as archive:
        members = _members(archive)
        values = 0
        for name, member in members.items():
            with archive.open(member) as stream:
                values += _count_values(stream, member.file_size, f"array {quote(name)}")
        enforce(values, MAX_VALUES, "values")
        arrays = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                arrays[name] = npy.read_array(stream, allow_pickle=False)
        return arrays


def array_table(array: NDArray[Any], *notes: str) -> Table:
    names = array.dtype.names or ()
    if names and array.ndim == 1 and all(array.dtype[name].kind in _REAL for name in names):
        array = np.column_stack([array[name] for name in names])
    if array.dtype.kind not in _REAL:
        raise UnreadableFile(f"the array must hold real numbers, but its dtype is {array.dtype}")
    if array.ndim not in (1, 2) or not array.size:
        raise UnreadableFile(f"the array must have rows and columns, but has shape {array.shape}")
    if array.ndim == 1:
        array, notes = array[:, None], (*notes, "Read the flat array as one column.")
    rows, width = array.shape
    enforce_shape(rows, width)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(array, dtype=np.float64)
    columns = names or tuple(f"column {place + 1}" for place in range(width))
    return Table(values, columns, np.arange(1, rows + 1), notes, "row")


def archive_table(arrays: dict[str, NDArray[Any]]) -> Table:
    """Take the only array, or else the only matrix."""
    matrices = [name for name, a in arrays.items() if a.ndim == 2 and a.dtype.kind in _REAL]
    candidates = matrices or [name for name, array in arrays.items() if array.ndim] or list(arrays)
    if len(candidates) > 1:
        shapes = listing([f"{quote(name)} {arrays[name].shape}" for name in candidates])
        raise UnreadableFile(f"several arrays could be the samples: {shapes}; save one on its own")
    chosen = candidates[0]
    others = [quote(name) for name in arrays if name != chosen]
    notes = [f"Read array {quote(chosen)} and set aside {listing(others)}."] if others else []
    return array_table(arrays[chosen], *notes)


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    members = archive.infolist()
    if {"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & set(archive.namelist()):
        raise UnreadableFile("this is an Excel workbook or the like; save the sheet as CSV")
    if not members:
        raise UnreadableFile("the archive holds no arrays")
    enforce(len(members), MAX_ARRAYS, "arrays")
    enforce(sum(member.file_size for member in members), MAX_BYTES, "bytes when unpacked")
    named = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            raise UnreadableFile(f"this zip holds {quote(name)}, not an array; unpack it first")
        if member.compress_type not in SAFE_METHODS:
            raise UnreadableFile(f"array {quote(name)} is not packed as numpy.savez packs it")
        if name in named:
            raise UnreadableFile(f"the archive holds two arrays named {quote(name)}")
        named[name] = member
    return named


def _count_values(stream: IO[bytes], size: int, subject: str) -> int:
    shape, _, dtype = read_header(stream, size, subject, most_values=MAX_VALUES)
    return math.prod(shape) * len(dtype.names or [None])


def read_header(
    stream: IO[bytes], size: int, subject: str, most_values: int | None = None
) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Check an array's header against the `size` of its file, and leave the stream after it.

    Returns:
        The shape, whether the order is Fortran's, and the dtype.
    """
    # NumPy would read a header of any claimed length before refusing it.
    header = io.BytesIO(stream.read(_LONGEST_HEADER))
    is_first_version = npy.read_magic(header) == (1, 0)
    parse = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = parse(header)
    if dtype.hasobject:
        raise UnreadableFile(
            f"{subject} holds pickled Python objects, which can run code and are never loaded; "
            "save it as numbers, with array.astype(float)"
        )
    if min(shape, default=0) < 0:
        raise ValueError("negative shape")
    items = math.prod(shape)
    if most_values is not None:
        enforce(items * len(dtype.names or [None]), most_values, "values")
    needed, present = items * dtype.itemsize, size - header.tell()
    if present < needed:
        raise UnreadableFile(f"{subject} is truncated: it has {present:,} of {needed:,} bytes")
    if present > needed:
        raise UnreadableFile(f"more data follows {subject}; save one array to a file")
    stream.seek(header.tell())
    return shape, is_fortran, dtype


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except UnreadableFile:
        raise
    except (
        EOFError,
        LookupError,
        OverflowError,
        RuntimeError,
        SyntaxError,
        TokenError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise UnreadableFile(f"the {kind} file is truncated or damaged; save it again") from None
