"""A job's log as one page: each client's weight over time, rejections and warnings."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field, StrictInt, model_validator

from fedrobust.lab.reporting.html import write_page
from fedrobust.rounds import log
from fedrobust.rounds.warnings import subject

_MOST_COLUMNS, _MOST_ROWS = 200, 500
_MOST_LINE_BYTES = 2**27
_Client = StrictInt | str


class _Entry(BaseModel):
    time: str
    round: StrictInt | None
    clients: list[_Client]
    weights: list[Annotated[float, Field(ge=0, le=1.001)]]
    rejected: list[tuple[_Client, str]]
    warnings: list[str]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(self.clients) != len(self.weights):
            raise ValueError("each client needs one weight")
        return self


@dataclass
class _Events:
    """Something that recurs: how often, when, and its latest wording."""

    count: int = 0
    first: int = 0
    last: int = 0
    text: str = ""

    def add(self, round: int, text: str) -> None:
        self.first = self.first if self.count else round
        self.count, self.last, self.text = self.count + 1, round, text


@dataclass
class _Strip:
    """One client's weights, in equal shares, summed over the rounds of each column."""

    sums: dict[int, float] = field(default_factory=dict)
    rounds: dict[int, int] = field(default_factory=dict)
    rejected: set[int] = field(default_factory=set)

    def add(self, column: int, shares: float) -> None:
        self.sums[column] = self.sums.get(column, 0) + shares
        self.rounds[column] = self.rounds.get(column, 0) + 1

    @property
    def attended(self) -> int:
        return sum(self.rounds.values())

    @property
    def mean(self) -> float:
        return sum(self.sums.values()) / self.attended

    def bars(self, height: float | None = None) -> str:
        """Return an SVG path, in a box that is two equal shares high."""
        heights = {c: height or min(total / self.rounds[c], 2) for c, total in self.sums.items()}
        return "".join(f"M{c} 2v-{h:.2f}h1V2z" for c, h in heights.items())


def write_job_report(path: Path) -> Path:
    lines = sum(1 for _ in _lines(path))
    width = -(-lines // _MOST_COLUMNS)
    strips = defaultdict[int | str, _Strip](_Strip)
    rejections = defaultdict[tuple[int | str, str], _Events](_Events)
    warnings, rounds, damaged = defaultdict[str, _Events](_Events), _Events(), []
    for number, line in islice(_lines(path), lines):  # The job may still be writing.
        if (entry := _entry(line, path)) is None:
            damaged.append(number)
            continue
        column, round = rounds.count // width, rounds.count if entry.round is None else entry.round
        rounds.add(round, entry.time)
        for client, weight in zip(entry.clients, entry.weights, strict=True):
            strips[client].add(column, weight * len(entry.clients))
        for client, reason in entry.rejected:
            rejections[client, reason].add(round, reason)
            if client in strips:
                strips[client].rejected.add(column)
        for warning in entry.warnings:
            warnings[subject(warning)].add(round, warning)
    if not rounds.count:
        raise ValueError(
            f"{path} holds no round of a fedrobust log; write one with result.append_to(path), or "
            f"name a sweep's folder"
        )
    stem = path.stem if path.suffix == ".jsonl" else path.name
    return write_page(
        path.with_name(f"{stem}.html"),
        "job.html",
        name=path.name,
        rounds=rounds,
        damaged=damaged,
        width=width,
        columns=-(-rounds.count // width),
        most=_MOST_ROWS,
        strips=sorted(strips.items(), key=lambda item: item[1].mean),
        rejections=sorted(rejections.items(), key=lambda item: -item[1].count),
        warnings=sorted(warnings.values(), key=lambda events: -events.last),
    )


def _lines(path: Path) -> Iterator[tuple[int, bytes]]:
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MOST_LINE_BYTES), b""), 1):
            if len(line) == _MOST_LINE_BYTES:
                raise ValueError(f"line {number} of {path} is over 128 MiB, too long for a log")
            if line.strip():
                yield number, line


def _entry(line: bytes, path: Path) -> _Entry | None:
    try:
        content = json.loads(line)
        if content["format"] != log.FORMAT:
            return None
        if content["version"] <= log.VERSION:
            return _Entry.model_validate(content)
    except (KeyError, RecursionError, TypeError, ValueError):
        return None
    raise ValueError(
        f"{path} has format version {content['version']}, newer than version {log.VERSION} that "
        f"this release reads; upgrade fedrobust"
    )
