"""From cells to floats, under the one way of writing numbers that the file itself proves."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fedrobust.files.cells import THOUSANDS_MARKS, grouped, is_missing, is_quantity, plain
from fedrobust.files.table import Floats, UnreadableFile
from fedrobust.files.wording import quote

_NAMES = {",": "comma", ".": "point", " ": "space", "'": "apostrophe"}


def _whole_cell(pattern: str) -> re.Pattern[str]:
    return re.compile(f"^(?:{pattern})$", re.M)


_EITHER = {mark: rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}" for mark in ",."}
_DOUBTFUL = {mark: _whole_cell(either) for mark, either in _EITHER.items()}
_PROVES_DECIMAL = {
    mark: _whole_cell(rf"(?!{either}$)[-+]?[\d ']*+[{mark}]\d++(?:[eE][-+]?\d+)?")
    for mark, either in _EITHER.items()
}
_PROVES_THOUSANDS = {
    mark: _whole_cell(rf"(?!{_EITHER.get(mark, '')}$){grouped(mark)}") for mark in THOUSANDS_MARKS
}
_BADLY_GROUPED = {
    mark: _whole_cell(rf"(?!{grouped(mark)}$)(?=.*\d).*[{mark}].*") for mark in THOUSANDS_MARKS
}


class _Witness(NamedTuple):
    line: int
    cell: str

    def __str__(self) -> str:
        return f"line {self.line}: {quote(self.cell)}"

    @property
    def aside(self) -> str:
        return f"{quote(self.cell)} on line {self.line}"


class NumberReader:
    """Converts a file a stretch of a column at a time, collecting proof of what its marks mean.

    A doubtful cell, such as 1,234, is taken for a decimal until another cell settles the matter.
    The stretch is joined into one string, so that each test is one call and not one for each cell.
    """

    def __init__(self) -> None:
        self._decimal: dict[str, _Witness] = {}
        self._thousands: dict[str, _Witness] = {}
        self._doubtful: dict[str, _Witness] = {}

    def convert(self, cells: Sequence[str], lines: Sequence[int], column: str) -> Floats:
        original = text = "\n".join(cells)
        text = plain(text)
        if any(space in text for space in " \t") or text.count("\n") >= len(cells):
            text = "\n".join([plain(cell).strip().replace("\n", "?") for cell in cells])
        # Python would read 1_000, which in a table is a label.
        if "_" not in text:
            with suppress(ValueError):
                return self._convert_ungrouped(text, cells if text is original else None, lines)
        return self._convert_carefully(text, cells, lines, column)

    def with_settled_points(self, text: str, delimiter: str) -> str:
        """Rewrite whole lines so that a number parses only if its mark needs no more watching."""
        points = "." in self._decimal or ("." in self._doubtful and delimiter != ";")
        if not points or "." in self._thousands:
            text = text.replace(".", "!")
        if delimiter != "," and "," in self._decimal:
            text = text.replace(",", ".")
        return text

    @property
    def must_reread(self) -> bool:
        """Whether a cell that was taken for a decimal has since turned out to be thousands."""
        return bool(self._doubtful.keys() & self._thousands.keys())

    def conclude(self, points_are_usual: bool) -> list[str]:
        """Refuse a file that leaves its marks in doubt, or else say how they were read."""
        if len(self._decimal) == 2:
            (mark, first), (other, second) = sorted(self._decimal.items(), key=lambda item: item[1])
            raise UnreadableFile(
                f"{second} has a decimal {_NAMES[other]}, but {first.aside} has a decimal "
                f"{_NAMES[mark]}; use one of them throughout"
            )
        for mark in self._decimal.keys() & self._thousands.keys():
            raise UnreadableFile(
                f"{self._decimal[mark]} has a decimal {_NAMES[mark]}, but in "
                f"{self._thousands[mark].aside} that mark separates thousands"
            )
        for mark, witness in sorted(self._doubtful.items()):
            is_usual = mark == "." and points_are_usual and "," not in self._decimal
            if not (is_usual or mark in self._decimal or mark in self._thousands):
                raise UnreadableFile(
                    f"{witness} is ambiguous: the {_NAMES[mark]} may mark decimals or separate "
                    "thousands; save it without thousands separators, or with a fourth decimal"
                )
        notes = [
            f"Read the {_NAMES[mark]} as a thousands separator, as in {witness.aside}."
            for mark, witness in self._thousands.items()
        ]
        if "," in self._decimal:
            notes.append(f"Read decimal commas, as in {self._decimal[','].aside}.")
        return notes

    def _convert_ungrouped(
        self, text: str, cells: Sequence[str] | None, lines: Sequence[int]
    ) -> Floats:
        if any(mark in text for mark in self._thousands):
            raise ValueError("thousands separators")
        if cells is None or "," in text:
            cells = text.replace(",", ".").split("\n")
        values = np.fromiter(map(float, cells), np.float64, len(cells))
        self._observe_decimals(text, lines)
        return values

    def _convert_carefully(
        self, text: str, cells: Sequence[str], lines: Sequence[int], column: str
    ) -> Floats:
        """Allow for thousands separators and missing cells, and name a cell that is neither."""
        for mark in THOUSANDS_MARKS:
            # Proof needs a second mark, and most files with gaps have nothing but one point.
            if mark in text and (mark not in self._decimal or "," in text):
                _look(self._thousands, mark, _PROVES_THOUSANDS[mark], text, lines)
        bare = text
        for mark in self._thousands:
            if mark in text:
                _look(self._decimal, mark, _PROVES_DECIMAL.get(mark), text, lines)
                if mark not in self._decimal and (bad := _BADLY_GROUPED[mark].search(text)):
                    index = text.count("\n", 0, bad.start())
                    raise _not_a_number(cells[index], lines[index], column)
                bare = bare.replace(mark, "")
        self._observe_decimals(bare, lines)
        values = []
        for index, cell in enumerate(bare.replace(",", ".").replace("_", "!").split("\n")):
            try:
                values.append(float(cell))
            except ValueError:
                if not is_missing(cells[index]):
                    raise _not_a_number(cells[index], lines[index], column) from None
                values.append(np.nan)
        return np.array(values)

    def _observe_decimals(self, text: str, lines: Sequence[int]) -> None:
        for mark in ",.":
            if mark not in self._decimal and mark in text:
                _look(self._decimal, mark, _PROVES_DECIMAL[mark], text, lines)
                _look(self._doubtful, mark, _DOUBTFUL[mark], text, lines)


def _look(
    seen: dict[str, _Witness],
    mark: str,
    pattern: re.Pattern[str] | None,
    text: str,
    lines: Sequence[int],
) -> None:
    if pattern and mark not in seen and (match := pattern.search(text)):
        seen[mark] = _Witness(lines[text.count("\n", 0, match.start())], match[0])


def _not_a_number(cell: str, line: int, column: str) -> UnreadableFile:
    fix = "remove its unit or symbol" if is_quantity(cell) else "correct it, or leave it empty"
    return UnreadableFile(f"line {line}: {quote(cell.strip())} in {column} is not a number; {fix}")
