"""The tables and the plot of docs/speed.md."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from simulations.benchmarks.speed import hosts
from simulations.benchmarks.speed.overheads import Rates
from simulations.benchmarks.speed.races import (
    CAF,
    FLOWER,
    FLOWER_KEPT,
    PLAIN,
    SOLVERS,
    Measured,
    Race,
)
from simulations.benchmarks.speed.workers import Timing

MARKER = "<!-- `make bench` writes everything below. -->"
JOBS_MARKER = "<!-- `make bench` writes this table. -->"
_HEADLINE = "100 × 1M"
_LARGEST = "1,000 × 1M"
_SOLVER_HEAD = (
    "shape | call | time | memory | error | "
    "÷ Flower, fresh | ÷ Flower, reused | ÷ floor | CAF ÷ this"
)
_SUMMARY_HEAD = "clients × values | filter | que | Flower, fresh | Flower, reused | ByzFL's CAF"
_RACE_HEAD = (
    "shape | rule | time | memory | error | fastest peer | its time | its memory | its error"
)


def write_jobs(page: Path, rows: list[list[str]]) -> None:
    """Replace the first table, and draw its chart beside the page."""
    before, _, after = page.read_text(encoding="utf-8").split(JOBS_MARKER)
    table = _table(hosts.HEAD, rows)
    page.write_text(JOBS_MARKER.join([before, f"\n\n{table}\n\n", after]), encoding="utf-8")
    _job_chart(rows).savefig(page.with_name("speed-jobs.png"), dpi=110)


def write(page: Path, shapes: Sequence[Measured], imports: float, rates: Rates) -> None:
    """Replace what follows the marker, and put the plot and every figure beside the page."""
    sections = [
        page.read_text(encoding="utf-8").split(MARKER)[0] + MARKER,
        _table(_SUMMARY_HEAD, map(_summary_row, shapes)),
        _table("measure | ratio", _overhead_rows(shapes, imports)),
        _table("simulation | updates a second, with start-up | once started", _rate_rows(rates)),
    ]
    page.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    solvers = (row for measured in shapes for row in _solver_rows(measured))
    _write_csv(page.with_name("speed-solvers.csv"), _SOLVER_HEAD, solvers)
    ways = list(dict.fromkeys(w for own in shapes for r in own.races.values() for w in r.ours))
    races = (
        [measured.shape.name, *_race_row(rule, race, ways)]
        for measured in shapes
        for rule, race in measured.races.items()
    )
    head = " | ".join([_RACE_HEAD, *ways]).replace("`", "")
    _write_csv(page.with_name("speed-classical.csv"), head, races)
    _plot(shapes).savefig(page.with_suffix(".png"), dpi=110)


def _write_csv(path: Path, head: str, rows: Iterable[list[str]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([head.split(" | "), *rows])


def _summary_row(measured: Measured) -> list[str]:
    calls = (*SOLVERS, FLOWER, FLOWER_KEPT, CAF)
    return [measured.shape.name, *(_cells(measured.solvers[call])[0] for call in calls)]


def _table(head: str, rows: Iterable[list[str]]) -> str:
    names = head.split(" | ")
    return "\n".join(f"| {' | '.join(row)} |" for row in [names, ["---"] * len(names), *rows])


def _solver_rows(measured: Measured) -> Iterable[list[str]]:
    timings = measured.solvers | {"floor": measured.floor}
    for name, timing in timings.items():
        ratios = [_ratio(timing, timings[other]) for other in (FLOWER, FLOWER_KEPT, "floor")]
        ratios = [*ratios, _ratio(timings[CAF], timing)] if name.startswith(SOLVERS) else [""] * 4
        yield [measured.shape.name, name, *_cells(timing), *ratios]


def _rate_rows(rates: Rates) -> Iterable[list[str]]:
    for name, own in rates.items():
        pairs = zip(own, rates["Flower"], strict=True)
        yield [name, *(f"{rate:,.0f} ({rate / flowers:.1f}×)" for rate, flowers in pairs)]


def _overhead_rows(shapes: Sequence[Measured], imports: float) -> Iterable[list[str]]:
    timings = {measured.shape.name: measured.solvers for measured in shapes}
    for rule in SOLVERS:
        for name, own in timings.items():
            if layered := own.get(f"{rule}, state dicts"):
                yield [f"{rule}, {name}: state dicts / one array", _ratio(layered, own[rule])]
        if {_HEADLINE, _LARGEST} <= timings.keys():
            growth = timings[_LARGEST][rule].seconds / timings[_HEADLINE][rule].seconds
            yield [f"{rule}: {_LARGEST} / {_HEADLINE}", f"{growth:.1f}"]
    yield ["`import fedrobust` / `import numpy, scipy.linalg`", f"{imports:.2f}"]


def _race_row(rule: str, race: Race, ways: list[str]) -> list[str]:
    peer, name = race.peers[race.best], race.best
    speedups = [_ratio(peer, race.ours[way]) if way in race.ours else "" for way in ways]
    return [rule, *_cells(race.ours[PLAIN]), name, *_cells(peer), *speedups]


def _cells(timing: Timing) -> list[str]:
    """Return the time, the peak memory and the error."""
    if not timing.samples:
        return [str(timing.failure), "", ""]
    seconds = timing.seconds
    time = f"{seconds:.1f} s" if seconds >= 1 else f"{_figure(1000 * seconds)} ms"
    return [
        "over " * bool(timing.failure) + time,
        "" if timing.peak is None else f"{timing.peak / 1e6:,.0f} MB",
        "" if timing.error is None else f"{timing.error:.2f}",
    ]


def _ratio(above: Timing, below: Timing) -> str:
    if below.failure or not above.samples:
        return ""
    return "over " * bool(above.failure) + _figure(above.over(below))


def _figure(number: float) -> str:
    return f"{number:.1g}" if number < 0.01 else f"{number:,.{2 if number < 10 else 0}f}"


def _job_chart(rows: list[list[str]]) -> Figure:
    figure = Figure(figsize=(9, 0.8 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names = [f"{call} ÷ {peer}".replace("`", "") for call, _, peer, *_ in rows]
    ratios = [float(row[4]) for row in rows]
    colours = ["C0" if ratio < 1 else "C1" for ratio in ratios]
    bars = axes.barh(names, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [row[4] for row in rows], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    _list_on_a_log_scale(axes)
    axes.set(xlim=(0.35, 2 * max(ratios)), xlabel="left of 1, we are faster")
    return figure


def _list_on_a_log_scale(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.invert_yaxis()


def _plot(shapes: Sequence[Measured]) -> Figure:
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    names = [measured.shape.name for measured in shapes]
    for call, marker in zip((*SOLVERS, FLOWER, FLOWER_KEPT, CAF), "ox^vs", strict=True):
        timings = [measured.solvers[call] for measured in shapes]
        left.plot(
            [math.nan if t.failure else t.seconds for t in timings], names, marker, label=call
        )
    left.plot([measured.floor.seconds for measured in shapes], names, "k|", ms=16, label="floor")
    left.set(xlabel="seconds a call (left is faster)", title="One round")
    for measured, marker in zip(shapes, "xo^sDv", strict=False):
        pairs = {
            rule: (race.peers[race.best], race.ours[PLAIN]) for rule, race in measured.races.items()
        }
        speedups = [peer.over(ours) if peer.samples else math.nan for peer, ours in pairs.values()]
        right.plot(speedups, list(pairs), marker, label=measured.shape.name, alpha=0.8)
    right.axvline(1, color="black", linewidth=1)
    right.set(
        xlabel="fastest peer's time / ours (right of 1, we are faster)", title="Classical rules"
    )
    for axes in (left, right):
        _list_on_a_log_scale(axes)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, frameon=False)
    return figure
