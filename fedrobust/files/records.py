"""From lines to rows of cells, each with its true line number."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fedrobust.files.cells import SPREADSHEET_ERROR
from fedrobust.files.limits import MAX_COLUMNS, MAX_LINE_LENGTH, enforce
from fedrobust.files.long_lines import RowTooLong
from fedrobust.files.table import UnreadableFile
from fedrobust.files.wording import counted, places, quote

SPACES = " "
SEPARATOR_LINE = re.compile(r'"?sep=([^\w"\n])[^\w\n]*$', re.I)

# "#N/A" is a cell and "#," begins a header.
_IS_COMMENT = re.compile(rf'\s*(?!{SPREADSHEET_ERROR})#(?![,;\t]"?[^\W\d])', re.I).match
_IS_RULE = re.compile(r"[|+: ]*(?:---|===)[-=|+:\s]*$|```\w*$").match
_TRAILING_COMMENT = re.compile(r'(?<=\d)[ \t]+# [^"]*$')
# A non-breaking space before three digits separates thousands, not cells.
_WIDE_SPACE = re.compile(r"(?<!\d)[^\S ]|[^\S ](?!\d{3}(?!\d))")


class Record(NamedTuple):
    line: int
    cells: list[str]
    text: str

    @property
    def filled(self) -> list[str]:
        """The cells, trimmed, without those that trailing delimiters leave."""
        cells = [cell.strip() for cell in self.cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells


class Records:
    """One pass over numbered lines, which remembers the lines that it passes over."""

    def __init__(self, lines: Iterable[tuple[int, str]], delimiter: str) -> None:
        self.comments: dict[int, str] = {}
        self._lines = lines
        self._delimiter = delimiter
        self._events: defaultdict[str, list[int]] = defaultdict(list)
        self._start: tuple[int, str] | None = None

    def __iter__(self) -> Iterator[Record]:
        reader = csv.reader(self._feed(), delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                assert self._start
                (line, text), self._start = self._start, None
                if (cells and cells[0].strip()) or "".join(cells).strip():
                    yield Record(line, cells, text)
                else:
                    self._events["Skipped empty rows"].append(line)
                # Only after the yield, so that the row still shows which delimiter the file has.
                if len(cells) > MAX_COLUMNS:
                    enforce(len(cells), MAX_COLUMNS, f"columns on line {line}")
        except csv.Error:
            raise self._unclosed("a cell is too long, or its quotation mark is") from None

    def is_between_rows(self) -> bool:
        return self._start is None

    def notes(self, header_line: int | None) -> list[str]:
        comments = [line for line in self.comments if line != header_line]
        events = {"Skipped comments": comments, **self._events}
        return [f"{event}: {places(lines)}." for event, lines in events.items() if lines]

    def _feed(self) -> Iterator[str]:
        """Give the parser its lines. Between quotation marks, any line is part of the cell."""
        length = 0
        for line, text in self._lines:
            length = length + len(text) if self._start else len(text)
            if length > MAX_LINE_LENGTH:
                raise RowTooLong.on(self._start[0] if self._start else line)
            if self._start:
                spanning = self._events["A quoted cell runs over several lines"]
                if self._start[0] not in spanning[-1:]:
                    spanning.append(self._start[0])
            elif line == 1 and SEPARATOR_LINE.match(text):
                self._events["Took the delimiter from 'sep='"].append(line)
                continue
            elif "#" in text and _IS_COMMENT(text):
                self.comments[line] = text.strip().lstrip("#")
                continue
            elif _IS_RULE(text):
                self._events["Skipped ruled lines"].append(line)
                continue
            else:
                if "# " in text and (comment := _TRAILING_COMMENT.search(text)):
                    self._events["Skipped a comment after the numbers"].append(line)
                    text = text[: comment.start()]
                self._start = line, text
            yield _spaced(text) if self._delimiter == SPACES else text
        if self._start:
            raise self._unclosed("a quotation mark is")

    def _unclosed(self, subject: str) -> UnreadableFile:
        assert self._start
        return UnreadableFile(f"line {self._start[0]}: {subject} never closed")


def _spaced(text: str) -> str:
    text = text.strip().replace("\t", " ")
    return text if text.isascii() else _WIDE_SPACE.sub(" ", text)


def opening(records: Iterable[Record]) -> Iterator[Record]:
    """Yield enough rows to tell a file's layout from."""
    cells = 0
    for count, record in enumerate(records, 1):
        yield record
        cells += len(record.cells)
        if count >= 500 or (count >= 12 and cells >= 20_000):
            return


def full_width(row: Record, width: int) -> list[str]:
    if len(row.cells) == width:
        return row.cells
    if len(row.cells) < width or "".join(row.cells[width:]).strip():
        raise UnreadableFile(
            f"line {row.line}: {quote(row.text.strip())} has {counted(len(row.filled), 'cell')}, "
            f"but the table has {counted(width, 'column')}"
        )
    return row.cells[:width]


def footer_notes(footer: list[Record]) -> list[str]:
    return [f"Skipped the footer on line {row.line}: {quote(row.text.strip())}." for row in footer]


def is_remark_line(text: str) -> bool:
    """Whether a line is a comment or a rule, and so no row of the table."""
    return bool(_IS_COMMENT(text) or _IS_RULE(text))
