"""Choose the sheet that holds the data, and say which were passed over."""

import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

from fedrobust.files.cells import is_quantity
from fedrobust.files.table import Table, UnreadableFile, reporting_damage
from fedrobust.files.wording import counted, listing, quote
from fedrobust.files.workbook.book import Tab, open_book
from fedrobust.files.workbook.grid import sheet_table
from fedrobust.files.workbook.sheet import Sheet, read_sheet

_LONGEST_COVER = 20  # The most numbers on a cover sheet.
_COVER_WEIGHT = 0.25  # What each counts for, beside a number in a table.


def workbook_table(file: IO[bytes], texts: Collection[str]) -> Table:
    with reporting_damage("Excel workbook"), zipfile.ZipFile(file) as archive:
        book = open_book(archive)
        sheets = []
        for tab in book.tabs:
            if tab.has_cells and not tab.is_hidden:
                with _naming(tab.title):
                    sheets.append(read_sheet(book, tab))
    filled = [sheet for sheet in sheets if _size(sheet)]
    if not filled:
        raise _no_numbers(book.tabs)
    # Among sheets of like size the first wins, and a cover or a summary is far smaller.
    heaviest = max(map(_weight, filled))
    chosen = next(sheet for sheet in filled if _weight(sheet) > heaviest / 2)
    with _naming(chosen.title):
        table = sheet_table(chosen, texts)
    return replace(table, notes=(*_notes(chosen, filled, book.tabs), *table.notes))


def _size(sheet: Sheet) -> int:
    """Count formulas without values too, so that their sheet is reported and not passed over."""
    return sheet.numbers + len(sheet.unsaved)


def _weight(sheet: Sheet) -> float:
    return _size(sheet) * _COVER_WEIGHT if _is_list_of_facts(sheet) else _size(sheet)


def _is_list_of_facts(sheet: Sheet) -> bool:
    """Recognise a cover's few numbers, each beside its own label, as in "Version | 2"."""
    if _size(sheet) > _LONGEST_COVER or sheet.unsaved:
        return False
    numbers = []
    labels = set()
    for line, column, cell in zip(sheet.lines, sheet.columns, sheet.cells, strict=True):
        if isinstance(cell, float) or is_quantity(cell):
            numbers.append((line, column))
        else:
            labels.add((line, column))
    return all((line, column - 1) in labels for line, column in numbers)


def _notes(chosen: Sheet, filled: list[Sheet], tabs: list[Tab]) -> list[str]:
    notes = []
    others = [_described(tab) for tab in tabs if tab.title != chosen.title]
    if others:
        notes.append(f"Read sheet {quote(chosen.title)} and set aside {listing(others)}.")
    rivals = [
        f"{quote(sheet.title)} has {counted(_size(sheet), 'number')}"
        for sheet in filled
        if sheet is not chosen
    ]
    if rivals:
        notes.append(
            f"Other sheets hold numbers too: {listing(rivals)}. To read one, hide the rest."
        )
    return notes


def _described(tab: Tab) -> str:
    if tab.is_hidden:
        return f"{quote(tab.title)} (hidden)"
    return quote(tab.title) if tab.has_cells else f"{quote(tab.title)} (no cells)"


def _no_numbers(tabs: list[Tab]) -> UnreadableFile:
    hidden = [quote(tab.title) for tab in tabs if tab.is_hidden and tab.has_cells]
    if not hidden:
        return UnreadableFile("no sheet holds numbers")
    return UnreadableFile(
        f"no visible sheet holds numbers, and hidden sheets are not read; unhide {listing(hidden)}"
    )


@contextmanager
def _naming(title: str) -> Iterator[None]:
    try:
        yield
    except UnreadableFile as error:
        raise UnreadableFile(f"sheet {quote(title)}: {error}") from None
