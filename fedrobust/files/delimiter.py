"""Find what separates the cells: the character that leaves the most digits inside numbers."""

import re
from collections import Counter
from dataclasses import dataclass

from fedrobust.files.cells import is_figure, is_missing, is_number, plain
from fedrobust.files.long_lines import RowTooLong
from fedrobust.files.records import SEPARATOR_LINE, SPACES, Record, Records, opening
from fedrobust.files.table import UnreadableFile
from fedrobust.files.text import Text
from fedrobust.files.wording import quote

# In order of preference: a comma or a space may also stand inside a number.
_CANDIDATES = ("\t", ";", "|", ",", SPACES)
ONE_COLUMN = "\x1f"
_CELLS_JUDGED = 200
# Nobody writes the pairs (1, 05) or (-0, 5).
_NO_PAIR = re.compile(r"[, ]0\d|^-0,|,\d+[eE]")


@dataclass(frozen=True)
class _Trial:
    """The opening rows under one delimiter."""

    delimiter: str
    rows: list[Record]
    above: Record | None
    width: int
    digits: int
    regularity: float

    @classmethod
    def of(cls, text: Text, delimiter: str) -> "_Trial":
        rows: list[Record] = []
        above, digits = None, 0
        try:
            for record in opening(Records(text.numbered_lines(), delimiter)):
                if numbers := "".join(filter(is_number, record.cells[:_CELLS_JUDGED])):
                    rows.append(record)
                    digits += sum(map(str.isdigit, numbers))
                elif not rows:
                    above = record
        except RowTooLong:
            raise
        except UnreadableFile:
            pass  # The right delimiter meets the same fault again, and reports it.
        width, count = (Counter(len(row.cells) for row in rows).most_common(1) or [(0, 0)])[0]
        return cls(delimiter, rows, above, width, digits, count / max(len(rows), 1))

    @property
    def matches_header(self) -> bool:
        return self.above is not None and len(self.above.filled) == self.width


def find_delimiter(text: Text) -> tuple[str, list[str]]:
    """Return the delimiter, and a note if another reading was possible."""
    if declared := SEPARATOR_LINE.match(text.lines().readline(1000)):
        return declared[1], []
    trials = {delimiter: _Trial.of(text, delimiter) for delimiter in _CANDIDATES}
    splitting = [trial for trial in trials.values() if trial.width > 1]
    if not splitting:
        return _lone_delimiter(trials), []
    best = max(splitting, key=lambda trial: (trial.digits, trial.regularity))
    if best.delimiter in (",", SPACES):
        best = next((rival for rival in splitting if _overrules(rival, best)), best)
    if best.delimiter in (",", SPACES):
        return _one_column_or_more(best)
    return best.delimiter, []


def _overrules(rival: _Trial, best: _Trial) -> bool:
    """Commas and spaces also find digits inside cells, such as "run 17" and "1.234,5"."""
    if rival.matches_header != best.matches_header:
        return rival.matches_header
    return (
        rival.delimiter not in (",", SPACES)
        and rival.regularity >= best.regularity
        and not any(row.cells[0].endswith(",") for row in rival.rows)
        and not all(is_number(cell) for row in best.rows for cell in row.filled[:_CELLS_JUDGED])
    )


def _lone_delimiter(trials: dict[str, _Trial]) -> str:
    """Most rows are one cell. Split the others only where they cannot be a number."""
    for delimiter, trial in trials.items():
        split = [row for row in trial.rows if len(row.cells) > 1 and is_figure(row.cells[0])]
        if any(not is_number(row.text) for row in split) and delimiter != SPACES:
            return delimiter
    return ONE_COLUMN


def _one_column_or_more(split: _Trial) -> tuple[str, list[str]]:
    """Decide whether "1,5" and "1 234" are two cells or one number."""
    doubtful = [row for row in split.rows if len(row.cells) > 1 and is_figure(row.cells[0])]
    cannot_be_pairs = any(_NO_PAIR.search(plain(row.text).strip()) for row in doubtful)
    has_comma_in_name = cannot_be_pairs and split.above is not None and ", " in split.above.text
    if (
        not doubtful
        or (split.matches_header and not has_comma_in_name)
        or not all(is_number(row.text) for row in doubtful)
        or any(is_missing(row.cells[0]) and len(row.cells) > 1 for row in split.rows)
    ):
        return split.delimiter, []
    first = f"{doubtful[0].line}: {quote(doubtful[0].text.strip())}"
    has_one_name = split.above is not None and len(split.above.filled) == 1
    if has_one_name or cannot_be_pairs:
        return ONE_COLUMN, [
            f"Line {first} was read as one number. For separate columns, name each in a header."
        ]
    if split.regularity < 1:
        raise UnreadableFile(
            f"line {first} may be one number or several, and the rows differ in length; "
            "add a header that names each column"
        )
    if split.delimiter == SPACES:
        return SPACES, []
    return ",", [
        f"Line {first} was read as separate columns. If the comma is part of one number, "
        "add a header with one name."
    ]
