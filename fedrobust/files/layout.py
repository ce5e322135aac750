"""Tell the title, the header and the footer from the rows of numbers."""

import re
from collections import Counter
from dataclasses import dataclass

from fedrobust.files.cells import is_figure, is_missing, is_number, is_quantity, is_whole
from fedrobust.files.limits import MAX_COLUMNS, enforce
from fedrobust.files.records import SPACES, Record, Records
from fedrobust.files.table import NoNumbers, UnreadableFile
from fedrobust.files.wording import counted, quote

LONGEST_FOOTER = 20

_IS_ID = re.compile(r"(?i:(.*[ _.-])?(id|uid|uuid)|id[ _].*|#|unnamed: 0)|.*[a-z]I[dD]").fullmatch
_IS_TOTAL = re.compile(
    r"(grand |sub|column )?(totals?|sums?|mean|average|avg|median|std|stdev|sd|min|max|count"
    r"|summe|gesamt|mittelwert|somme|moyenne|totale|totaal|suma)\b(?![-_ ]?\d+$)",
    re.I,
).match
_IS_UNIT = re.compile(r"|[(\[].*[)\]]|[-%$€£]|°?[CFK]|[kcmµn]?(m|g|s|V|A|W|Hz|Pa)(/\w+)?").fullmatch


@dataclass(frozen=True)
class Layout:
    """Where the table starts and what its columns hold.

    Attributes:
        delimiter: What separates the cells.
        first_line: The line of the first row of data.
        width: The number of cells in a row.
        numeric: The columns that hold numbers, or nothing at all.
        header: The row of names, if any. It is one short if the first column has none, as in R.
        notes: What was skipped above the data.
    """

    delimiter: str
    first_line: int
    width: int
    numeric: list[int]
    header: Record | None
    notes: list[str]

    @property
    def names(self) -> list[str]:
        names = [cell.strip() for cell in self.header.cells] if self.header else []
        return ([""] * (self.width - len(names)) + names)[: self.width]


def is_id_name(name: str) -> bool:
    return bool(_IS_ID(name))


def find_layout(head: list[Record], comments: dict[int, str], delimiter: str) -> Layout:
    """Read the layout off the opening rows. A row in doubt counts as data, and fails by line."""
    width, rows = _usual_rows(head)
    numeric = [c for c in range(width) if _holds_numbers([row.cells[c] for row in rows], c == 0)]
    start = head.index(next((row for row in head if _is_data(row, width, numeric)), rows[0]))
    notes = []
    if delimiter == SPACES:
        head = [_with_spaced_names(row, width) for row in head[:start]] + head[start:]
    above = head[:start]
    header = next((row for row in reversed(above) if _is_header(row, width, numeric)), None)
    if header:
        titles = above[: above.index(header)]
        if titles and _is_second_header(titles[-1], header, width, numeric, delimiter):
            notes.append(f"Skipped the units on line {header.line}.")
            start, header = len(titles) + 1, titles.pop()
        else:
            start = len(titles) + 1
            # Dashes say "no unit". As a row of data they would hold nothing either.
            if start + 1 < len(head) and set(head[start].filled) - {""} == {"-"}:
                notes.append(f"Skipped the units on line {head[start].line}.")
                start += 1
    elif _is_numbered_header(head[start], head[start + 1 :], numeric):
        header, titles, start = head[start], above, start + 1
    else:
        start = next((i for i, row in enumerate(above) if _is_damaged_data(row, width)), start)
        titles = head[:start]
        if titles and _is_short_header(titles[-1], head[start:], width, numeric):
            header = titles.pop()
        elif titles:
            _refuse_mismatched_header(titles[-1], head[start:], width, delimiter)
        else:
            header = _commented_header(comments, head[start].line, width, delimiter)
        if not header and width > 1 and head[start].filled == list(map(str, range(width))):
            notes.append(
                f"Kept line {head[start].line} as data. If it is pandas' header of column numbers, "
                "remove it."
            )
    for title in titles:
        if is_figure(title.cells[0]) and _is_damaged_data(title, width):
            raise UnreadableFile(f"line {title.line}: numbers stand above the header; remove them")
        notes.append(f"Skipped the title on line {title.line}: {quote(title.text.strip())}.")
    if header:
        notes.append(f"Read line {header.line} as the header.")
    return Layout(delimiter, head[start].line, width, numeric, header, notes)


