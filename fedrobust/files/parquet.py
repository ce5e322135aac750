"""Parquet files, through PyArrow. Sizes are checked from the footer before a column is read."""

import io
import json
import re
from collections.abc import Collection
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from fedrobust.files.columns import without_labels
from fedrobust.files.layout import Layout
from fedrobust.files.limits import MAX_COLUMNS, enforce, enforce_shape
from fedrobust.files.parquet_text import read_texts
from fedrobust.files.records import Record
from fedrobust.files.table import TEXT, Floats, NoNumbers, Table, UnreadableFile, reporting_damage

_MOST_FOOTER_BYTES = 2**27
_IS_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__").fullmatch
_NUMBER_TESTS = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean


def parquet_table(file: IO[bytes], texts: Collection[str]) -> Table:
    with reporting_damage("Parquet file"):
        source = _open(file)
        schema = source.schema_arrow
        names = schema.names
        if len(set(names)) < len(names):
            raise UnreadableFile("two columns have the same name")
        reasons = _set_aside(schema)
        numeric = [column for column in range(len(names)) if column not in reasons]
        named = {
            field.name.lower(): column
            for column, field in enumerate(schema)
            if field.name.lower() in texts and not _is_nested(field.type)
        }
        rows = _count_rows(source.metadata)
        if not (rows and numeric):
            aside = " outside the data frame's index" if rows and _index_names(schema) else ""
            raise NoNumbers(f"found no rows of numbers{aside}")
        enforce_shape(rows, len({*numeric, *named.values()}))
        cells = read_texts(file, source, [names[column] for column in named.values()])
        values = _read_numbers(source, [names[column] for column in numeric], rows)
    layout = Layout(",", 1, len(names), numeric, Record(0, names, ""), [])
    lines = np.arange(1, rows + 1)
    table = without_labels(values, lines, layout, numeric, [], named.values(), reasons)
    return replace(table, unit="row", texts=dict(zip(named, cells, strict=True)))


def parquet_texts(file: IO[bytes]) -> Table:
    """Read the columns of text alone."""
    with reporting_damage("Parquet file"):
        source = _open(file)
        schema = source.schema_arrow
        names = [schema.names[c] for c, reason in _set_aside(schema).items() if reason == TEXT]
        rows = _count_rows(source.metadata)
        enforce_shape(rows, len(names))
        cells = read_texts(file, source, names)
    texts = dict(zip(map(str.lower, names), cells, strict=True))
    return Table(np.zeros((rows, 0)), (), np.arange(1, rows + 1), (), "row", texts)


def _open(file: IO[bytes]) -> Any:
    file.seek(-8, io.SEEK_END)
    ending = file.read(8)
    if ending.endswith(b"PAR1"):
        enforce(int.from_bytes(ending[:4], "little"), _MOST_FOOTER_BYTES, "bytes of metadata")
    try:
        # The schema lists its root beside the columns.
        return parquet.ParquetFile(file, thrift_container_size_limit=MAX_COLUMNS + 1)
    except OSError as error:
        if "size limit" not in str(error):  # PyArrow has no class for this error.
            raise
        raise UnreadableFile(
            f"too large: the file lists more than {MAX_COLUMNS:,} columns or row groups"
        ) from None


def _count_rows(metadata: Any) -> int:
    counts = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    # The groups decide how much is read, whatever total the file states.
    return sum(max(count, 0) for count in counts)


def _set_aside(schema: Any) -> dict[int, str]:
    """Say why each column that is no measurement is left out."""
    index = _index_names(schema)
    reasons = {}
    for column, field in enumerate(schema):
        if field.name in index or _IS_UNNAMED_INDEX(field.name):
            reasons[column] = "the data frame's index"
        elif _is_nested(field.type):
            reasons[column] = "lists or records, not single numbers"
        elif pa.types.is_temporal(field.type):
            reasons[column] = "dates or times"
        elif pa.types.is_null(field.type):
            reasons[column] = "no values"
        elif not any(test(field.type) for test in _NUMBER_TESTS):
            reasons[column] = TEXT
    return reasons


def _index_names(schema: Any) -> set[str]:
    """Name the columns in which pandas stored its index. A plain range has no column."""
    described = (schema.metadata or {}).get(b"pandas")
    if not described:
        return set()
    levels = json.loads(described).get("index_columns", [])
    return {level for level in levels if isinstance(level, str)}


def _is_nested(kind: Any) -> bool:
    return bool(pa.types.is_nested(getattr(kind, "storage_type", kind)))


def _read_numbers(source: Any, names: list[str], rows: int) -> Floats:
    table = source.read(names, use_threads=False)
    if table.num_rows != rows:
        raise ValueError("rows are missing")
    values = np.empty((rows, len(names)))
    for place, name in enumerate(names):
        values[:, place] = table[name].cast(pa.float64(), safe=False).to_numpy()
    return values
