"""The text in a Parquet file, where a few stored bytes can stand for gigabytes of cells."""

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
from pyarrow import compute, parquet

from fedrobust.files.limits import MAX_CELL_LENGTH, MAX_UNPACKED_BYTES, enforce
from fedrobust.files.wording import quote

_SMALLEST_BATCH = 16  # rows


def read_texts(file: IO[bytes], source: Any, names: list[str]) -> list[list[str]]:
    """Return the cells of each named column, with "" for a missing one."""
    if not names:
        return []
    metadata = source.metadata
    leaves = {leaf.path: place for place, leaf in enumerate(source.schema)}
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    chunks = {name: [group.column(leaves[name]) for group in groups] for name in names}
    stored = sum(chunk.total_uncompressed_size for name in names for chunk in chunks[name])
    enforce(stored, MAX_UNPACKED_BYTES, "bytes of text")

    # Every column is measured before any of them becomes Python strings.
    size = 0
    columns: dict[str, list[Any]] = {name: [] for name in names}
    for name in names:
        leaf = source.schema.column(leaves[name])
        if leaf.physical_type == "FIXED_LEN_BYTE_ARRAY":
            size += leaf.length * sum(group.num_rows for group in groups)
            enforce(size, MAX_UNPACKED_BYTES, "bytes of text")
        for piece in _pieces(file, metadata, name, chunks[name]):
            size += _measure(piece, name)
            enforce(size, MAX_UNPACKED_BYTES, "bytes of text")
            columns[name].append(piece)
    return [[cell for piece in columns[name] for cell in _strings(piece)] for name in names]


def _pieces(file: IO[bytes], metadata: Any, name: str, chunks: list[Any]) -> Iterator[Any]:
    """Yield a column in pieces that cannot be much larger than what the file stores."""
    encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
    if encodings & {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}:
        # PyArrow cannot read these as a dictionary, and one cell may be as long as its chunk.
        longest = max(chunk.total_uncompressed_size for chunk in chunks)
        rows = max(MAX_UNPACKED_BYTES // max(longest, 1), _SMALLEST_BATCH)
        source = parquet.ParquetFile(file, metadata=metadata)
        for batch in source.iter_batches(rows, columns=[name], use_threads=False):
            yield batch[name]
    else:
        source = parquet.ParquetFile(file, metadata=metadata, read_dictionary=[name])
        for group in range(metadata.num_row_groups):
            yield from source.read_row_group(group, [name], use_threads=False)[name].chunks


def _measure(piece: Any, name: str) -> int:
    """Count the bytes of text that the cells stand for."""
    is_dictionary = pa.types.is_dictionary(piece.type)
    distinct = piece.dictionary if is_dictionary else piece
    try:
        lengths = compute.binary_length(distinct.cast(pa.large_binary()))
    except pa.ArrowNotImplementedError:  # Numbers and dates, which are short.
        return 0
    if is_dictionary:
        lengths = lengths.take(piece.indices)
    longest = compute.max(lengths).as_py() or 0
    enforce(longest, MAX_CELL_LENGTH, f"bytes in one cell of column {quote(name)}")
    return compute.sum(lengths).as_py() or 0


def _strings(piece: Any) -> list[str]:
    if not pa.types.is_dictionary(piece.type):
        return [_string(cell) for cell in piece.to_pylist()]
    distinct = _strings(piece.dictionary)
    return ["" if place is None else distinct[place] for place in piece.indices.to_pylist()]


def _string(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell)
