"""Tables with a column of labels. Categories become one feature for each of their values."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from fedrobust.files import Table
from fedrobust.files.categories import read_with_categories
from fedrobust.files.cells import is_missing
from fedrobust.files.idx import MOST_VALUES
from fedrobust.files.wording import counted, listing, places, quote
from fedrobust.geometry import Array
from fedrobust.lab.data.prepared import Part, Stored
from fedrobust.lab.data.splits import LABEL_NAMES, chosen_splits, split_named, words

_MOST_CATEGORIES = 1000
_FEW_CATEGORIES = 20  # More than this are free text, unless each has several rows.
_ROWS_PER_CATEGORY = 4


class _Sheet(NamedTuple):
    """One file's usable rows: its features by column, its labels, and any users."""

    columns: dict[str, Array]
    labels: Array
    users: Array | None


def from_tables(
    files: dict[str | None, list[Path]], *, label: str | None, user: str | None, ignore: str | None
) -> Stored:
    """Read the files of each split. `ignore` names columns, with commas between them."""
    chosen, said = chosen_splits(files)
    notes = list(said)
    ignored = {name.strip().lower() for name in ignore.split(",")} if ignore else set()
    sheets = []
    for path in (path for split in chosen for path in files[split]):
        sheets.append(_read(path, label, user and user.lower(), ignored, notes))
        if sheets[-1].columns.keys() != sheets[0].columns.keys():
            raise ValueError(f"{path.name} has other columns than the first file")

    columns = {
        name: _joined([sheet.columns[name] for sheet in sheets]) for name in sheets[0].columns
    }
    labels = _joined([sheet.labels for sheet in sheets])
    users = _joined([sheet.users for sheet in sheets if sheet.users is not None]) if user else None
    if not label:
        _drop_copies_of(labels, columns, notes)
    split = sum(len(sheet.labels) for sheet in sheets[: len(files[chosen[0]])])
    rows: Sequence[slice | Array] = [slice(split), slice(split, None)]  # Slices copy nothing.
    if len(chosen) == 1:
        rows = _rows_by_split_column(columns, notes) or rows[:1]
    features = _encoded(columns, notes)
    users = None if users is None else users[rows[0]]
    for name, cells in (label or "label", labels), (user, users):
        if name and cells is not None and cells.dtype == object:
            notes += _spellings(name, cells)
    training = Part(features[rows[0]], labels[rows[0]], users)
    held_out = Part(features[rows[1]], labels[rows[1]]) if len(rows) > 1 else None
    return Stored(training, held_out, (*dict.fromkeys(notes),))


def _drop_copies_of(labels: Array, columns: dict[str, Array], notes: list[str]) -> None:
    """Another column may be named like labels. If it only respells them, it gives them away."""
    for name in [name for name in LABEL_NAMES if name in columns]:
        pairs = set(zip(labels.tolist(), columns[name].tolist(), strict=True))
        is_copy = len(pairs) == len(set(labels.tolist())) == len(set(columns[name].tolist()))
        if is_copy and 2 * len(pairs) <= len(labels) and len(columns) > 1:
            del columns[name]
            notes.append(f"Left out {name!r}, which holds the labels under other names.")
        else:
            notes.append(
                f'Took {name!r} for a feature; if it holds the labels, set label = "{name}".'
            )


def _rows_by_split_column(columns: dict[str, Array], notes: list[str]) -> list[Array]:
    """Take out a column that says "train" or "test", and return the rows of each part."""
    for name, cells in columns.items():
        if cells.dtype != object or len(columns) == 1:
            continue
        splits = {cell: split_named(cell) if len(words(cell)) == 1 else None for cell in set(cells)}
        found = set(splits.values())
        if None in found or "train" not in found or len(found) == 1:
            continue
        chosen, said = chosen_splits(found)
        notes += [f"Split the rows as {name!r} says.", *said]
        own = np.array([splits[cell] for cell in columns.pop(name)])
        return [np.flatnonzero(own == split) for split in chosen]
    return []


