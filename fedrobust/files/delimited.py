"""From delimited text to a table."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import dropwhile, islice

import numpy as np

from fedrobust.files.bulk import Bulk
from fedrobust.files.columns import column_titles, columns_to_convert, without_labels, without_sums
from fedrobust.files.delimiter import find_delimiter
from fedrobust.files.layout import LONGEST_FOOTER, Layout, count_footer, find_layout
from fedrobust.files.limits import enforce_shape
from fedrobust.files.numbers import NumberReader
from fedrobust.files.records import SPACES, Record, Records, footer_notes, full_width, opening
from fedrobust.files.table import Floats, Integers, Table
from fedrobust.files.text import Text

_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", SPACES: "spaces"}
_BLOCK_CELLS = 10_000


def text_table(text: Text, texts: Collection[str]) -> Table:
    delimiter, doubts = find_delimiter(text)
    notes = [*text.notes, *doubts]
    if delimiter in _DELIMITER_NAMES:
        notes.append(f"Split the cells at {_DELIMITER_NAMES[delimiter]}.")
    records = Records(text.numbered_lines(), delimiter)
    head = list(opening(records))
    layout = find_layout(head, records.comments, delimiter)
    enforce_shape(text.line_count - layout.first_line + 1, layout.width)
    named = {name.lower(): c for c, name in enumerate(layout.names) if name.lower() in texts}
    columns = columns_to_convert(layout, head, named.values())

    reader = NumberReader()
    values, lines, skipped = _convert(text, layout, columns, reader)
    if reader.must_reread:
        values, lines, skipped = _convert(text, layout, columns, reader)
    # Where semicolons separate the cells, 1.234 is as likely to be a whole number.
    notes += layout.notes + reader.conclude(points_are_usual=delimiter != ";") + skipped
    values, lines = without_sums(values, lines, notes)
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


def _convert(
    text: Text, layout: Layout, columns: list[int], reader: NumberReader
) -> tuple[Floats, Integers, list[str]]:
    """Return the values, their lines, and notes on the lines that were skipped."""
    titles = column_titles(layout)
    bulk = Bulk(layout, columns, reader)
    records: Records = Records(
        bulk.sift(text.lines(), lambda: records.is_between_rows()), layout.delimiter
    )
    rows = dropwhile(lambda row: row.line < layout.first_line, records)
    footer: list[Record] = []
    blocks = []
    for block in _blocks(rows, layout, footer):
        lines = [row.line for row in block]
        cells = list(zip(*(full_width(row, layout.width) for row in block), strict=True))
        values = [reader.convert(cells[column], lines, titles[column]) for column in columns]
        blocks.append((np.array(lines), np.column_stack(values)))
    notes = records.notes(layout.header.line if layout.header else None)
    notes += footer_notes(footer)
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
