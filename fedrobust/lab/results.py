"""Records as a CSV file and as learning curves."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fedrobust.lab.simulation import Record

RESULTS_FORMAT = 1
_STYLES = [("#D55E00", ":"), ("#0072B2", "-"), ("#009E73", "--")]


def by_run(records: Sequence[Record]) -> dict[str, dict[str, list[Record]]]:
    """Group the records by attack, then by rule."""
    runs: dict[str, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        runs[record.attack][record.rule].append(record)
    return runs


def write_csv(records: Sequence[Record], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*Record._fields, "format"])
        writer.writerows([*record, RESULTS_FORMAT] for record in sorted(records))


def plot_curves(records: Sequence[Record], path: Path) -> None:
    runs = by_run(records)
    figure = Figure(figsize=(2.6 * len(runs), 5), layout="constrained")
    top, bottom = figure.subplots(2, len(runs), sharex=True, sharey="row", squeeze=False)
    for above, below, (attack, rules) in zip(top, bottom, runs.items(), strict=True):
        for (rule, run), (colour, line) in zip(rules.items(), _STYLES, strict=False):
            rounds = [record.round for record in run]
            above.plot(rounds, [r.accuracy for r in run], line, color=colour, label=rule)
            below.plot(rounds, [r.attacker_weight for r in run], line, color=colour)
        above.set(title=f"attack: {attack}", ylim=(-0.03, 1.03))
        below.set(xlabel="round")
        for axes in (above, below):
            axes.grid(alpha=0.3)
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    top[0].set(ylabel="held-out accuracy")
    bottom[0].set(ylabel="attackers' share of the weight")
    top[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)