def _read(
    path: Path, label: str | None, user: str | None, ignored: set[str], notes: list[str]
) -> _Sheet:
    label_names = (label.lower(),) if label else LABEL_NAMES
    named = {*label_names, *ignored, *([user] if user else [])}
    table = read_with_categories(path, named)
    numbers = {name.lower(): table.values[:, place] for place, name in enumerate(table.columns)}
    if len(numbers) < len(table.columns):
        raise ValueError("two columns have the same name")
    # A column of numbers comes before one of text, whatever their names.
    present = [name for found in (numbers, table.texts) for name in label_names if name in found]
    if not present:
        last = [*table.columns, *table.texts][-1]
        raise ValueError(
            f'name the column of classes, as in data = {{ name = ..., label = "{last}" }}. '
            f"{' '.join(table.notes)}"
        )
    for name in {*ignored, *([user] if user else [])}.difference(table.texts):
        raise ValueError(f"there is no column {name!r}. {' '.join(table.notes)}")
    label = present[0]
    labels = numbers[label] if label in numbers else _filled(table, label)
    columns = {name: _cleaned(cells) for name, cells in table.texts.items()} | numbers
    columns = {
        name: cells for name, cells in columns.items() if name not in (label, user, *ignored)
    }
    if not columns:
        raise ValueError(f"it has no features beside {label!r}. {' '.join(table.notes)}")
    notes += [*table.notes, f"Took the labels from {label!r}."]

    is_whole = _whole_rows(table, columns | {label: labels}, notes)
    users = _filled(table, user)[is_whole] if user else None
    kept = {name: cells[is_whole] for name, cells in columns.items()}
    return _Sheet(kept, labels[is_whole], users)


def _whole_rows(table: Table, columns: dict[str, Array], notes: list[str]) -> Array:
    """Mark the rows with no missing number. In a column of categories, "missing" is one more."""
    gaps = {name: ~np.isfinite(cells) for name, cells in columns.items() if cells.dtype != object}
    is_whole = np.ones(len(table.lines), bool)
    for is_missing_here in gaps.values():
        is_whole &= ~is_missing_here
    lost = table.lines[~is_whole].tolist()
    if 2 * len(lost) > len(is_whole):
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise ValueError(
            f"{len(lost):,} of {len(is_whole):,} rows have a missing value, most often in "
            f'{quote(worst)}; fill it in, or leave it out with ignore = "{worst}"'
        )
    if lost:
        notes.append(
            f"Left out {counted(len(lost), 'row')} with a missing, NaN or infinite value: "
            f"{places(lost, table.unit)}."
        )
    return is_whole


def _encoded(columns: dict[str, Array], notes: list[str]) -> Array:
    features = []
    categories = []
    width = 0
    for name, cells in columns.items():
        if cells.dtype != object:
            features.append(cells[:, None])
            width += 1
            continue
        values, numbers = np.unique(cells, return_inverse=True)
        is_repeated = _ROWS_PER_CATEGORY * len(values) <= len(cells)
        if len(values) > (_MOST_CATEGORIES if is_repeated else _FEW_CATEGORIES):
            # It may well be what the labels depend on, so it is never dropped unasked.
            raise ValueError(
                f"the column {quote(name)} holds {len(values):,} different texts, too many for "
                f'categories. Leave it out with ignore = "{name}", or turn it into numbers in '
                f'data = "file.py:load"'
            )
        width += len(values)
        if width * len(cells) > MOST_VALUES:
            raise ValueError(f"with its categories, it exceeds the limit of {MOST_VALUES:,} values")
        first = 1 if len(values) == 2 else 0  # One feature tells two values apart.
        features.append(numbers[:, None] == np.arange(first, len(values)))
        categories.append(quote(name))
    if categories:
        notes.append(f"Made a feature of each value in {listing(categories)}.")
    return np.hstack(features, dtype=float)


def _joined(pieces: list[Array]) -> Array:
    if len({piece.dtype == object for piece in pieces}) > 1:
        raise ValueError("a column holds numbers in one file, and text in another")
    return np.concatenate(pieces)


def _cleaned(cells: list[str]) -> Array:
    spelt = {cell: " ".join(normalize("NFKC", cell).split()) for cell in set(cells)}
    for cell, text in spelt.items():
        if is_missing(text) and text.lower() != "none":
            spelt[cell] = ""
        elif text.lower() in ("true", "false"):
            spelt[cell] = text.lower()
    return np.array([spelt[cell] for cell in cells], object)  # One long cell must not widen all.


def _filled(table: Table, name: str) -> Array:
    cells = [" ".join(normalize("NFKC", cell).split()) for cell in table.texts[name]]
    if "" in cells:
        line = table.lines[cells.index("")]
        raise ValueError(f"{table.unit} {line}: the cell in {name!r} is empty")
    return np.array(cells, object)


def _spellings(name: str, cells: Array) -> list[str]:
    """Point out two values that may be one, typed in two ways."""
    seen: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        first = seen.setdefault(cell.casefold().rstrip("."), cell)
        if first != cell:
            return [f"In {name!r}, {first!r} and {cell!r} count as different."]
    return []
