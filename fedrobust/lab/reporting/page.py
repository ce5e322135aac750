"""A sweep as one self-contained HTML page, with its tables and figures beside it as files."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import matplotlib

from fedrobust.lab.reporting import figures
from fedrobust.lab.reporting.html import write_page
from fedrobust.lab.reporting.standings import Standing, at_best_rates, grouped, standings
from fedrobust.lab.reporting.tables import tables_of, write_tables
from fedrobust.lab.sweeps.outcomes import Folder, write_csv

_FIGURES = {
    "curves": figures.curves,
    "time-curves": figures.time_curves,
    "backdoor-curves": figures.backdoor_curves,
    "heat-maps": figures.heat_maps,
    "weights": figures.weight_maps,
}
_FORMATS = ("png", "pdf", "svg")


def write_report(path: Path) -> Path:
    folder = Folder(path)
    index = folder.index()
    outcomes = list(filter(None, map(folder.load, index.runs)))
    finished = [outcome for outcome in outcomes if outcome.records]
    if not finished:
        raise ValueError(f"no run in {path} has finished; run the scenario again to resume it")
    planned = list(index.runs.values())
    ranked = standings(finished, planned)
    tables = tables_of(at_best_rates(ranked))
    folder.write_results(finished)
    write_csv(path / "leaderboard.csv", (standing.as_row() for standing in ranked))
    write_tables(tables, path)

    metric = ranked[0].metric
    by_rule = grouped(at_best_rates(ranked), lambda standing: standing.rule)
    means = {rule: fmean(standing.worst for standing in group) for rule, group in by_rule.items()}
    has_backdoors = any(standing.success is not None for standing in ranked)
    is_shown = {"heat-maps": figures.has_cells(ranked), "backdoor-curves": has_backdoors}
    is_shown["time-curves"] = figures.has_clock(ranked)
    images = {}
    for name in _FIGURES:
        for format in _FORMATS:  # They may be from a wider sweep.
            (path / f"{name}.{format}").unlink(missing_ok=True)
        if is_shown.get(name, True):
            images[name] = b64encode(draw(name, ranked, path, _FORMATS).read_bytes()).decode()
    return write_page(
        path / "report.html",
        "page.html",
        name=path.resolve().name,
        index=index,
        metric=metric,
        finished=finished,
        failures=[outcome for outcome in outcomes if outcome.failure],
        overall=sorted(means.items(), key=lambda entry: -metric.merit(entry[1])),
        tuned_conditions=len(next(iter(by_rule.values()))),
        is_tuned=bool(tables[0].rates),
        conditions=grouped(ranked, lambda standing: standing.condition),
        has_backdoors=has_backdoors,
        tables=tables,
        images=images,
        most_panels=figures.MOST_PANELS,
        settings={name: list(dict.fromkeys(run[name] for run in planned)) for name in planned[0]},
    )


def draw(
    name: str, ranked: list[Standing], folder: Path, formats: Sequence[str] = ("png",)
) -> Path:
    """Save a figure in each format, and return the PNG's path."""
    with matplotlib.rc_context(figures.STYLE):
        figure = _FIGURES[name](ranked)
        for format in formats:
            figure.savefig(folder / f"{name}.{format}", dpi=110)
    return folder / f"{name}.png"
