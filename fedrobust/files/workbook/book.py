"""What a workbook's sheets share: their list, their strings and the styles that mark dates."""

import zipfile
from dataclasses import dataclass
from datetime import datetime

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from fedrobust.files.limits import MAX_CELL_LENGTH, enforce
from fedrobust.files.workbook.links import Links
from fedrobust.files.workbook.parts import (
    Attributes,
    bare,
    elements,
    is_set,
    parse,
    weigh,
)

_MOST_SHEETS = 10_000
_LONGEST_FORMAT = 255  # Excel's own limit, in characters.
# The built-in date formats of East Asian editions, which openpyxl does not list.
_REGIONAL_DATES = {*range(27, 37), *range(50, 59)}


@dataclass(frozen=True)
class Tab:
    """A sheet, as the workbook lists it."""

    title: str
    part: str
    is_hidden: bool
    has_cells: bool


@dataclass(frozen=True)
class Book:
    archive: zipfile.ZipFile
    tabs: list[Tab]
    strings: list[str]
    date_styles: set[str]
    epoch: datetime


def open_book(archive: zipfile.ZipFile) -> Book:
    """Read what is shared, once the visible sheets are known to be within the limits."""
    parts = Links(archive)
    workbook, content = parts.workbook()
    links = parts.leaving(workbook)
    tabs = []
    epoch = WINDOWS_EPOCH
    for tag, attributes in content:
        if tag == "workbookPr" and is_set(attributes, "date1904"):
            epoch = MAC_EPOCH
        elif tag == "sheet" and attributes.get("id"):  # An old macro module has no part.
            link = links[attributes["id"]]
            is_hidden = attributes.get("state", "visible") != "visible"
            has_cells = link.kind == "worksheet"
            tabs.append(Tab(attributes["name"], link.part, is_hidden, has_cells))
    enforce(len(tabs), _MOST_SHEETS, "sheets")

    string_parts = [link.part for link in links.values() if link.kind == "sharedStrings"]
    # Some writers link to shared strings that they never write.
    string_parts = [part for part in string_parts[:1] if part in archive.namelist()]
    style_parts = [link.part for link in links.values() if link.kind == "styles"]
    sheet_parts = [tab.part for tab in tabs if tab.has_cells and not tab.is_hidden]
    weigh(archive, sheet_parts + string_parts)
    date_styles = _date_styles(archive, style_parts[0]) if style_parts else set()
    shared = _SharedStrings()
    for part in string_parts:
        parse(archive, part, shared.start, shared.end, shared.text)
    return Book(archive, tabs, shared.strings, date_styles, epoch)


class CellText:
    """Gathers the text of one cell from its runs, without the phonetic guides between them."""

    def __init__(self) -> None:
        self._text = ""
        self._is_in_text = False
        self._is_in_guide = False

    def open(self, tag: str) -> None:
        if tag == "rPh":
            self._is_in_guide = True
        self._is_in_text = tag in ("v", "t") and not self._is_in_guide

    def close(self, tag: str) -> None:
        if tag == "rPh":
            self._is_in_guide = False
        self._is_in_text = False

    def text(self, text: str) -> None:
        if self._is_in_text:
            self._text += text
            enforce(len(self._text), MAX_CELL_LENGTH, "characters or more in one cell")

    def take(self) -> str:
        """Return the text on one line, and start again."""
        text = self._text.replace("_x000D_", " ")  # Excel's spelling of a carriage return.
        self._text = ""
        return " ".join(text.split())


class _SharedStrings(CellText):
    def __init__(self) -> None:
        super().__init__()
        self.strings: list[str] = []

    def start(self, tag: str, _: Attributes) -> None:
        self.open(bare(tag))

    def end(self, tag: str) -> None:
        tag = bare(tag)
        self.close(tag)
        if tag == "si":
            self.strings.append(self.take())


def _date_styles(archive: zipfile.ZipFile, part: str) -> set[str]:
    """Number the cell styles that show a date or a time, which is stored as a plain number."""
    dates = {key for key, code in BUILTIN_FORMATS.items() if is_date_format(code)}
    dates |= _REGIONAL_DATES
    formats = []
    section = ""
    for tag, attributes in elements(archive, part):
        if tag in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
            section = tag
        elif tag == "numFmt" and section == "numFmts":
            key = int(attributes["numFmtId"])
            dates.discard(key)
            if is_date_format(attributes["formatCode"][:_LONGEST_FORMAT]):
                dates.add(key)
        elif tag == "xf" and section == "cellXfs":
            formats.append(int(attributes.get("numFmtId", 0)))
    return {str(style) for style, key in enumerate(formats) if key in dates}
