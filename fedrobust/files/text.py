"""From bytes to lines, whatever the encoding."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from fedrobust.files.limits import MAX_ROWS, enforce
from fedrobust.files.table import UnreadableFile

# UTF-32 comes first, because its little-endian mark begins like UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_BINARY = re.compile(rb"[\x00-\x06\x0e-\x19]")
PROBE = 65_536
_PIECE = 2**24


@dataclass(frozen=True)
class Text:
    """A text file. It stays bytes, since one emoji would make a `str` four times the size."""

    data: bytes
    encoding: str
    line_count: int
    notes: tuple[str, ...]

    @classmethod
    def of(cls, data: bytes) -> "Text":
        notes = []
        if wide := wide_encoding(data[:PROBE]):
            try:
                data = data.decode(wide).encode()
            except UnicodeDecodeError as error:
                line = data[: error.start].decode(wide).count("\n") + 1
                raise UnreadableFile(f"line {line}: truncated or damaged {wide.upper()}") from None
            notes.append(f"Read the text as {wide.upper()}.")
        # Joined files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
        if not (is_ascii := data.isascii()):
            data = data.replace(codecs.BOM_UTF8, b"")
        data = data.removesuffix(b"\x1a")
        if len(_BINARY.findall(data, 0, 256)) > 2:
            raise UnreadableFile("this is a binary file, not .npy, .npz or CSV/TSV text")
        if (zero := data.find(b"\0")) >= 0:
            raise UnreadableFile(f"line {_count_lines(data[: zero + 1])}: binary data, not text")
        encoding = "utf-8"
        if not (is_ascii or _is_utf8(data)):
            encoding = "cp1252"
            notes.append(
                "The text is not UTF-8, so it was read as Windows-1252. Under another code page "
                "the names look wrong, but the digits are the same."
            )
        line_count = _count_lines(data)
        enforce(line_count, MAX_ROWS, "lines")
        return cls(data, encoding, line_count, tuple(notes))

    def lines(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.lines(), 1)


def wide_encoding(start: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a mark, the right encoding is the one under which a table is mostly ASCII.
    for encoding in _WIDE_ENCODINGS if b"\0" in start else ():
        text = start.decode(encoding, "replace")
        if 2 * sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in text) > len(text):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _PIECE):
            decoder.decode(data[start : start + _PIECE], final=start + _PIECE >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _count_lines(data: bytes) -> int:
    lone_returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + lone_returns + (not data.endswith((b"\n", b"\r")))
