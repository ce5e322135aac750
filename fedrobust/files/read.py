"""Open a file, and tell its kind from its content."""

import os
import stat
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from numpy.typing import NDArray

from fedrobust.files.archives import enforce_directory, is_workbook
from fedrobust.files.arrays import archive_table, array_table, read_npy, read_npz
from fedrobust.files.delimited import text_table
from fedrobust.files.limits import MAX_BYTES, MAX_VALUES, enforce
from fedrobust.files.long_lines import enforce_line_lengths
from fedrobust.files.signs_of_json import is_json
from fedrobust.files.table import NoNumbers, Table, UnreadableFile
from fedrobust.files.text import PROBE, Text, wide_encoding

_NPY = b"\x93NUMPY"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_BY_SUFFIX = {".npy": "a NumPy", ".npz": "a NumPy", ".parquet": "a Parquet"}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook, or the like; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF-": "a PDF document; save the table as CSV",
}


def read_table(path: str | os.PathLike[str], *, texts: Collection[str] = ()) -> Table:
    """Read the rows of numbers in a .npy, .npz, .xlsx, Parquet or delimited text file.

    `texts` names columns, in lower case, whose cells are wanted as they were written.

    Raises:
        UnreadableFile: With the path, the cause and, where there is one, the line.
    """
    with _opened(Path(path)) as (file, start, size):
        if start.startswith(_NPY):
            return array_table(read_npy(file, size))
        if start.startswith(_ZIP):
            return _zip_table(file, texts)
        if start.startswith(b"PAR1") and start[4:5] < b" " and start[4:5] not in b"\t\r\n":
            from fedrobust.files.parquet import parquet_table  # PyArrow is slow to import.

            return parquet_table(file, texts)
        for signature, kind in _FOREIGN.items():
            if start.startswith(signature):
                raise UnreadableFile(f"this is {kind}")
        if named := _BY_SUFFIX.get(Path(path).suffix.lower()):
            raise UnreadableFile(f"not {named} file, despite its name; if it is text, name it .csv")
        return text_table(_delimited_text(file, size), texts)


def read_arrays(
    path: str | os.PathLike[str], *, most_values: int = MAX_VALUES
) -> dict[str, NDArray[Any]]:
    """Read every array in an .npz by name, within the size limits and without unpickling."""
    with _opened(Path(path)) as (file, start, _):
        if not start.startswith(_ZIP):
            raise UnreadableFile("not an .npz archive; write one with numpy.savez")
        enforce_directory(file)
        return read_npz(file, most_values)


def _zip_table(file: IO[bytes], texts: Collection[str]) -> Table:
    enforce_directory(file)
    if not is_workbook(file):
        return archive_table(read_npz(file))
    if not find_spec("openpyxl"):
        raise UnreadableFile(
            'an Excel workbook needs openpyxl: pip install "fedrobust[tables]", or save it as CSV'
        )
    from fedrobust.files.workbook import workbook_table

    return workbook_table(file, texts)


def _delimited_text(file: IO[bytes], size: int) -> Text:
    """Load the file, unless it is JSON or has an overlong line."""
    probe = file.read(PROBE)
    encoding = wide_encoding(probe) or "utf-8"
    if is_json(probe.decode(encoding, "replace")):
        raise UnreadableFile(
            "this is JSON or JSON Lines, not a table; save it as CSV or Parquet, "
            "as with pandas.read_json(...).to_csv(...)"
        )
    enforce_line_lengths(file, encoding)
    file.seek(0)
    return Text.of(file.read(size))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], bytes, int]]:
    """Yield the file, its first bytes and its size, and put the path in front of any failure."""
    try:
        details = path.stat()
        if stat.S_ISDIR(details.st_mode):
            raise UnreadableFile("this is a folder; name a file in it")
        if not stat.S_ISREG(details.st_mode):
            raise UnreadableFile("this is a pipe or a device; save the data to a file")
        if not details.st_size:
            raise UnreadableFile("the file is empty")
        enforce(details.st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(8)
            file.seek(0)
            yield file, start, details.st_size
    except UnreadableFile as error:
        kind = NoNumbers if isinstance(error, NoNumbers) else UnreadableFile
        raise kind(f"{path}: {error}") from None
    except OSError as error:
        raise UnreadableFile(f"{path}: cannot be read ({error.strerror or error})") from None
