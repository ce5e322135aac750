"""What reading a file gives: a table, or the reason why there is none."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


TEXT = "text, not numbers"  # a reason to set a column aside


class UnreadableFile(ValueError):
    """The file is missing, damaged, too large or ambiguous. The message is one line for users."""


class NoNumbers(UnreadableFile):
    """The file may be a table, but not of numbers."""


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, UnreadableFile):
        raise
    except Exception:  # The parsers do not keep to a few kinds of error.
        raise UnreadableFile(f"the {kind} is truncated or damaged; save it again") from None


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers in a file.

    Attributes:
        values: An (n, d) array, with NaN for a missing cell.
        columns: The d names. A column without one is "column 3", by its place in the file.
        lines: The line on which each row starts, counted from 1.
        notes: Everything that was skipped or inferred, as sentences for the user.
        unit: What `lines` counts. An array has rows but no lines.
        texts: The cells of the columns that were asked for as text, by lower-case name.
        text_columns: The lower-case names of the columns that were set aside as text.
    """

    values: Floats
    columns: tuple[str, ...]
    lines: Integers
    notes: tuple[str, ...]
    unit: Literal["line", "row"] = "line"
    texts: dict[str, list[str]] = field(default_factory=dict)
    text_columns: tuple[str, ...] = ()
