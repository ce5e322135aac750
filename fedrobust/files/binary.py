"""Workbooks and Parquet files, through openpyxl and PyArrow."""

import csv
import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np

from fedrobust.files.delimited import text_table, without_labels
from fedrobust.files.layout import Layout
from fedrobust.files.limits import MAX_BYTES, MAX_COLUMNS, MAX_VALUES, enforce, enforce_shape
from fedrobust.files.records import Record
from fedrobust.files.table import Table, UnreadableFile
from fedrobust.files.text import Text
from fedrobust.files.wording import listing, quote

_MOST_CELLS = MAX_VALUES // 10  # A workbook is read a hundred times as slowly as text.
_MOST_XML_BYTES = MAX_BYTES // 4


def is_workbook(file: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def workbook_table(file: IO[bytes], texts: Collection[str]) -> Table:
    """Read the first sheet that has numbers as its CSV would be read, titles and totals too."""
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise UnreadableFile(
            'an Excel workbook needs openpyxl: pip install "fedrobust[tables]", or save it as CSV'
        ) from None
    with _reporting_damage("Excel workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        enforce(size, _MOST_XML_BYTES, "bytes when unpacked")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        filled = ((sheet.title, rows) for sheet in sheets if (rows := _rows(sheet)))
        title, rows = next(filled, ("", []))
    if not rows:
        raise UnreadableFile("no sheet holds numbers; if they are formulas, save it from Excel")
    width, text = max(map(len, rows)), io.StringIO()
    enforce(width * len(rows), _MOST_CELLS, "cells")
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    csv.writer(text).writerows((row + [""] * (width - len(row)))[margin:] for row in rows)
    table = text_table(Text.of(text.getvalue().encode(errors="replace")), texts, ",")
    others = [quote(sheet.title) for sheet in sheets if sheet.title != title]
    notes = [f"Read sheet {quote(title)} and set aside {listing(others)}."] if others else []
    return replace(table, notes=(*notes, *table.notes))


def _rows(sheet: Any) -> list[list[str]]:
    """Return the cells as text on one line each, or nothing if there is no digit among them."""
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows, cells, has_numbers = [], 0, False
    for row in sheet.iter_rows(values_only=True):
        enforce(cells := cells + max(len(row), 1), _MOST_CELLS, "cells")
        has_numbers = has_numbers or any(
            isinstance(cell, int | float) or str(cell).lstrip("-")[:1].isdigit() for cell in row
        )
        plain = (int(cell) if isinstance(cell, bool) else cell for cell in row)
        rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in plain])
    return rows if has_numbers else []


def parquet_table(file: IO[bytes], texts: Collection[str]) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    with _reporting_damage("Parquet file"):
        source = parquet.ParquetFile(file)
        names, rows = source.schema_arrow.names, source.metadata.num_rows
        enforce(len(names), MAX_COLUMNS, "columns")
        if len(set(names)) < len(names):
            raise UnreadableFile("two columns have the same name")
        types = source.schema_arrow.types
        numeric = [c for c, kind in enumerate(types) if any(test(kind) for test in kinds)]
        numeric = [c for c in numeric if not names[c].startswith("__index_level_")]
        if not (rows and numeric):
            raise UnreadableFile("found no rows of numbers")
        enforce_shape(rows, len(numeric))
        named = {name.lower(): c for c, name in enumerate(names) if name.lower() in texts}
        table = source.read([names[c] for c in {*numeric, *named.values()}], use_threads=False)
        values = np.column_stack(
            [table[names[c]].cast(pa.float64(), safe=False).to_numpy() for c in numeric]
        )
        cells = {key: list(map(str, table[names[c]].to_pylist())) for key, c in named.items()}
    layout = Layout(",", 1, len(names), numeric, Record(0, names, ""), [])
    found = without_labels(
        values, np.arange(1, len(values) + 1), layout, numeric, [], named.values()
    )
    return replace(found, unit="row", texts=cells)


@contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, UnreadableFile):
        raise
    except Exception:  # Neither library keeps to a few kinds of error.
        raise UnreadableFile(f"the {kind} is truncated or damaged; save it again") from None
