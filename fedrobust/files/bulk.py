"""The quick way through a long file: stretches of regular lines go to PyArrow whole."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from fedrobust.files.cells import plain
from fedrobust.files.layout import LONGEST_FOOTER, Layout
from fedrobust.files.numbers import NumberReader
from fedrobust.files.records import SPACES
from fedrobust.files.table import Floats, Integers

_STRETCH_CELLS = 100_000
_GAPS = ["", "NA", "N/A", "null", "NULL", "None", "?", "-"]


class Bulk:
    """Takes only what the careful reader would read the same way, and passes on the rest.

    Attributes:
        blocks: The lines and values of the stretches that were taken.
    """

    def __init__(self, layout: Layout, columns: list[int], reader: NumberReader) -> None:
        self.blocks: list[tuple[Integers, Floats]] = []
        self._layout = layout
        self._columns = columns
        self._reader = reader

    def sift(
        self, lines: Iterator[str], is_between_rows: Callable[[], bool]
    ) -> Iterator[tuple[int, str]]:
        """Yield the lines that are left, with their numbers."""
        size = max(_STRETCH_CELLS // self._layout.width, 10 * LONGEST_FOOTER)
        first = 1
        while stretch := list(islice(lines, size)):
            taken = 0
            is_in_body = first > self._layout.first_line and len(stretch) == size
            if is_in_body and is_between_rows() and (values := self._load(stretch)) is not None:
                # Any stretch may be the last with numbers, so its end may hold the footer.
                taken = size - LONGEST_FOOTER - 1
                self.blocks.append((np.arange(first, first + taken), values[:taken]))
            yield from enumerate(stretch[taken:], first + taken)
            first += size

    def _load(self, stretch: list[str]) -> Floats | None:
        delimiter, width = self._layout.delimiter, self._layout.width
        text = "".join(stretch)
        if "#" in text or text.isspace() or (delimiter == SPACES and not text.isascii()):
            return None
        text = self._reader.with_settled_points(plain(text), delimiter)
        cells = width if delimiter == SPACES else max(width, stretch[0].count(delimiter) + 1)
        try:
            values = _parse(text, delimiter, cells, width, self._columns)
        except ValueError:
            return None
        return None if len(values) != len(stretch) or np.isnan(values).all(axis=1).any() else values


def _parse(text: str, delimiter: str, cells: int, width: int, columns: list[int]) -> Floats:
    """Raise `ValueError` unless each row has that many cells, with nothing beyond `width`."""
    if delimiter == SPACES:  # Arrow cannot split at runs of spaces.
        kinds = [(str(column), "f8" if column in columns else "U1") for column in range(cells)]
        rows = np.loadtxt(text.split("\n"), kinds, comments=None, quotechar='"', ndmin=1)
        return np.column_stack([rows[str(column)] for column in columns])
    import pyarrow as pa  # Slow to import, and short files never get here.
    from pyarrow import csv

    types = {str(column): pa.float64() for column in columns}
    extras = {str(column): pa.binary(0) for column in range(width, cells)}
    table = csv.read_csv(
        pa.py_buffer(text.encode()),
        csv.ReadOptions(
            column_names=list(map(str, range(cells))), block_size=max(len(text) // 4, 2**17)
        ),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in text),
        csv.ConvertOptions(
            column_types=types | extras, include_columns=[*types, *extras], null_values=_GAPS
        ),
    )
    batches = table.select(list(types)).to_batches()
    return np.vstack([batch.to_tensor(null_to_nan=True).to_numpy() for batch in batches])
