"""A sweep as one self-contained HTML page."""

from base64 import b64encode
from pathlib import Path
from statistics import fmean

import matplotlib

from fedrobust.lab.reporting import figures
from fedrobust.lab.reporting.html import write_page
from fedrobust.lab.reporting.standings import Standing, grouped, standings
from fedrobust.lab.sweeps.outcomes import Folder, write_csv

_FIGURES = {
    "curves": figures.curves,
    "heat-maps": figures.heat_maps,
    "weights": figures.weight_maps,
}


def write_report(path: Path) -> Path:
    folder = Folder(path)
    index = folder.index()
    outcomes = [outcome for key in index.runs if (outcome := folder.load(key))]
    finished = [outcome for outcome in outcomes if outcome.records]
    if not finished:
        raise ValueError(f"no run in {path} has finished; run the scenario again to resume it")
    planned = list(index.runs.values())
    ranked = standings(finished, planned)
    folder.write_results(finished)
    write_csv(path / "leaderboard.csv", (standing.as_row() for standing in ranked))
    metric = ranked[0].metric
    means = {
        rule: fmean(standing.worst for standing in group)
        for rule, group in grouped(ranked, lambda standing: standing.rule).items()
    }
    backdoored = [outcome for outcome in finished if outcome.records[-1].backdoor is not None]
    shown = [name for name in _FIGURES if name != "heat-maps" or figures.has_cells(ranked)]
    (path / "heat-maps.png").unlink(missing_ok=True)  # It may be from a wider sweep.
    return write_page(
        path / "report.html",
        "page.html",
        name=path.resolve().name,
        index=index,
        metric=metric,
        finished=finished,
        failures=[outcome for outcome in outcomes if outcome.failure],
        overall=sorted(means.items(), key=lambda entry: -metric.merit(entry[1])),
        conditions=grouped(ranked, lambda standing: standing.condition),
        backdoors={
            runs: fmean(outcome.records[-1].backdoor or 0 for outcome in group)
            for runs, group in grouped(
                backdoored,
                lambda outcome: (outcome.settings["rule"], outcome.settings["attack"]),
            ).items()
        },
        images={name: b64encode(draw(name, ranked, path).read_bytes()).decode() for name in shown},
        most_panels=figures.MOST_PANELS,
        settings={name: list(dict.fromkeys(run[name] for run in planned)) for name in planned[0]},
    )


def draw(name: str, ranked: list[Standing], folder: Path) -> Path:
    with matplotlib.rc_context(figures.STYLE):
        _FIGURES[name](ranked).savefig(folder / f"{name}.png", dpi=110)
    return folder / f"{name}.png"
