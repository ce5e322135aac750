"""Reading a job's log, line by line. docs/formats.md describes the format."""

import json
from codecs import BOM_UTF8
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field, StrictInt, model_validator

from fedrobust.rounds import log
from fedrobust.rounds.warnings import code_of

_MOST_LINE_BYTES = 2**27

Client = StrictInt | str
_Share = Annotated[float, Field(ge=0, le=1.001)]


class Entry(BaseModel):
    """One round. A line of the first release has none of the fields that have defaults."""

    time: str
    round: Annotated[StrictInt, Field(ge=-(2**62), le=2**62)] | None
    clients: list[Client]
    weights: list[_Share]
    rejected: list[tuple[Client, str]]
    warnings: list[str]
    byzantine: StrictInt | None = None
    kept: list[_Share] = []
    refused: list[tuple[Client, str]] = []
    codes: list[str] = []
    restart: bool = False
    suspects: list[Client] = []
    needed: Annotated[StrictInt, Field(ge=0, le=2**62)] | None = None
    correction: Annotated[float, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _completed(self) -> Self:
        size = len(self.clients)
        if "kept" not in self.model_fields_set:  # Without their counts, all are taken as equal.
            self.kept = [min(weight * size, 1) for weight in self.weights]
        if "codes" not in self.model_fields_set:
            self.codes = [code_of(warning) for warning in self.warnings]
        if not size == len(self.weights) == len(self.kept):
            raise ValueError("each client needs one weight")
        if len(self.codes) != len(self.warnings):
            raise ValueError("each warning needs one code")
        return self


def lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield each line that is not blank, with its number."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MOST_LINE_BYTES), b""), 1):
            if len(line) == _MOST_LINE_BYTES:
                raise ValueError(f"line {number} of {path} is over 128 MiB, too long for a log")
            if line.removeprefix(BOM_UTF8).strip():
                yield number, line


def parsed(line: bytes, path: Path) -> Entry | None:
    """Return the round on a line, or None if it is damaged."""
    try:
        content = json.loads(line)
        if content["format"] != log.FORMAT:
            return None
        if content["version"] <= log.VERSION:
            return Entry.model_validate(content)
    except (KeyError, RecursionError, TypeError, ValueError):
        return None
    raise ValueError(
        f"{path} has format version {content['version']}, newer than version {log.VERSION} that "
        f"this release reads; upgrade fedrobust"
    )
