"""How the parts of an Office file name each other (ECMA-376, part 2)."""

import posixpath
import zipfile
from typing import NamedTuple

from fedrobust.files.archives import ROOT_LINKS, USUAL_WORKBOOK, folded
from fedrobust.files.table import UnreadableFile
from fedrobust.files.workbook.parts import Attributes, elements


class Link(NamedTuple):
    """What kind of part it leads to, and that part's name as the archive spells it."""

    kind: str
    part: str


class Links:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members: dict[str, str] = {}
        for name in archive.namelist():
            if self._members.setdefault(folded(name), name) != name:
                raise UnreadableFile(f"the workbook has two parts called {name!r}; save it again")

    def workbook(self) -> tuple[str, list[tuple[str, Attributes]]]:
        """Return the part that lists the sheets, and its elements."""
        links = self.leaving("").values() if ROOT_LINKS in self._members else ()
        named = (link.part for link in links if link.kind == "officeDocument")
        part = next(named, self._member(USUAL_WORKBOOK))
        content = [] if part.lower().endswith(".bin") else elements(self._archive, part)
        if not content or content[0][0] != "workbook":
            raise UnreadableFile("an Office file, but no .xlsx workbook; save it as one, or as CSV")
        return part, content

    def leaving(self, part: str) -> dict[str, Link]:
        """Return a part's links by their ids."""
        folder, name = posixpath.split(part.replace("\\", "/"))
        listed = self._member(f"{folder}/_rels/{name}.rels")
        links = {}
        for tag, link in elements(self._archive, listed):
            if tag == "Relationship":
                target = posixpath.normpath(posixpath.join("/", folder, link["Target"]))
                links[link["Id"]] = Link(link["Type"].rpartition("/")[2], self._member(target))
        return links

    def _member(self, name: str) -> str:
        return self._members.get(folded(name), name.lstrip("/"))
