"""What one cell looks like. These judge a file's first and last rows; `numbers` reads them all."""

import re

THOUSANDS_MARKS = ",. '"
_LOOKALIKES = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\uff0d", "-"),
    **dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\u200b\u200e\u200f\u2060", ""),
    "\u2019": "'",
    "\uff0e": ".",
}


def grouped(mark: str) -> str:
    """Return the pattern of a number with `mark` between its thousands, or its lakhs."""
    between, decimal = re.escape(mark), ".,".replace(mark, "")
    whole = rf"[1-9]\d{{0,2}}(?:{between}\d{{3}})+|[1-9]\d?(?:{between}\d\d)+{between}\d{{3}}"
    return rf"[-+]?(?:{whole})(?:[{decimal}]\d*)?"


SPREADSHEET_ERROR = r"#(?:n/a|nv|div/0!|value!|wert!|ref!|num!|zahl!|name\?|null!)"
_PLAIN = r"[-+]?(?:\d++[.,]?\d*+|[.,]\d++)(?:e[-+]?\d+)?"
_NUMBER = "|".join([_PLAIN, r"[-+]?inf(?:inity)?", *map(grouped, THOUSANDS_MARKS)])
_IS_NUMBER = re.compile(_NUMBER, re.I).fullmatch
_IS_MISSING = re.compile(
    rf"|[-+]?nan|na|n/a|n\.a\.|<na>|null|none|missing|\\n|[.?\u2014]|--?|{SPREADSHEET_ERROR}", re.I
).fullmatch
_IS_QUANTITY = re.compile(
    rf"[-+(<>~'=\"$€£¥ ]*+(?:{_NUMBER})(?:[-)\"%‰$€£¥ ]*|[ °][^\W\d]{{1,3}})|\d+[.,]\d+[^\W\d]+",
    re.I,
).fullmatch
_IS_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}\b|\d\d?:\d\d").match
_IS_DAMAGED = re.compile(r"[-+]*\d*[.,]\d|[-+]*\d[\W\d_]*$|(?:err|error)$", re.I).match


def plain(text: str) -> str:
    """Replace typographic minus signs, spaces and apostrophes with those of the keyboard."""
    if not text.isascii():
        for lookalike, meant in _LOOKALIKES.items():
            text = text.replace(lookalike, meant)
    return text


def is_number(cell: str) -> bool:
    return bool(_IS_NUMBER(plain(cell).strip()))


def is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d+", plain(cell).strip()))


def is_missing(cell: str) -> bool:
    return bool(_IS_MISSING(plain(cell).strip()))


def is_quantity(cell: str) -> bool:
    """A number, perhaps with a unit, a currency or brackets: a measurement, never a label."""
    return bool(_IS_QUANTITY(plain(cell).strip()))


def is_figure(cell: str) -> bool:
    """A number, or what is left of a damaged one: never a title or a column's name."""
    cell = plain(cell).strip()
    return is_number(cell) or bool(_IS_DAMAGED(cell) and not _IS_DATE(cell))
