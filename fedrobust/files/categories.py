"""A table together with its columns of text, even where it has no numbers at all."""

import csv
from collections.abc import Collection
from pathlib import Path

import numpy as np

from fedrobust.files.limits import enforce_shape
from fedrobust.files.read import read_table
from fedrobust.files.table import NoNumbers, Table, UnreadableFile
from fedrobust.files.text import Text

_DELIMITERS = ",;\t|"


def read_with_categories(path: Path, texts: Collection[str]) -> Table:
    """As `read_table`, but every column of text is among the `texts` too."""
    try:
        table = read_table(path, texts=texts)
    except NoNumbers:
        with path.open("rb") as file:
            start = file.read(4)
        if start.startswith(b"PK"):
            raise
        return _parquet_texts(path) if start == b"PAR1" else _delimited_texts(path)
    if set(table.text_columns).issubset(texts):
        return table
    return read_table(path, texts={*texts, *table.text_columns})


def _delimited_texts(path: Path) -> Table:
    """With no numbers to go by, the first line must be the header."""
    text = Text.of(path.read_bytes())
    delimiter = max(_DELIMITERS, key=text.lines().readline().count)
    reader = csv.reader(text.lines(), delimiter=delimiter)
    try:
        names = [name.strip().lower() for name in next(reader)]
        enforce_shape(text.line_count, len(names))
        rows = {}
        for cells in filter(any, reader):
            rows[reader.line_num] = cells
    except csv.Error as error:
        raise UnreadableFile(f"{path}: line {reader.line_num}: {error}") from None
    for line, cells in rows.items():
        if len(cells) != len(names):
            raise UnreadableFile(f"{path}: line {line}: expected {len(names)} cells")
    columns = {name: [cells[place] for cells in rows.values()] for place, name in enumerate(names)}
    if len(columns) < len(names):
        raise UnreadableFile(f"{path}: two columns have the same name")
    notes = (*text.notes, "Read line 1 as the header.")
    return Table(np.zeros((len(rows), 0)), (), np.array(list(rows)), notes, texts=columns)


def _parquet_texts(path: Path) -> Table:
    from fedrobust.files.parquet import parquet_texts  # PyArrow is slow to import.

    with path.open("rb") as file:
        return parquet_texts(file)
