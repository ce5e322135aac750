"""Parquet as Hugging Face publishes it: a column of images or of lists, and one of labels."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fedrobust.files.idx import MOST_VALUES
from fedrobust.files.limits import MAX_BYTES, MAX_ROWS
from fedrobust.geometry import Array
from fedrobust.lab.data.pictures import decoded
from fedrobust.lab.data.prepared import Part, Stored
from fedrobust.lab.data.splits import LABEL_NAMES, chosen_splits, words

_HELPERS = ("attention_mask", "token_type_ids", "special_tokens_mask")  # They follow from the ids.
_TOKEN_WORDS = {"ids", "token", "tokens", "words", "text"}
_UNLABELLED = -1  # Hugging Face's label for a test row whose class is secret


def nested_columns(path: Path) -> list[str]:
    """Return the columns of images or lists, if this is a Parquet file that has any."""
    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError):
        return []
    return [field.name for field in schema if _is_image(field.type) or _is_list(field.type)]


def from_columns(
    files: dict[str | None, list[Path]],
    *,
    features: str | None,
    label: str | None,
    user: str | None,
    size: int | None,
) -> Stored:
    """Read the files of each split."""
    try:
        return _from_columns(files, features, label, user, size)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"damaged Parquet: {error}") from None


def _from_columns(
    files: dict[str | None, list[Path]],
    features: str | None,
    label: str | None,
    user: str | None,
    size: int | None,
) -> Stored:
    chosen, said = chosen_splits(files)
    first = files[chosen[0]][0]
    names = pq.read_schema(first).names
    label = _named(names, (label,) if label else LABEL_NAMES, "label")
    features = features or _main_column(first, label)
    wanted = [_named(names, (features,), "features"), label]
    if user:
        wanted.append(_named(names, (user,), "user"))
    _check_size([path for split in chosen for path in files[split]], wanted)
    tables = [_read(files[split], wanted) for split in chosen]
    notes = [*said, f"Took the features from {wanted[0]!r} and the labels from {label!r}."]
    unused = [name for name in names if name not in wanted]
    if unused:
        notes.append(f"Left out the columns {', '.join(map(repr, unused))}.")
    if len(tables) > 1 and tables[1][label].unique().to_pylist() == [_UNLABELLED]:
        if "validation" in files and chosen[1] == "test":
            rest = {split: paths for split, paths in files.items() if split != "test"}
            return _from_columns(rest, features, label, user, size)
        notes.append("Left out the test part, which has no labels.")
        del tables[1]

    table = pa.concat_tables(tables)
    values = _values(table[wanted[0]].combine_chunks(), size, notes)
    labels = _values(table[label].combine_chunks(), None, notes)
    split = len(tables[0])
    users = _values(table[wanted[2]].combine_chunks(), None, notes)[:split] if user else None
    held_out = Part(values[split:], labels[split:]) if len(tables) > 1 else None
    are_tokens = not _TOKEN_WORDS.isdisjoint(words(wanted[0]))
    return Stored(Part(values[:split], labels[:split], users), held_out, tuple(notes), are_tokens)


def _named(names: list[str], wanted: tuple[str, ...], option: str) -> str:
    spelt = {name.lower(): name for name in names}
    for name in wanted:
        if name.lower() in spelt:
            return spelt[name.lower()]
    raise ValueError(f'name one of the columns {names}, as in {option} = "{names[-1]}"')


def _main_column(path: Path, label: str) -> str:
    found = [name for name in nested_columns(path) if name not in (label, *_HELPERS)]
    if len(found) != 1:
        raise ValueError(f'name the column to learn from, as in features = "..."; it has {found}')
    return found[0]


def _check_size(paths: list[Path], columns: list[str]) -> None:
    """Judge by the footers, before anything is unpacked."""
    rows = values = unpacked = 0
    for path in paths:
        footer = pq.read_metadata(path)
        rows += footer.num_rows
        for group in map(footer.row_group, range(footer.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in columns):
                    values += chunk.num_values
                    unpacked += chunk.total_uncompressed_size
    if rows > MAX_ROWS or values > MOST_VALUES or unpacked > MAX_BYTES:
        raise ValueError(
            f"too large: the limits are {MAX_ROWS:,} rows, {MOST_VALUES:,} values and 1 GiB"
        )


def _read(paths: list[Path], columns: list[str]) -> Any:
    tables = []
    for path in paths:
        source = pq.ParquetFile(path)
        missing = set(columns).difference(source.schema_arrow.names)
        if missing:
            raise ValueError(f"{path.name} has no column {missing.pop()!r}")
        held = 0
        # Repeated cells are stored once, so the footer cannot tell how large they will grow.
        for batch in source.iter_batches(batch_size=256, columns=columns):
            held += batch.nbytes
            if held > 2 * MAX_BYTES:
                raise ValueError(f"{path.name} is too large: unpacked, it exceeds 2 GiB")
            tables.append(pa.Table.from_batches([batch]))
    if not tables:
        raise ValueError(f"{paths[0].name} has no rows")
    return pa.concat_tables(tables)


def _values(column: Any, size: int | None, notes: list[str]) -> Array:
    if column.null_count:
        raise ValueError(f"{column.null_count:,} cells of a column are empty; drop those rows")
    if _is_image(column.type):
        cells = column.field("bytes") if pa.types.is_struct(column.type) else column
        if cells.null_count:
            raise ValueError("some images are only paths; save the data set with their bytes")
        return decoded(cells.to_pylist(), size)
    if not _is_list(column.type):
        return np.asarray(column.to_numpy(zero_copy_only=False))
    lengths = pc.list_value_length(column).to_numpy()
    inner = _values(column.flatten(), size, notes)
    if lengths.min() == lengths.max():
        return inner.reshape(len(column), lengths[0], *inner.shape[1:])
    if inner.dtype.kind not in "iu" or inner.ndim > 1:
        raise ValueError("the lists in a column differ in length, and are no token ids to pad")
    if int(lengths.max()) * len(column) > MOST_VALUES:
        raise ValueError(f"padded, the token ids exceed the limit of {MOST_VALUES:,} values")
    padded = np.zeros((len(column), lengths.max()), np.int64)
    padded[np.arange(lengths.max()) < lengths[:, None]] = inner
    notes.append(f"Padded the lists with 0 to a length of {lengths.max()}.")
    return padded


def _is_image(kind: Any) -> bool:
    if pa.types.is_struct(kind):
        return bool(kind.get_field_index("bytes") >= 0)
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _is_list(kind: Any) -> bool:
    checks = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(check(kind) for check in checks)
