"""What runs give, and the folder that keeps it. docs/formats.md describes the format."""

import csv
import json
import platform
import shutil
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError

from fedrobust import __version__
from fedrobust.files import UnreadableFile, read_arrays
from fedrobust.files.limits import MAX_BYTES, enforce
from fedrobust.geometry import Array
from fedrobust.streaming.replacing import replacing

FORMAT = 1
Stored = TypeVar("Stored", bound=BaseModel)
_WORKING = 0.5  # the success rate below which a backdoor counts as gone


class Record(NamedTuple):
    """One evaluated round. `error` is the aggregate's distance from the honest mean."""

    round: int
    accuracy: float | None
    error: float | None
    attacker_weight: float | None
    rejected: int
    loss: float | None
    backdoor: float | None


class Detection(NamedTuple):
    """How well the verdicts mark attacks. A client that keeps under half of its share is flagged.

    Attributes:
        precision: The share of flagged updates that were hostile, or None if none was flagged.
        recall: The share of hostile updates that were flagged.
        auc: The chance that a hostile update kept less than an honest one.
    """

    precision: float | None
    recall: float
    auc: float


class Outcome(BaseModel):
    """One run: its resolved `settings`, and its `records` or the `failure` that ended it.

    `weights` has a row for each round and a column for each client, the last `attackers` of whom
    are Byzantine. None marks a client that the round did not hear from.

    Attributes:
        detection: How well the rule's verdicts marked the attackers, if it gives weights.
        unattacked: A backdoor's success rate on the same run's model without attackers.
        stop: The round in which the attackers stopped, if they did.
        unrepaired: With `repair_samples`, the last record as it was before the repair.
        times: The simulated time at which each round ended.
        staleness: For each round, how many rounds old its honest updates were on average.
        metrics: For each record, the value of the scenario's own `metric`, if it has one.
        options: The names and options of the run's parts, by keys such as "attack.strength".
    """

    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    key: str
    settings: dict[str, Any]
    attackers: int
    records: list[Record] = []
    weights: list[list[float | None]] = []
    failure: str | None = None
    detection: Detection | None = None
    unattacked: float | None = None
    stop: int | None = None
    unrepaired: Record | None = None
    times: list[float] = []
    staleness: list[float | None] = []
    metrics: list[float | None] = []
    options: dict[str, Any] = {}

    _model: dict[str, Any] | None = PrivateAttr(None)  # until the folder has saved it

    @property
    def lifespan(self) -> int | None:
        """For how many rounds after `stop` a backdoor still worked on half of its inputs.

        It is known only as finely as `evaluate_every`, and cannot exceed the rounds that were left.
        """
        if self.stop is None or not self.records or self.records[-1].backdoor is None:
            return None
        lasted = self.stop
        for record in [*self.records[:-1], self.unrepaired or self.records[-1]]:
            if record.round >= self.stop:
                if (record.backdoor or 0) < _WORKING:
                    break
                lasted = record.round
        return lasted - self.stop

    @property
    def skipped(self) -> int:
        """How many rounds had too few updates to close, and left the model as it was."""
        return sum(all(weight is None for weight in row) for row in self.weights)

    def _rows(self) -> list[dict[str, Any]]:
        """Return each record, with the run's settings. An older release kept no times."""
        rows = []
        for place, record in enumerate(self.records):
            row = {name: self.settings[name] for name in ("rule", "attack", "seed")}
            row |= record._asdict() | self.settings | {"run": self.key, "format": FORMAT}
            row["time"] = self.times[record.round - 1] if self.times else None
            row["staleness"] = self.staleness[record.round - 1] if self.staleness else None
            row["metric_value"] = self.metrics[place] if self.metrics else None
            rows.append(row)
        return rows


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
        versions = versions_of("numpy", "scipy", "ray")
        notes = [*notes, *self._set_aside(runs)]
        with replacing(self.path / "sweep.json") as file:
            file.write(
                Index(versions=versions, notes=notes, runs=runs).model_dump_json(indent=1).encode()
            )

    def index(self) -> Index:
        path = self.path / "sweep.json"
        if not path.is_file():
            raise ValueError(f"{self.path} holds no sweep; write one with `fedrobust run --out`")
        return read_stored(path, Index, FORMAT, "a sweep's")

    def load(self, key: str) -> Outcome | None:
        """Return the run's outcome, unless it is missing or damaged."""
        try:
            return Outcome.model_validate_json(self._file(key).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None

    def model(self, key: str) -> Array | None:
        """Return the run's final model as a flat array, unless it is missing or damaged."""
        try:
            parts = read_arrays(self._model_file(key), most_values=sys.maxsize)
        except UnreadableFile:
            return None
        return np.concatenate([part.ravel() for part in parts.values()])

    def save(self, outcome: Outcome) -> None:
        if outcome._model is not None:
            self._model_file(outcome.key).parent.mkdir(exist_ok=True)
            with replacing(self._model_file(outcome.key)) as file:
                np.savez(file, **outcome._model)
            outcome._model = None
        with replacing(self._file(outcome.key)) as file:
            file.write(outcome.model_dump_json().encode())

    def write_results(self, outcomes: Sequence[Outcome]) -> None:
        rows = (row for outcome in outcomes for row in outcome._rows())
        write_csv(self.path / "results.csv", rows)

    def _set_aside(self, runs: dict[str, dict[str, Any]]) -> list[str]:
        """Keep the last sweep whole, if this one repeats some of it with other code or data."""
        if not (self.path / "sweep.json").exists():
            return []
        earlier = self.index().runs
        repeated = [
            key
            for key, settings in earlier.items()
            if key not in runs
            and self._file(key).exists()
            and any(settings.items() <= now.items() for now in runs.values())
        ]
        if not repeated:
            return []
        paths = (self.path / f"earlier-{number}" for number in count(1))
        kept = next(path for path in paths if not path.exists())
        (kept / "runs").mkdir(parents=True)
        for file in [
            self.path / "sweep.json",
            self.path / "results.csv",
            *map(self._file, earlier),
        ]:
            if file.exists():
                shutil.copy2(file, kept / file.relative_to(self.path))
        return [
            f"{len(repeated)} of the runs had been made with another release, plug-in or data "
            f"file, so they are run again. The earlier results are in {kept.name}/."
        ]

    def _model_file(self, key: str) -> Path:
        return self.path / "models" / self._file(key).with_suffix(".npz").name

    def _file(self, key: str) -> Path:
        if not key.isalnum():
            raise ValueError(f"{self.path} is damaged: {key!r} names no run")
        return self.path / "runs" / f"{key}.json"


def read_stored(path: Path, model: type[Stored], newest: int, whose: str) -> Stored:
    """Read a JSON file that states its format, if that is no newer than this release's."""
    try:
        enforce(path.stat().st_size, MAX_BYTES // 4, "bytes")
        content = json.loads(path.read_bytes())
        if content["format"] <= newest:
            return model.model_validate(content)
    except (KeyError, RecursionError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged, or not {whose}; move it away") from None
    raise ValueError(f"{path} has the newer format {content['format']}; upgrade fedrobust")


def versions_of(*packages: str) -> dict[str, str]:
    """Return the versions of fedrobust, of these packages and of Python."""
    theirs = {name: version(name) for name in packages}
    return {"fedrobust": __version__, **theirs, "python": platform.python_version()}


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            if number == 0:
                writer.writerow(map(_as_text, row))
            writer.writerow(map(_as_text, row.values()))


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
