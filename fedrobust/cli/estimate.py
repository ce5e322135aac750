"""`fedrobust estimate`."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.cells import cell_len

import fedrobust as fr
from fedrobust.cli.console import fail, output
from fedrobust.files import Table, UnreadableFile, read_table
from fedrobust.files.table import Floats, Integers
from fedrobust.files.wording import counted, places

_JSON_FORMAT = 1
_SUSPECTS = 10


@dataclass(frozen=True)
class Settings:
    eps: float
    delta: float | None
    solver: str
    seed: int | None

    def estimate(self, samples: Floats) -> fr.Result:
        if self.delta is None:
            return fr.robust_mean(samples, eps=self.eps, solver=self.solver, seed=self.seed)
        return fr.heavy_tailed_mean(
            samples, delta=self.delta, eps=self.eps, solver=self.solver, seed=self.seed
        )


def estimate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="One sample to a row.")],
    eps: Annotated[float, typer.Option(help="The largest corrupt fraction, below 0.5.")] = 0.1,
    delta: Annotated[
        float | None,
        typer.Option(metavar="P", help="Allow for heavy tails too, with this failure probability."),
    ] = None,
    solver: Annotated[str, typer.Option(metavar="NAME", help="The reweighing solver.")] = "filter",
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Fixes the random choices.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Print a file's robust mean beside the plain one, and its most suspicious rows.

    Reads .npy, .npz and CSV/TSV files of up to 1 GiB, 10 million rows and 50 million values.
    """
    settings = Settings(eps, delta, solver, seed)
    try:
        # A trial on three rows finds a bad setting before the file is read.
        settings.estimate(np.eye(3))
        table = read_table(file)
        if not np.isfinite(table.values).all(axis=1).any():
            first = f"{table.unit} {table.lines[0]}: {_gaps(table, [0])[0]}"
            raise UnreadableFile(f"{file}: {first}, and no other row is complete either")
        report = _report(table, settings.estimate(table.values), settings)
    except (ValueError, TypeError) as error:
        fail(_printable(str(error)))
    except MemoryError:
        fail(_printable(f"{file}: too large for this machine's free memory"))
    if as_json:
        typer.echo(json.dumps(report, allow_nan=False))
    else:
        output.print("\n".join(_describe(report, file)), soft_wrap=True)


def _report(table: Table, result: fr.Result, settings: Settings) -> dict[str, Any]:
    rejected = sorted(result.rejected)
    used = np.delete(np.arange(len(table.values)), rejected)
    values = table.values[used] if rejected else table.values
    suspects, distances = _most_suspicious(values, result.weights[used], result.value)
    rejected_lines = table.lines[rejected].tolist()
    notes = list(table.notes)
    if rejected:
        notes.append(
            f"Left {counted(len(rejected), 'row')} with a missing, NaN or infinite value out of "
            f"both means: {places(rejected_lines, table.unit)}."
        )
    return {
        "format": _JSON_FORMAT,
        "value": result.value.tolist(),
        "plain_mean": _plain_mean(values).tolist(),
        "columns": list(table.columns),
        "rows": len(table.values),
        "unit": table.unit,
        "suspicious": [
            {"line": int(table.lines[row]), "weight": result.weights[row], "distance": _finite(far)}
            for row, far in zip(used[suspects], distances, strict=True)
        ],
        "rejected": [
            {"line": line, "reason": reason}
            for line, reason in zip(rejected_lines, _gaps(table, rejected), strict=True)
        ],
        "spectral_norm": _finite(result.spectral_norm),
        "settings": asdict(settings),
        "notes": notes,
    }


def _gaps(table: Table, rows: list[int]) -> list[str]:
    """Name each row's first cell that is not finite."""
    columns = np.isfinite(table.values[rows]).argmin(axis=1)
    return [
        f"{table.columns[column]} is {'missing or NaN' if is_nan else 'infinite'}"
        for column, is_nan in zip(columns, np.isnan(table.values[rows, columns]), strict=True)
    ]


def _plain_mean(values: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        mean: Floats = values.mean(axis=0)
        for column in np.flatnonzero(~np.isfinite(mean)):
            # The sum overflowed. Scaled to at most 1 it cannot, and nor can its mean scaled back.
            scale = np.abs(values[:, column]).max()
            mean[column] = np.mean(values[:, column] / scale) * scale
    return mean


def _most_suspicious(values: Floats, weights: Floats, center: Floats) -> tuple[Integers, Floats]:
    """Return the rows of least weight, farthest first among equals, and their distances."""
    last = min(_SUSPECTS, len(weights)) - 1
    rows = np.flatnonzero(weights <= np.partition(weights, last)[last])
    with np.errstate(over="ignore"):
        distances = np.hypot.reduce(values[rows] - center, axis=1, initial=0.0)
    order = np.lexsort((-distances, weights[rows]))[:_SUSPECTS]
    return rows[order], distances[order]


def _finite(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None


def _describe(report: dict[str, Any], file: Path) -> list[str]:
    size = f"{counted(report['rows'], 'row')}, {counted(len(report['columns']), 'column')}"
    means = [
        (_printable(name), f"{robust:.8g}", f"{plain:.8g}")
        for name, robust, plain in zip(
            report["columns"], report["value"], report["plain_mean"], strict=True
        )
    ]
    used = report["rows"] - len(report["rejected"])
    suspects = [
        (
            str(row["line"]),
            f"{row['weight'] * used:.3f}",
            "over 1e308" if row["distance"] is None else f"{row['distance']:.4g}",
        )
        for row in report["suspicious"]
    ]
    return [
        _printable(f"{file}: {size}"),
        *(_printable(f"Note: {note}") for note in report["notes"]),
        "",
        *_aligned([("column", "robust mean", "plain mean"), *means]),
        "",
        "Most suspicious rows (an average row has weight 1):",
        *_aligned([(report["unit"], "weight", "distance"), *suspects]),
    ]


def _aligned(rows: list[tuple[str, str, str]]) -> list[str]:
    """Lay out a table by hand, since Rich would cut digits off to fit a narrow terminal."""
    first, second, third = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    return [
        f"{label}{' ' * (first - cell_len(label))}  {left:>{second}}  {right:>{third}}"
        for label, left, right in rows
    ]


def _printable(text: str) -> str:
    """Spell out what a terminal would obey, or could not show."""
    visible = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return visible.encode(output.encoding, "backslashreplace").decode(output.encoding)
