"""From a sheet's cells to a table. Only text is parsed: a number cell keeps its value."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from openpyxl.utils import get_column_letter

from fedrobust.files.columns import column_titles, columns_to_convert, without_labels, without_sums
from fedrobust.files.layout import LONGEST_FOOTER, Layout, count_footer, find_layout
from fedrobust.files.numbers import NumberReader
from fedrobust.files.records import Record, footer_notes, full_width, is_remark_line, opening
from fedrobust.files.table import Floats, Integers, Table, UnreadableFile
from fedrobust.files.wording import counted, listing, places
from fedrobust.files.workbook.sheet import Cell, Sheet

Grid = NDArray[np.object_]

_BLOCK_ROWS = 1_000


def sheet_table(sheet: Sheet, texts: Collection[str]) -> Table:
    """Find the titles, header and totals as in a CSV file, and convert the rows between them."""
    if len(sheet.unsaved) > sheet.numbers:
        raise UnreadableFile(_unsaved_formulas(sheet))
    grid, lines = _grid(sheet)
    grid, lines, comments = _without_comments(grid, lines)
    head = list(opening(_records(grid, lines)))
    layout = find_layout(head, comments, ",")
    named = {name.lower(): c for c, name in enumerate(layout.names) if name.lower() in texts}
    columns = columns_to_convert(layout, head, named.values())

    start = int(np.searchsorted(lines, layout.first_line))
    tail_start = max(start, len(lines) - LONGEST_FOOTER - 1)
    tail = list(_records(grid[tail_start:], lines[tail_start:]))
    end = len(lines) - count_footer(tail, layout)
    notes = layout.notes + footer_notes(tail[end - tail_start :])
    skipped = [line for line in comments if not layout.header or line != layout.header.line]
    if skipped:
        notes.append(f"Skipped comments: {places(skipped)}.")
    grid, lines = grid[start:end], lines[start:end]
    is_wide = (grid[:, layout.width :] != "").any(axis=1)
    for row in _records(grid[is_wide], lines[is_wide]):
        full_width(row, layout.width)

    reader = NumberReader()
    values = _convert(grid, lines, layout, columns, reader)
    if reader.must_reread:
        values = _convert(grid, lines, layout, columns, reader)
    notes += reader.conclude(points_are_usual=True)
    notes += _cautions(sheet, lines)
    values, lines = without_sums(values, lines, notes)
    table = without_labels(values, lines, layout, columns, notes, named.values())
    cells = {name: list(map(_shown, grid[: len(lines), c])) for name, c in named.items()}
    return replace(table, texts=cells)


def _grid(sheet: Sheet) -> tuple[Grid, Integers]:
    """Lay out the rows that hold something, from the first column that does."""
    sheet.enforce_extent()
    lines, rows = np.unique(np.array(sheet.lines), return_inverse=True)
    columns = np.array(sheet.columns)
    columns -= columns.min()
    grid = np.full((len(lines), columns.max() + 1), "", object)
    grid[rows, columns] = np.array(sheet.cells, object)
    if np.count_nonzero(grid != "") < len(sheet.cells):
        raise UnreadableFile("two cells have the same address; save the workbook again")
    return grid, lines


def _without_comments(grid: Grid, lines: Integers) -> tuple[Grid, Integers, dict[int, str]]:
    comments = {}
    for row, first in enumerate(grid[:, 0]):
        # Beside other cells, "#1" is a label and "# of runs" a name.
        if isinstance(first, str) and is_remark_line(first) and (grid[row, 1:] == "").all():
            comments[int(lines[row])] = first.lstrip("#")
    kept = ~np.isin(lines, list(comments))
    return grid[kept], lines[kept], comments


def _records(grid: Grid, lines: Integers) -> Iterator[Record]:
    for row, line in zip(grid, lines, strict=True):
        cells = list(map(_shown, row))
        yield Record(int(line), cells, ",".join(cells).strip(","))


def _shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _convert(
    grid: Grid, lines: Integers, layout: Layout, columns: list[int], reader: NumberReader
) -> Floats:
    titles = column_titles(layout)
    values = np.full((len(grid), len(columns)), np.nan)
    for place, column in enumerate(columns):
        cells = grid[:, column]
        is_number = np.array([isinstance(cell, float) for cell in cells])
        values[is_number, place] = cells[is_number]
        written = np.flatnonzero(~is_number & (cells != ""))
        for start in range(0, len(written), _BLOCK_ROWS):
            rows = written[start : start + _BLOCK_ROWS]
            block = cells[rows].tolist()
            values[rows, place] = reader.convert(block, lines[rows].tolist(), titles[column])
    return values


def _cautions(sheet: Sheet, lines: Integers) -> list[str]:
    """Say where the values differ from what the sheet shows when it is opened."""
    notes = []
    hidden_lines = np.intersect1d(lines, np.array(sheet.hidden_lines, np.int64)).tolist()
    if hidden_lines:
        notes.append(f"Read hidden or filtered rows too: {places(hidden_lines)}.")
    hidden_columns = _hidden_letters(sheet.columns, sheet.hidden_columns)
    if hidden_columns:
        notes.append(f"Read hidden columns too: {listing(hidden_columns)}.")
    if sheet.unsaved:
        notes.append(f"Read as missing: {_unsaved_formulas(sheet)}.")
    if sheet.formulas and sheet.formulas == sheet.zero_formulas:
        notes.append(
            "Every formula has the saved value 0, as some programs write without calculating. "
            "If that is wrong, open the workbook in Excel and save it."
        )
    return notes


def _hidden_letters(columns: Sequence[int], hidden: list[range]) -> list[str]:
    is_hidden = np.zeros(max(columns) + 1, bool)
    for span in hidden:
        is_hidden[span.start : span.stop] = True
    filled = np.unique(columns)
    return [get_column_letter(column) for column in filled[is_hidden[filled]].tolist()]


def _unsaved_formulas(sheet: Sheet) -> str:
    return (
        f"{counted(len(sheet.unsaved), 'formula')} without a saved value, in "
        f"{listing(sheet.unsaved, 3)}; open the workbook in Excel and save it"
    )
