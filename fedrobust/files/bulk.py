"""The quick way through a long file: stretches of regular lines go to `numpy.loadtxt` whole."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from fedrobust.files.cells import plain
from fedrobust.files.layout import LONGEST_FOOTER, Layout
from fedrobust.files.numbers import NumberReader
from fedrobust.files.records import SPACES
from fedrobust.files.table import Floats, Integers

_STRETCH_CELLS = 100_000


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
        # One letter of each other cell is enough for the parser to count it.
        kinds = dict.fromkeys(range(cells), "U1") | dict.fromkeys(self._columns, "f8")
        dtype = np.dtype([(str(column), kind) for column, kind in kinds.items()])
        rows = _parse(text, delimiter, dtype)
        if rows is None and delimiter != SPACES and cells == width:
            rows = _parse(_with_gaps_filled(text, delimiter), delimiter, dtype)
        if rows is None or len(rows) != len(stretch):
            return None
        values = np.column_stack([rows[str(column)] for column in self._columns])
        has_extras = any((rows[str(column)] != "").any() for column in range(width, cells))
        return None if has_extras or np.isnan(values).all(axis=1).any() else values


def _parse(text: str, delimiter: str, dtype: np.dtype[np.void]) -> np.ndarray | None:
    between = None if delimiter == SPACES else delimiter
    try:
        return np.loadtxt(
            text.split("\n"), dtype, comments=None, delimiter=between, quotechar='"', ndmin=1
        )
    except ValueError:
        return None


def _with_gaps_filled(text: str, delimiter: str) -> str:
    # The inner pair comes twice, because neighbouring gaps share a delimiter.
    bounds = [(delimiter, delimiter)] * 2 + [("\n", delimiter), (delimiter, "\n")]
    text = f"\n{text}"
    for gap in ("", "NA") if "NA" in text else ("",):
        for left, right in bounds:
            text = text.replace(left + gap + right, f"{left}nan{right}")
    return text
