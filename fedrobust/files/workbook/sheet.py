"""The filled cells of one sheet. Its stated dimensions and its empty cells play no part."""

from array import array
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from openpyxl.utils import column_index_from_string, get_column_letter
from openpyxl.utils.datetime import from_excel

from fedrobust.files.cells import is_quantity
from fedrobust.files.limits import MAX_CELLS, MAX_UNPACKED_BYTES, enforce
from fedrobust.files.table import UnreadableFile
from fedrobust.files.workbook.book import Book, CellText, Tab
from fedrobust.files.workbook.parts import Attributes, bare, is_set, parse

Cell = float | str

_MOST_COLUMNS = 18_278  # Column ZZZ. Excel stops at 16,384, and other writers here.
_LONG_TEXT = 1_000  # Characters. The limit on cells is enough for shorter texts.
_FIRST_CHECK = 100_000  # Cells. A sheet with fewer is checked only if it is chosen.


@dataclass
class Sheet:
    """A sheet's filled cells, in three lists of the same length.

    Attributes:
        cells: A float for a number or a truth value, and a string for anything else.
        numbers: How many cells hold a number, as a value or as text.
        formulas: How many formulas have a saved number, and `zero_formulas` how many of them 0.
        unsaved: The addresses of the formulas that have no saved value.
    """

    title: str
    lines: "array[int]" = field(default_factory=partial(array, "q"))
    columns: "array[int]" = field(default_factory=partial(array, "q"))
    cells: list[Cell] = field(default_factory=list)
    numbers: int = 0
    formulas: int = 0
    zero_formulas: int = 0
    unsaved: list[str] = field(default_factory=list)
    hidden_lines: list[int] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)

    def enforce_extent(self) -> None:
        lines = np.array(self.lines)
        columns = np.array(self.columns)
        area = (int(np.ptp(lines)) + 1) * (int(np.ptp(columns)) + 1)
        if area > MAX_CELLS:
            raise UnreadableFile(
                f"too large: the values reach from {address(lines.min(), columns.min())} to "
                f"{address(lines.max(), columns.max())}, which is {area:,} cells, and the limit "
                f"is {MAX_CELLS:,}; clear any stray cell"
            )


def address(line: int, column: int) -> str:
    return f"{get_column_letter(column)}{line}"


def read_sheet(book: Book, tab: Tab) -> Sheet:
    reader = _Reader(book, Sheet(tab.title))
    parse(book.archive, tab.part, reader.start, reader.end, reader.text)
    return reader.sheet


class _Reader(CellText):
    """Handlers for the XML parser. A row or a cell without an address follows the last one."""

    def __init__(self, book: Book, sheet: Sheet) -> None:
        super().__init__()
        self.sheet = sheet
        self._book = book
        self._line = 0
        self._column = 0
        self._cells_in_row = 0
        self._attributes: Attributes = {}
        self._has_formula = False
        self._long_text = 0
        self._next_check = _FIRST_CHECK

    def start(self, tag: str, attributes: Attributes) -> None:
        tag = bare(tag)
        if tag == "c":
            self._start_cell(attributes)
        elif tag == "row":
            self._start_row(attributes)
        elif tag == "f":
            self._has_formula = True
        elif tag == "col" and is_set(attributes, "hidden"):
            hidden = range(int(attributes["min"]), int(attributes["max"]) + 1)
            self.sheet.hidden_columns.append(hidden)
        else:
            self.open(tag)

    def end(self, tag: str) -> None:
        tag = bare(tag)
        if tag == "c":
            self._end_cell()
        else:
            self.close(tag)

    def _start_row(self, attributes: Attributes) -> None:
        self._line = int(float(attributes.get("r", self._line + 1)))
        self._column = 0
        self._cells_in_row = 0
        if is_set(attributes, "hidden"):
            self.sheet.hidden_lines.append(self._line)
        if len(self.sheet.cells) >= self._next_check:
            self.sheet.enforce_extent()
            self._next_check *= 2

    def _start_cell(self, attributes: Attributes) -> None:
        self._attributes = attributes
        self._has_formula = False
        self._cells_in_row += 1
        place = attributes.get("r")
        if place:
            letters = place.rstrip("0123456789")
            self._column = column_index_from_string(letters)
            self._line = int(place[len(letters) :])
        else:
            self._column += 1
        if self._cells_in_row > _MOST_COLUMNS or self._column > _MOST_COLUMNS:
            raise UnreadableFile(
                f"too large: line {self._line} is over the limit of {_MOST_COLUMNS:,} cells"
            )

    def _end_cell(self) -> None:
        sheet = self.sheet
        kind = self._attributes.get("t", "n")
        stored = self.take()
        if not stored:
            if self._has_formula and kind != "str":  # A formula may give empty text.
                sheet.unsaved.append(address(self._line, self._column))
            return
        cell = self._content(kind, stored)
        if isinstance(cell, float):
            sheet.numbers += 1
            if self._has_formula:
                sheet.formulas += 1
                sheet.zero_formulas += cell == 0
        elif not cell:
            return
        elif len(cell) > _LONG_TEXT:
            # One shared string can stand in every cell.
            self._long_text += len(cell)
            enforce(self._long_text, MAX_UNPACKED_BYTES, "characters of text or more")
        elif is_quantity(cell):
            sheet.numbers += 1
        sheet.lines.append(self._line)
        sheet.columns.append(self._column)
        sheet.cells.append(cell)

    def _content(self, kind: str, stored: str) -> Cell:
        if kind == "s":
            if not stored.isdigit():
                raise ValueError("not the number of a shared string")
            return self._book.strings[int(stored)]
        if kind == "b":
            return float(stored in ("1", "true"))
        if kind != "n":
            return stored
        number = float(stored)
        if self._attributes.get("s", "0") not in self._book.date_styles:
            return number
        try:
            return str(from_excel(number, self._book.epoch))
        except (OverflowError, ValueError):
            return f"date {stored}"
