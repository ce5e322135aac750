"""From delimited text to a table."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import dropwhile, islice

import numpy as np

from fedrobust.files.bookkeeping import ends_in_totals, id_reason, is_running
from fedrobust.files.bulk import Bulk
from fedrobust.files.cells import is_missing, is_number
from fedrobust.files.delimiter import find_delimiter
from fedrobust.files.layout import LONGEST_FOOTER, Layout, count_footer, find_layout, is_id_name
from fedrobust.files.limits import enforce_shape
from fedrobust.files.numbers import NumberReader
from fedrobust.files.records import SPACES, Record, Records, opening
from fedrobust.files.table import Floats, Integers, Table, UnreadableFile
from fedrobust.files.text import Text
from fedrobust.files.wording import counted, listing, quote

_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", SPACES: "spaces"}
_BLOCK_CELLS = 10_000


def text_table(text: Text, texts: Collection[str], delimiter: str | None = None) -> Table:
    delimiter, doubts = (delimiter, []) if delimiter else find_delimiter(text)
    notes = [*text.notes, *doubts]
    if delimiter in _DELIMITER_NAMES:
        notes.append(f"Split the cells at {_DELIMITER_NAMES[delimiter]}.")
    records = Records(text.numbered_lines(), delimiter)
    head = list(opening(records))
    layout = find_layout(head, records.comments, delimiter)
    enforce_shape(text.line_count - layout.first_line + 1, layout.width)
    named = {name.lower(): c for c, name in enumerate(layout.names) if name.lower() in texts}
    columns = _columns_to_convert(layout, head, named.values())

    reader = NumberReader()
    values, lines, skipped = _convert(text, layout, columns, reader)
    if reader.must_reread:
        values, lines, skipped = _convert(text, layout, columns, reader)
    # Where semicolons separate the cells, 1.234 is as likely to be a whole number.
    notes += layout.notes + reader.conclude(points_are_usual=delimiter != ";") + skipped
    if ends_in_totals(values):
        notes.append(f"Skipped line {lines[-1]}: it is the sum of the rows above it.")
        values, lines = values[:-1], lines[:-1]
    table = without_labels(values, lines, layout, columns, notes, named.values())
    return replace(table, texts=_cells(text, layout, lines, named)) if named else table


def _cells(
    text: Text, layout: Layout, lines: Integers, named: dict[str, int]
) -> dict[str, list[str]]:
    wanted = set(lines.tolist())
    found: dict[str, list[str]] = {name: [] for name in named}
    for row in Records(text.numbered_lines(), layout.delimiter):
        for name, column in named.items() if row.line in wanted else ():
            found[name].append(row.cells[column].strip())
    return found


def _columns_to_convert(layout: Layout, head: list[Record], named: Collection[int]) -> list[int]:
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
        raise UnreadableFile(f"line {layout.first_line}: found no column of numbers")
    return columns


def _convert(
    text: Text, layout: Layout, columns: list[int], reader: NumberReader
) -> tuple[Floats, Integers, list[str]]:
    """Return the values, their lines, and notes on the lines that were skipped."""
    titles = _titles(layout)
    bulk = Bulk(layout, columns, reader)
    records: Records = Records(
        bulk.sift(text.lines(), lambda: records.is_between_rows()), layout.delimiter
    )
    rows = dropwhile(lambda row: row.line < layout.first_line, records)
    footer: list[Record] = []
    blocks = []
    for block in _blocks(rows, layout, footer):
        lines = [row.line for row in block]
        cells = list(zip(*(_full_width(row, layout.width) for row in block), strict=True))
        values = [reader.convert(cells[column], lines, titles[column]) for column in columns]
        blocks.append((np.array(lines), np.column_stack(values)))
    notes = records.notes(layout.header.line if layout.header else None)
    notes += [f"Skipped the footer on line {r.line}: {quote(r.text.strip())}." for r in footer]
    return (*_in_file_order(blocks + bulk.blocks), notes)


def _in_file_order(blocks: list[tuple[Integers, Floats]]) -> tuple[Floats, Integers]:
    order = np.sort(np.concatenate([lines for lines, _ in blocks]))
    merged = np.empty((len(order), blocks[0][1].shape[1]))
    for lines, values in blocks:
        merged[np.searchsorted(order, lines)] = values
    return merged, order


def _blocks(rows: Iterator[Record], layout: Layout, footer: list[Record]) -> Iterator[list[Record]]:
    """Yield the rows in blocks that fit the processor's cache, moving the last ones to `footer`."""
    size = max(_BLOCK_CELLS // layout.width, 2 * LONGEST_FOOTER)
    pending = list(islice(rows, size))
    while following := list(islice(rows, size)):
        yield pending[:-LONGEST_FOOTER]
        pending = pending[-LONGEST_FOOTER:] + following
    end = len(pending) - count_footer(pending, layout)
    footer += pending[end:]
    yield pending[:end]


def _full_width(row: Record, width: int) -> list[str]:
    if len(row.cells) == width:
        return row.cells
    if len(row.cells) < width or "".join(row.cells[width:]).strip():
        raise UnreadableFile(
            f"line {row.line}: {quote(row.text.strip())} has {counted(len(row.filled), 'cell')}, "
            f"but the table has {counted(width, 'column')}"
        )
    return row.cells[:width]


def _titles(layout: Layout) -> list[str]:
    """Name each column as messages do."""
    return [f"column {quote(name) if name else c + 1}" for c, name in enumerate(layout.names)]


def without_labels(
    values: Floats,
    lines: Integers,
    layout: Layout,
    columns: list[int],
    notes: list[str],
    named: Collection[int],
) -> Table:
    """Set aside the columns that hold text, ids or nothing, and say which they are."""
    names, titles = layout.names, _titles(layout)
    reasons = {
        column: "an id, by its name" if is_id_name(names[column]) else "text, not numbers"
        for column in sorted(set(range(layout.width)) - set(columns))
    }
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
    )
