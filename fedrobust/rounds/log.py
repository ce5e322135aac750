"""A job's log: one line of JSON for each round. docs/formats.md describes the format."""

import json
import mmap
import os
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from fedrobust.checks import CodedWarning
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rounds.warnings import code_of
from fedrobust.rules.round import ClientId

FORMAT = "fedrobust log"
VERSION = 1
_START = json.dumps({"format": FORMAT}).removesuffix("}").encode()
_ROUND = re.compile(rb'[^\n]{0,200}?"round": (\d{1,18}),')
_LARGEST = 1e308  # JSON has no infinity.


def check_log(path: str | os.PathLike[str]) -> Path:
    """Refuse a file that no round could be added to."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"log must be the path of a file, got {path!r}")
    log = Path(path)
    if not log.parent.is_dir() or log.is_dir():
        raise ValueError(f"log must be a file in a folder that exists, got {os.fspath(path)!r}")
    if log.is_file():
        with log.open("rb") as file:
            start = file.read(len(BOM_UTF8 + _START))
        if start.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
            raise ValueError(f"{os.fspath(path)} was saved as UTF-16; a log must be in UTF-8")
        first_line = start.removeprefix(BOM_UTF8).partition(b"\n")[0].removesuffix(b"\r")
        if not _START.startswith(first_line[: len(_START)]):
            raise ValueError(f"{os.fspath(path)} is not a fedrobust log; choose another file")
    return log


class Entry(NamedTuple):
    """What the log holds of a round. `byzantine` is None if it gave no aggregate."""

    verdicts: Mapping[ClientId, Verdict]
    warnings: Sequence[CodedWarning]
    byzantine: int | None = None
    round: int | None = None
    refused: Mapping[ClientId, str] = {}
    suspects: Sequence[ClientId] = ()
    needed: int = 0
    correction: float | None = None
    is_restart: bool = False


def last_round(path: Path) -> int | None:
    """Return the number of the log's last whole round, if it has one."""
    with (
        suppress(OSError, ValueError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
    ):
        end = len(text)
        for _ in range(2):  # A kill may have cut the last line short.
            end = text.rfind(b"\n" + _START, 0, max(end, 0))
            found = _ROUND.match(text, end + 1)
            if found:
                return int(found[1])
    return None


def append_round(path: str | os.PathLike[str], round: Entry) -> None:
    verdicts = round.verdicts
    entry = {
        "format": FORMAT,
        "version": VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "round": round.round,
        "restart": round.is_restart,
        "byzantine": round.byzantine,
        "needed": round.needed,
        "correction": _rounded(round.correction),
        "clients": list(verdicts),
        "weights": [float(f"{verdict.weight:.6g}") for verdict in verdicts.values()],
        "kept": [_rounded(verdict.kept) for verdict in verdicts.values()],
        "distances": [_rounded(verdict.distance) for verdict in verdicts.values()],
        "suspects": list(round.suspects),
        "rejected": [[client, own.reason] for client, own in verdicts.items() if own.reason],
        "refused": list(round.refused.items()),
        "warnings": list(round.warnings),
        "codes": [code_of(warning) for warning in round.warnings],
    }
    line = json.dumps(entry).encode() + b"\n"
    with Path(path).open("a+b") as file:
        check_log(path)
        if file.seek(0, os.SEEK_END) > 0:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # A kill has cut the last line short.
                line = b"\n" + line
        file.write(line)


def _rounded(number: float | None) -> float | None:
    return None if number is None else float(f"{min(_LARGEST, number):.3g}")
