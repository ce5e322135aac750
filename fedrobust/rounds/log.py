"""A job's log: one line of JSON for each round. docs/formats.md describes the format."""

import json
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from fedrobust.rounds.verdicts import Verdict
from fedrobust.rounds.warnings import code_of
from fedrobust.rules.round import ClientId

FORMAT = "fedrobust log"
VERSION = 1
_START = json.dumps({"format": FORMAT}).removesuffix("}").encode()


def check_log(path: str | os.PathLike[str]) -> Path:
    """Refuse a file that no round could be added to."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"log must be the path of a file, got {path!r}")
    log = Path(path)
    if not log.parent.is_dir() or log.is_dir():
        raise ValueError(f"log must be a file in a folder that exists, got {os.fspath(path)!r}")
    if log.is_file():
        with log.open("rb") as file:
            first_line = file.read(len(_START)).partition(b"\n")[0]
        if not _START.startswith(first_line):
            raise ValueError(f"{os.fspath(path)} is not a fedrobust log; choose another file")
    return log


def append_round(
    path: str | os.PathLike[str],
    round: int | None,
    verdicts: Mapping[ClientId, Verdict],
    byzantine: int | None,
    warnings: Sequence[str],
    refused: Mapping[ClientId, str],
) -> None:
    """Add one round. `byzantine` is None for a round that gave no aggregate."""
    entry = {
        "format": FORMAT,
        "version": VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "round": round,
        "byzantine": byzantine,
        "clients": list(verdicts),
        "weights": [float(f"{verdict.weight:.6g}") for verdict in verdicts.values()],
        "kept": [float(f"{verdict.kept:.3g}") for verdict in verdicts.values()],
        "rejected": [[client, own.reason] for client, own in verdicts.items() if own.reason],
        "refused": list(refused.items()),
        "warnings": list(warnings),
        "codes": [code_of(warning) for warning in warnings],
    }
    line = json.dumps(entry).encode() + b"\n"
    with Path(path).open("a+b") as file:
        check_log(path)
        if file.seek(0, os.SEEK_END) > 0:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # A kill has cut the last line short.
                line = b"\n" + line
        file.write(line)
