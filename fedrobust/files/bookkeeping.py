"""Numbers that are not measurements: ids, dates, and a last row of totals without a label."""

import re

import numpy as np

from fedrobust.files.layout import is_id_name
from fedrobust.files.table import Floats

# These are ids only if the values agree: "index" may be a price index, and "NO" a gas.
_MAY_BE_ID = re.compile(
    r"index|idx|key|n°|n[or]\.?|num(ber)?|serial|(row|line|record|obs|observation|sample|case"
    r"|client|subject|patient|participant|user)([ _.-]?(n[or]\.?|num(ber)?|#|index|id|names?))?",
    re.I,
).fullmatch
_MAY_BE_DATE = re.compile(r"day|datum|(.*[ _.-])?date", re.I).fullmatch
# The years 1970 to 2069, as spreadsheets number their days.
_FIRST_DAY = 25_569
_LAST_DAY = 62_093


def id_reason(values: Floats, place: int, name: str | None, *, is_first: bool) -> str | None:
    """Say why a column is an id or a date, if it is. Without a header, `name` is None."""
    numbers = values[:, place]
    if name is None:
        counts_rows = is_first and numbers[0] in (0, 1) and is_running(numbers)
        # A few rows of small whole numbers can count up by chance.
        if counts_rows and (len(numbers) >= 10 or not _are_whole(values)):
            return "it only counts the rows (a header that names it would keep it)"
    elif is_first and not name:
        return "an index without a name"
    elif is_id_name(name) and _are_whole(numbers):
        return "an id, by its name"
    elif _MAY_BE_ID(name) and _are_whole(numbers) and len(np.unique(numbers)) == len(numbers):
        return "an id, by its name and its distinct whole numbers"
    elif (
        _MAY_BE_DATE(name) and np.nanmin(numbers) >= _FIRST_DAY and np.nanmax(numbers) <= _LAST_DAY
    ):
        return "dates, by its name and its spreadsheet day numbers"
    return None


def is_running(numbers: Floats) -> bool:
    counted_up = numbers[0] + np.arange(len(numbers))
    return len(numbers) >= 3 and abs(numbers[0]) < 2**52 and np.array_equal(numbers, counted_up)


def ends_in_totals(values: Floats) -> bool:
    """Whether the last row is the sum of the others, in too many ways for chance."""
    present = np.isfinite(values[-1])
    last = values[-1, present]
    if len(values) < 4 or np.count_nonzero(last) < (2 if _are_whole(last) else 1):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        adds_up = np.allclose(values[:-1].sum(axis=0)[present], last, rtol=1e-6, atol=0)
    return adds_up and np.count_nonzero(values[:-1], axis=0)[present].max() >= 3


def _are_whole(numbers: Floats) -> bool:
    return np.array_equal(numbers, np.round(numbers), equal_nan=True)
