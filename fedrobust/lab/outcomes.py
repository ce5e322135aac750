"""What runs give, and the folder that keeps it. docs/formats.md describes the format."""

import csv
import json
import platform
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict, ValidationError

from fedrobust.streaming.replacing import replacing

FORMAT = 1


class Record(NamedTuple):
    """One evaluated round. `error` is the aggregate's distance from the honest mean."""

    round: int
    accuracy: float | None
    error: float | None
    attacker_weight: float | None
    rejected: int
    loss: float | None
    backdoor: float | None


class Outcome(BaseModel):
    """One run: its resolved `settings`, and its `records` or the `failure` that ended it.

    `weights` has a row for each round and a column for each client, the last `attackers` of whom
    are Byzantine. None marks a client that the round did not hear from.
    """

    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    key: str
    settings: dict[str, Any]
    attackers: int
    records: list[Record] = []
    weights: list[list[float | None]] = []
    failure: str | None = None

    @property
    def skipped(self) -> int:
        """How many rounds had too few updates to close, and left the model as it was."""
        return sum(all(weight is None for weight in row) for row in self.weights)


class Index(BaseModel):
    """The runs of the latest sweep in a folder."""

    format: int = FORMAT
    versions: dict[str, str]
    notes: list[str]
    runs: dict[str, dict[str, Any]]


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def locked(self) -> AbstractContextManager[object]:
        """Create the folder, and keep other sweeps out of it."""
        if (self.path / "sweep.json").exists():
            self.index()  # Never write over what a newer release, or another program, has left.
        (self.path / "runs").mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(f"another sweep is running in {self.path}") from None
        return lock

    def begin(self, runs: dict[str, dict[str, Any]], notes: list[str]) -> None:
        versions = {name: version(name) for name in ("fedrobust", "numpy", "scipy", "ray")}
        versions["python"] = platform.python_version()
        with replacing(self.path / "sweep.json") as file:
            file.write(
                Index(versions=versions, notes=notes, runs=runs).model_dump_json(indent=1).encode()
            )

    def index(self) -> Index:
        path = self.path / "sweep.json"
        if not path.is_file():
            raise ValueError(f"{self.path} holds no sweep; write one with `fedrobust run --out`")
        try:
            content = json.loads(path.read_bytes())
            if content["format"] <= FORMAT:
                return Index.model_validate(content)
        except (KeyError, RecursionError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged, or not a sweep's; move it away") from None
        raise ValueError(f"{path} has the newer format {content['format']}; upgrade fedrobust")

    def load(self, key: str) -> Outcome | None:
        """Return the run's outcome, unless it is missing or damaged."""
        try:
            return Outcome.model_validate_json(self._file(key).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None

    def save(self, outcome: Outcome) -> None:
        with replacing(self._file(outcome.key)) as file:
            file.write(outcome.model_dump_json().encode())

    def write_results(self, outcomes: Sequence[Outcome]) -> None:
        rows = (
            {name: outcome.settings[name] for name in ("rule", "attack", "seed")}
            | record._asdict()
            | outcome.settings
            | {"run": outcome.key, "format": FORMAT}
            for outcome in outcomes
            for record in outcome.records
        )
        write_csv(self.path / "results.csv", rows)

    def _file(self, key: str) -> Path:
        if not key.isalnum():
            raise ValueError(f"{self.path} is damaged: {key!r} names no run")
        return self.path / "runs" / f"{key}.json"


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            writer.writerows([map(_as_text, row)] * (number == 0) + [map(_as_text, row.values())])


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
