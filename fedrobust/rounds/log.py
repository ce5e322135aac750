"""A job's log: one line of JSON for each round. docs/formats.md describes the format."""

import json
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from fedrobust.rules.rule import ClientId

FORMAT, VERSION = "fedrobust log", 1
_START = json.dumps({"format": FORMAT})[:-1].encode()


def append_round(
    path: str | os.PathLike[str],
    round: int | None,
    clients: Sequence[ClientId],
    weights: Sequence[float],
    rejected: Mapping[int, str],
    warnings: Sequence[str],
) -> None:
    entry = {
        "format": FORMAT,
        "version": VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "round": round,
        "clients": list(clients),
        "weights": [float(f"{weight:.6g}") for weight in weights],
        "rejected": [[clients[index], reason] for index, reason in rejected.items()],
        "warnings": list(warnings),
    }
    with Path(path).open("a+b") as file:
        file.seek(0)
        if not _START.startswith(start := file.read(len(_START)).partition(b"\n")[0]):
            raise ValueError(f"{os.fspath(path)} is not a fedrobust log; choose another file")
        file.seek(-1 if start else 0, os.SEEK_END)
        is_torn = file.read(1) not in (b"", b"\n")  # A kill may have cut the last line short.
        file.write(b"\n" * is_torn + json.dumps(entry).encode() + b"\n")
