"""The XML files inside a workbook: weigh them quickly, then stream them."""

import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import NoReturn
from xml.parsers import expat

import numpy as np

from fedrobust.files.archives import SAFE_METHODS
from fedrobust.files.limits import MAX_CELLS, MAX_UNPACKED_BYTES, enforce
from fedrobust.files.table import UnreadableFile

Attributes = dict[str, str]

_MOST_ELEMENTS = 4 * MAX_CELLS  # A cell, its value, its formula and perhaps its row.
_MOST_SETTINGS = 500_000  # Elements in the list of sheets, or of styles.
_DEEPEST = 10_000
_PIECE = 2**20


def weigh(archive: zipfile.ZipFile, parts: list[str], most_elements: int = _MOST_ELEMENTS) -> None:
    """Refuse parts that hold too much, by counting tags: which is far quicker than parsing."""
    size = sum(archive.getinfo(part).file_size for part in parts)
    enforce(size, MAX_UNPACKED_BYTES, "bytes when unpacked")
    elements = 0
    value_tags = 0
    string_tags = 0
    rows = 0
    depth = 0
    for piece in _pieces(archive, parts):
        if len(piece) == _PIECE and b"<" not in piece:
            raise UnreadableFile(f"too large: one cell or tag has more than {_PIECE:,} bytes")
        # Without its zeros, UTF-16 has the same tags as UTF-8.
        codes = np.frombuffer(piece.replace(b"\0", b""), np.uint8)
        closing = _count(codes, b"</")
        opening = _count(codes, b"<") - closing
        elements += opening
        depth += opening - closing - _count(codes, b"/>")
        value_tags += _count(codes, b"v>") + _count(codes, b"is>")
        string_tags += _count(codes, b"si>")
        rows += _count(codes, b"<row")
        enforce(value_tags // 2, MAX_CELLS, "cells or more")
        enforce(string_tags // 2, MAX_CELLS, "shared strings or more")
        enforce(rows, MAX_CELLS, "rows or more")
        enforce(elements, most_elements, "XML elements or more")
        enforce(depth, _DEEPEST, "levels of XML")


def parse(
    archive: zipfile.ZipFile,
    part: str,
    start: Callable[[str, Attributes], None],
    end: Callable[[str], None] | None = None,
    text: Callable[[str], None] | None = None,
) -> None:
    """Call the handlers for each tag and text. Tags come with their prefix, if they have one."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = text
    parser.StartDoctypeDeclHandler = _refuse_doctype
    for piece in _pieces(archive, [part]):
        parser.Parse(piece)
    parser.Parse(b"", True)


def elements(archive: zipfile.ZipFile, part: str) -> list[tuple[str, Attributes]]:
    """List the elements of a small part in order, without the prefixes of their names."""
    found = []

    def start(tag: str, attributes: Attributes) -> None:
        found.append((bare(tag), {bare(key): value for key, value in attributes.items()}))

    weigh(archive, [part], _MOST_SETTINGS)
    parse(archive, part, start)
    return found


def bare(name: str) -> str:
    return name.rpartition(":")[2]


def is_set(attributes: Attributes, flag: str) -> bool:
    return attributes.get(flag) in ("1", "true")


def _pieces(archive: zipfile.ZipFile, parts: Iterable[str]) -> Iterator[bytes]:
    for part in parts:
        if archive.getinfo(part).compress_type not in SAFE_METHODS:
            raise UnreadableFile("the workbook is not packed as Excel packs it; save it again")
        with archive.open(part) as stream:
            while piece := stream.read(_PIECE):
                yield piece


def _count(codes: np.ndarray, pattern: bytes) -> int:
    """Do what `bytes.count` does, several times as fast where matches are dense."""
    places = max(len(codes) - len(pattern) + 1, 0)
    matches = np.ones(places, bool)
    for offset, code in enumerate(pattern):
        matches &= codes[offset : offset + places] == code
    return int(np.count_nonzero(matches))


def _refuse_doctype(*_: object) -> NoReturn:
    raise UnreadableFile("the workbook declares XML entities, which can expand without limit")