def count_footer(tail: list[Record], layout: Layout) -> int:
    """Count the rows at the end that are totals or remarks. One row always stays."""
    count, most = 0, min(LONGEST_FOOTER, len(tail) - 1)
    while count < most and _is_footer(tail[-count - 1], tail[-count - 2], layout):
        count += 1
    return count


def _usual_rows(head: list[Record]) -> tuple[int, list[Record]]:
    """Return the table's width, and the rows with numbers that have the usual length."""
    rows = [row for row in head if any(map(is_number, row.cells))]
    rows = rows or [row for row in head if any(map(is_quantity, row.cells))]
    if not rows:
        sample = f"; line {head[-1].line} is {quote(head[-1].text.strip())}" if head else ""
        raise NoNumbers(f"found no rows of numbers{sample}")
    # The header breaks a tie between the rows with numbers.
    votes = Counter(len(row.cells) for row in head)
    for row in rows:
        votes[len(row.cells)] += 2
    length = max((len(row.cells) for row in rows), key=votes.__getitem__)
    enforce(length, MAX_COLUMNS, "columns")
    rows = [row for row in rows if len(row.cells) == length]
    return max(len(row.filled) for row in head if len(row.cells) == length), rows


def _with_spaced_names(row: Record, width: int) -> Record:
    """In aligned text, a single space may be part of a name."""
    names = re.split(r"\s\s+", row.text.strip())
    return row._replace(cells=names) if len(row.cells) > len(names) == width > 1 else row


def _holds_numbers(cells: list[str], is_first: bool) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    # A few labels look like numbers by chance, as the hash 12e4 does.
    if is_first:
        return 2 * sum(map(is_quantity, present)) >= len(present)
    # One number at the top of a column of text belongs to a title.
    return not present or any(map(is_quantity, present[len(present) > 3 :]))


def _measurements(row: Record, numeric: list[int]) -> list[str]:
    return [row.cells[column].strip() for column in numeric if column < len(row.cells)]


def _is_data(row: Record, width: int, numeric: list[int]) -> bool:
    cells = _measurements(row, numeric)
    numbers = sum(map(is_number, cells))
    # "Samples,100,," is padded to the table's width, but is no row of it.
    is_padded = not is_number(row.cells[0]) and len(row.filled) <= 2 < width
    return (
        len(row.filled) <= width <= len(row.cells)
        and numbers > 0
        and not is_padded
        and not is_id_name(row.cells[0].strip())
        and all(is_number(cell) or is_missing(cell) for cell in cells)
    )


def _is_damaged_data(row: Record, width: int) -> bool:
    cells = [cell for cell in row.filled if cell]
    figures = sum(is_figure(cell) or is_missing(cell) for cell in cells)
    if width in (len(row.filled), len(row.cells)) and (
        figures or (width == 1 and cells[0][0].isdigit())
    ):
        return True
    return 2 * figures > len(cells) or (is_figure(cells[0]) and 2 * figures == len(cells))


def _is_header(row: Record, width: int, numeric: list[int]) -> bool:
    if len(row.cells) < width or len(row.filled) > width:
        return False
    if is_id_name(row.cells[0].strip()) and len(row.filled) == width:
        return True
    names = [cell for cell in _measurements(row, numeric) if cell]
    is_padded_title = sum(map(bool, row.filled)) == 1 and len(numeric) > 1
    # "Na" and "None" can be names, but a row of nothing else is a missing sample.
    return not (is_padded_title or any(map(is_figure, names)) or all(map(is_missing, names)))


