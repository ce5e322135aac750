"""`fedrobust estimate`."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.cells import cell_len

from fedrobust.checks import unknown
from fedrobust.cli.console import fail, output, printable
from fedrobust.cli.plot import check_plot, draw_rows
from fedrobust.estimators import means
from fedrobust.files import Table, UnreadableFile, read_table
from fedrobust.files.arrays import array_table
from fedrobust.files.table import Floats, Integers
from fedrobust.files.wording import counted, places, quote
from fedrobust.rounds.result import Result

_JSON_FORMAT = 1


@dataclass(frozen=True)
class Settings:
    eps: float
    delta: float | None
    solver: str
    seed: int | None

    def estimate(self, table: Table, standardize: bool) -> tuple[Result, Floats | None]:
        return means.estimate(
            table.values,
            lambda column: f"column {quote(table.columns[column])}",
            self.eps,
            None if self.delta is None else means.check_delta(self.delta),
            self.solver,
            None,
            self.seed,
            standardize,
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
    top: Annotated[int, typer.Option(metavar="N", min=0, help="How many rows to list.")] = 10,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B", help="Use only these columns, by name; without a header, by number."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw each row's distance and weight.")
    ] = None,
    standardize: Annotated[
        bool, typer.Option(help="Judge the rows in a way that no column's unit can change.")
    ] = True,
) -> None:
    """Print a file's robust mean beside the plain one, and its most suspicious rows.

    Reads CSV/TSV, xlsx, Parquet, npy and npz: up to 1 GiB, 10 million rows and 50 million values.
    """
    settings = Settings(eps, delta, solver, seed)
    try:
        # A trial on three rows finds a bad setting before the file is read.
        settings.estimate(array_table(np.eye(3)), standardize=False)
        if plot:
            check_plot(plot, file)
        table = _chosen(read_table(file), columns)
        if not np.isfinite(table.values).all(axis=1).any():
            first = f"{table.unit} {table.lines[0]}: {_gaps(table, [0])[0]}"
            raise UnreadableFile(f"{file}: {first}, and no other row is complete either")
        result, distances = settings.estimate(table, standardize)
        used = np.delete(np.arange(len(table.values)), list(result.rejected))
        if distances is None:
            distances = _distances(table.values[used], result.value)
        report = _report(table, result, used, distances, top)
        report |= {"settings": asdict(settings), "standardized": standardize}
        if plot:
            rows = table.lines[used], distances, result.weights[used]
            draw_rows(plot, *rows, unit=table.unit, is_scaled=standardize)
    except (ValueError, TypeError) as error:
        fail(str(error))
    except OSError as error:
        fail(f"cannot write {plot}: {error.strerror}")
    except MemoryError:
        fail(f"{file}: too large for this machine's free memory")
    if as_json:
        typer.echo(_json(report, result.weights))
    else:
        output.print("\n".join(_describe(report, file)), soft_wrap=True)


def _json(report: dict[str, Any], weights: Floats) -> str:
    from pydantic_core import to_json  # It writes a million floats ten times as fast as `json`.

    rest = json.dumps(report, allow_nan=False).removesuffix("}")
    return f'{rest}, "weights": {to_json(weights.tolist()).decode()}}}'


def _chosen(table: Table, asked: list[str] | None) -> Table:
    """Keep the columns asked for. A name that holds a comma is given on its own."""
    if not asked:
        return table
    places = []
    for name in (n for one in asked for n in ([one] if one in table.columns else one.split(","))):
        known = [n for n in (name.strip(), f"column {name.strip()}") if n in table.columns]
        if not known:
            aside = [note for note in table.notes if note.startswith("Set aside")]
            raise ValueError(" ".join([unknown("column", name, table.columns), *aside]))
        places += [place for place, own in enumerate(table.columns) if own == known[0]]
    places = list(dict.fromkeys(places))
    names = tuple(table.columns[place] for place in places)
    return replace(table, values=table.values.take(places, axis=1), columns=names)


def _report(
    table: Table, result: Result, used: Integers, distances: Floats, top: int
) -> dict[str, Any]:
    rejected = sorted(result.rejected)
    suspects = _most_suspicious(result.weights[used], distances, top)
    rejected_lines = table.lines[rejected].tolist()
    notes = list(table.notes)
    if rejected:
        notes.append(
            f"Left {counted(len(rejected), 'row')} with a missing, NaN or infinite value out of "
            f"both means: {places(rejected_lines, table.unit)}."
        )
    notes += [w.replace("pass standardize=True", "use --standardize") for w in result.warnings]
    own_distances = _distances(table.values[used[suspects]], result.value)
    return {
        "format": _JSON_FORMAT,
        "value": result.value.tolist(),
        "plain_mean": _plain_mean(table.values[used] if rejected else table.values).tolist(),
        "columns": list(table.columns),
        "rows": len(table.values),
        "unit": table.unit,
        "suspicious": [
            {
                "line": int(table.lines[row]),
                "weight": float(result.weights[row]),
                "distance": _finite(far),
                "score": _finite(score),
            }
            for row, far, score in zip(
                used[suspects], own_distances, distances[suspects], strict=True
            )
        ],
        "rejected": [
            {"line": line, "reason": reason}
            for line, reason in zip(rejected_lines, _gaps(table, rejected), strict=True)
        ],
        "spectral_norm": _finite(result.spectral_norm),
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


def _distances(values: Floats, center: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(np.hypot.reduce(values - center, axis=1, initial=0.0))


def _most_suspicious(weights: Floats, distances: Floats, top: int) -> Integers:
    """Return the rows of least weight, farthest first among equals."""
    last = max(min(top, len(weights)) - 1, 0)
    rows = np.flatnonzero(weights <= np.partition(weights, last)[last])
    return rows[np.lexsort((-distances[rows], weights[rows]))[:top]]


def _finite(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None


def _describe(report: dict[str, Any], file: Path) -> list[str]:
    size = f"{counted(report['rows'], 'row')}, {counted(len(report['columns']), 'column')}"
    means = [
        (printable(name), f"{robust:.8g}", f"{plain:.8g}")
        for name, robust, plain in zip(
            report["columns"], report["value"], report["plain_mean"], strict=True
        )
    ]
    measure = "standard deviations" if report["standardized"] else "the file's units"
    used = report["rows"] - len(report["rejected"])
    suspects = [
        (
            str(row["line"]),
            f"{row['weight'] * used:.3f}",
            "over 1e308" if row["score"] is None else f"{row['score']:.4g}",
        )
        for row in report["suspicious"]
    ]
    return [
        printable(f"{file}: {size}"),
        *(printable(f"Note: {note}") for note in report["notes"]),
        "",
        *_aligned([("column", "robust mean", "plain mean"), *means]),
        "",
        f"Most suspicious rows (an average row has weight 1; distances are in {measure}):",
        *_aligned([(report["unit"], "weight", "distance"), *suspects]),
    ]


def _aligned(rows: list[tuple[str, str, str]]) -> list[str]:
    """Lay out a table by hand, since Rich would cut digits off to fit a narrow terminal."""
    first, second, third = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    return [
        f"{label}{' ' * (first - cell_len(label))}  {left:>{second}}  {right:>{third}}"
        for label, left, right in rows
    ]
