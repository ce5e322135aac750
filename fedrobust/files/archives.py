"""What can be told of a zip file before it is unpacked."""

import io
import zipfile
from typing import IO
from urllib.parse import unquote

from fedrobust.files.limits import enforce

ROOT_LINKS = "_rels/.rels"  # An Office file names its main part here.
USUAL_WORKBOOK = "xl/workbook.xml"
_MOST_DIRECTORY_BYTES = 2**22  # Enough for 40,000 members.
_TAIL_BYTES = 2**17  # The end records, and the longest comment that can follow them.

# zipfile unpacks the other methods without a bound on memory.
SAFE_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def enforce_directory(file: IO[bytes]) -> None:
    """Check the size of the list of members, since zipfile loads all of it on opening."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - _TAIL_BYTES, 0))
    tail = file.read()
    end = tail.rfind(b"PK\x05\x06")
    if end < 0:
        return  # zipfile reports this damage.
    field = tail[end + 12 : end + 16]
    zip64_end = end - 76
    if zip64_end >= 0 and tail.startswith(b"PK\x06\x06", zip64_end):
        field = tail[zip64_end + 40 : zip64_end + 48]
    enforce(int.from_bytes(field, "little"), _MOST_DIRECTORY_BYTES, "bytes in the zip's directory")


def folded(name: str) -> str:
    """Return the one spelling of all that name the same part of an Office file."""
    return unquote(name).replace("\\", "/").lstrip("/").lower()


def is_workbook(file: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return any(folded(name) in (ROOT_LINKS, USUAL_WORKBOOK) for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