def _is_second_header(
    upper: Record, lower: Record, width: int, numeric: list[int], delimiter: str
) -> bool:
    """Tell a header over units from a title over a header, and refuse what could be either."""
    if len(upper.filled) != width or not _is_header(upper, width, numeric):
        return False
    if width > 1 and all(map(_IS_UNIT, lower.filled)):
        return True
    if width == 1 or delimiter == SPACES:
        is_phrase = " " in upper.filled[0] or bool({"of", "for", "from", "the"} & {*upper.cells})
        is_title = is_phrase or upper.text.lstrip('" ')[0].isupper()
    else:
        is_title = _is_prose(upper) and not _is_prose(lower)
    if (is_title or lower.line > upper.line + 1) and not lower.filled[-1][0].isdigit():
        return False
    raise UnreadableFile(
        f"line {lower.line}: {quote(lower.text.strip())} has no numbers, so it is a damaged row "
        f"or a second header after line {upper.line}; correct it, or put # before the extra line"
    )


def _is_prose(row: Record) -> bool:
    return bool(re.search(r"[,;] \w|:|\d{4}", row.text))


def _is_numbered_header(row: Record, below: list[Record], numeric: list[int]) -> bool:
    """Recognise pandas' 0,1,2 and a run of years, where no row of the data looks like them."""
    has_index = not row.cells[0].strip()
    cells = [cell for cell in (row.filled if has_index else _measurements(row, numeric)) if cell]
    if not below or not cells or not all(is_whole(cell) and len(cell) < 9 for cell in cells):
        return False
    first = 0 if cells[0] == "0" else int(cells[0]) if cells[0].isdigit() else -1
    if cells != [str(first + offset) for offset in range(len(cells))]:
        return False
    if has_index and first == 0:
        return True
    is_years = 1800 <= first <= 2200 and len(cells) > 1
    is_telling = is_years or (first == 0 and (len(cells) > 1 or len(below) >= 10))
    whole_rows = sum(all(map(is_whole, _measurements(other, numeric))) for other in below)
    return is_telling and not whole_rows


def _is_short_header(row: Record, below: list[Record], width: int, numeric: list[int]) -> bool:
    """R leaves out the name of the column that holds its row names."""
    if len(row.cells) != width - 1 or any(map(is_figure, row.cells)):
        return False
    labels = [other.cells[0].strip() for other in below]
    is_running = any(labels == [str(k + i) for i in range(len(labels))] for k in (0, 1))
    is_quoted = below[0].text.startswith('"') and not below[0].text.rstrip().endswith('"')
    return 0 not in numeric or is_quoted or (is_running and len(labels) > 1)


def _refuse_mismatched_header(row: Record, below: list[Record], width: int, delimiter: str) -> None:
    if delimiter != SPACES and len(row.filled) > 1 and not _is_prose(row):
        first = next((other for other in below if len(other.filled) == width), below[0])
        raise UnreadableFile(
            f"line {first.line}: the row has {counted(width, 'cell')}, but line {row.line} has "
            f"{counted(len(row.filled), 'name')}; name every column, or put # before a title"
        )


def _commented_header(
    comments: dict[int, str], first_line: int, width: int, delimiter: str
) -> Record | None:
    """numpy.savetxt writes its header as a comment."""
    text = comments.get(first_line - 1, "")
    if text.count('"') % 2 == 0:
        for _, cells, _ in Records([(first_line - 1, text)], delimiter):
            is_sentence = width == 1 and " " in cells[0].strip()
            if len(cells) == width and not is_sentence and not any(map(is_figure, cells)):
                return Record(first_line - 1, cells, text)
    return None


def _is_footer(row: Record, previous: Record, layout: Layout) -> bool:
    cells = [cell for cell in row.filled if cell]
    # Among labels, "Max" on its own is somebody's name.
    is_name = 0 not in layout.numeric and (cells[0] == "Max" or len(cells[0].split()) > 2)
    if _IS_TOTAL(cells[0]) and (not is_name or _IS_TOTAL(previous.cells[0])):
        return True
    if is_figure(cells[0]) or is_missing(cells[0]) or 2 * sum(map(is_figure, cells)) >= len(cells):
        return False
    is_apart = row.line > previous.line + 1
    could_be_data = len(row.cells) == layout.width and (
        0 not in layout.numeric or len(cells) == layout.width
    )
    if could_be_data:
        is_remark = bool(re.match(r"[^\W\d]+:|\S+ \S+ \S", cells[0]))
        return (is_apart or is_remark) and not any(map(is_figure, cells))
    return is_apart or " " in row.text.strip() or cells[0].lower() in ("end", "eof")
