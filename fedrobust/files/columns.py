"""Which of a table's numbers are data, whatever the kind of file."""

from collections.abc import Collection, Mapping

import numpy as np

from fedrobust.files.bookkeeping import ends_in_totals, id_reason, is_running
from fedrobust.files.cells import is_missing, is_number
from fedrobust.files.layout import Layout, is_id_name
from fedrobust.files.records import Record
from fedrobust.files.table import TEXT, Floats, Integers, NoNumbers, Table, UnreadableFile
from fedrobust.files.wording import listing, quote


def columns_to_convert(layout: Layout, head: list[Record], named: Collection[int]) -> list[int]:
    """Leave out a named id with letters in it. Those are labels, however many are all digits."""
    rows = [row for row in head if row.line >= layout.first_line and len(row.cells) >= layout.width]
    names = layout.names
    columns = [
        column
        for column in layout.numeric
        if not (is_id_name(names[column]) or column in named)
        or all(is_number(row.cells[column]) or is_missing(row.cells[column]) for row in rows)
    ]
    if not columns:
        raise NoNumbers(f"line {layout.first_line}: found no column of numbers")
    return columns


def column_titles(layout: Layout) -> list[str]:
    """Name each column as messages do."""
    return [f"column {quote(name) if name else c + 1}" for c, name in enumerate(layout.names)]


def without_labels(
    values: Floats,
    lines: Integers,
    layout: Layout,
    columns: list[int],
    notes: list[str],
    named: Collection[int],
    known: Mapping[int, str] | None = None,
) -> Table:
    """Set aside the columns that hold text, ids or nothing, and say which they are.

    `known` gives the reasons that the file itself states, for columns that were not converted.
    """
    names, titles = layout.names, column_titles(layout)
    reasons = {
        column: "an id, by its name" if is_id_name(names[column]) else TEXT
        for column in sorted(set(range(layout.width)) - set(columns))
    }
    reasons |= known or {}
    is_empty = np.isnan(np.fmax.reduce(values))
    if is_empty.all():
        raise UnreadableFile(f"line {lines[0]}: every number is missing")
    reasons |= {c: "no values" for c, empty in zip(columns, is_empty, strict=True) if empty}
    for place, column in enumerate(columns):
        if column in reasons or len(reasons) + 1 == layout.width:
            continue
        name = names[column] if layout.header else None
        if reason := id_reason(values, place, name, is_first=column == 0):
            reasons[column] = reason
        elif column == 0 and is_running(values[:, 0]):
            notes.append(f"Kept {titles[0]}, which counts up by one. If it is an id, name it 'id'.")
    for reason in dict.fromkeys(reasons.values()):
        if chosen := [titles[c] for c in reasons if reasons[c] == reason and c not in named]:
            notes.append(f"Set aside {listing(chosen)}: {reason}.")
    kept = [place for place, column in enumerate(columns) if column not in reasons]
    return Table(
        values=values.take(kept, axis=1) if len(kept) < len(columns) else values,
        columns=tuple(names[c] or f"column {c + 1}" for c in columns if c not in reasons),
        lines=lines,
        notes=tuple(notes),
        text_columns=tuple(
            names[c].lower() for c, why in reasons.items() if why == TEXT and names[c]
        ),
    )


def without_sums(values: Floats, lines: Integers, notes: list[str]) -> tuple[Floats, Integers]:
    """Drop a last row of totals that has no label, and add that to `notes`."""
    if not ends_in_totals(values):
        return values, lines
    notes.append(f"Skipped line {lines[-1]}: it is the sum of the rows above it.")
    return values[:-1], lines[:-1]
