"""Find an overlong line in a text file without loading or decoding the file."""

import io
from typing import IO

from fedrobust.files.limits import MAX_LINE_LENGTH
from fedrobust.files.table import UnreadableFile

_PIECE = 2**16
_WINDOW = MAX_LINE_LENGTH // 2  # Any overlong line covers a whole window of this many bytes.


class RowTooLong(UnreadableFile):
    """A row has too many characters, on one line or folded over several."""

    @classmethod
    def on(cls, line: int) -> "RowTooLong":
        return cls(
            f"too large: the row on line {line} is over the limit of {MAX_LINE_LENGTH:,} characters"
        )


def enforce_line_lengths(file: IO[bytes], encoding: str) -> None:
    size = file.seek(0, io.SEEK_END)
    for window in range(0, size, _WINDOW):
        after = _run(file, encoding, range(window, size, _PIECE), backwards=False)
        if after < _WINDOW // 4:  # A character takes four bytes at most.
            continue
        before = _run(file, encoding, range(window - _PIECE, -_PIECE, -_PIECE), backwards=True)
        if before + after > MAX_LINE_LENGTH:
            raise RowTooLong.on(_line_at(file, encoding, window))


def _run(file: IO[bytes], encoding: str, starts: range, *, backwards: bool) -> int:
    """Count the characters up to the nearest line break, or until they are too many."""
    length = 0
    for start in starts:
        text = _read(file, encoding, max(start, 0), start + _PIECE).replace("\r", "\n")
        run = text.rpartition("\n")[2] if backwards else text.partition("\n")[0]
        length += len(run)
        if len(run) < len(text) or length > MAX_LINE_LENGTH:
            break
    return length


def _line_at(file: IO[bytes], encoding: str, end: int) -> int:
    line = 1
    previous = ""
    for start in range(0, end, _PIECE):
        text = _read(file, encoding, start, min(start + _PIECE, end))
        line += text.count("\n")
        if "\r" in text or previous == "\r":
            line += text.count("\r") - (previous + text).count("\r\n")
        previous = text[-1:]
    return line


def _read(file: IO[bytes], encoding: str, start: int, end: int) -> str:
    file.seek(start)
    return file.read(end - start).decode(encoding, "replace")
