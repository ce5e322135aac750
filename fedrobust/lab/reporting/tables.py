"""Rule-by-attack tables for a paper, as Markdown, LaTeX and CSV."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from fedrobust.lab.reporting.standings import ALL_RUNS, SUCCESS, Metric, Standing, grouped
from fedrobust.lab.sweeps.outcomes import Outcome, write_csv

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # After a row's end, it would open an optional argument.
    "*": "{*}",
    "-": "{-}",  # Two would make a dash.
    **{special: "\\" + special for special in "#$%&_{}"},
}


class Cell(NamedTuple):
    """One figure over the seeds. With one seed, it has no deviation."""

    mean: float
    deviation: float | None
    seeds: int


@dataclass(frozen=True)
class Measure:
    """Something that a run may have. A share is shown in per cent."""

    name: str
    title: str
    of: Callable[[Outcome], float | None]
    is_share: bool = True
    merit: Callable[[float], float] | None = None  # if it has a worst case over the attacks

    def cell(self, outcomes: Sequence[Outcome]) -> Cell | None:
        values = [value for value in map(self.of, outcomes) if value is not None]
        if not values:
            return None
        has_spread = len(values) > 1 and all(map(math.isfinite, values))
        return Cell(fmean(values), stdev(values) if has_spread else None, len(values))

    def worst_case(self, outcomes: Sequence[Outcome]) -> Cell | None:
        """Return the figure for each seed's worst run."""
        merit = self.merit
        if merit is None:
            return None
        measured = [outcome for outcome in outcomes if self.of(outcome) is not None]
        seeds = grouped(measured, lambda outcome: outcome.settings["seed"]).values()
        return self.cell([min(runs, key=lambda run: merit(self.of(run) or 0)) for runs in seeds])

    def show(self, cell: Cell | None) -> str:
        if cell is None:
            return "n/a"
        figures = [figure for figure in cell[:2] if figure is not None]
        return " ± ".join(f"{100 * own:.1f}" if self.is_share else f"{own:.3g}" for own in figures)


@dataclass(frozen=True)
class Table:
    """One measure under one condition: a row for each rule, and a column for each attack."""

    measure: Measure
    condition: str
    attacks: list[str]
    cells: dict[str, list[Cell | None]]
    worst: dict[str, Cell | None]
    rates: dict[str, str]  # each rule's best, if they were swept

    @property
    def caption(self) -> str:
        counts = sorted({cell.seeds for row in self.cells.values() for cell in row if cell})
        seeds = " or ".join(map(str, counts))
        how = "one seed" if counts == [1] else f"mean ± standard deviation over {seeds} seeds"
        condition = "" if self.condition == ALL_RUNS else f", with {self.condition}"
        rates = ", ".join(f"{rule} {rate}" for rule, rate in self.rates.items())
        tuning = f" Each rule is at its best learning rate: {rates}." if rates else ""
        return f"{self.measure.title}{condition}; {how}.{tuning}"

    @property
    def best(self) -> list[str]:
        """The rules whose worst case is the best, as far as it is shown."""
        merit = self.measure.merit
        means = {rule: cell.mean for rule, cell in self.worst.items() if cell}
        if merit is None or not means:
            return []
        shown = {rule: self.measure.show(Cell(mean, None, 1)) for rule, mean in means.items()}
        leader = max(means, key=lambda rule: merit(means[rule]))
        return [rule for rule in means if shown[rule] == shown[leader]]

    @property
    def rows(self) -> list[list[str]]:
        return [[rule, *map(self.measure.show, row)] for rule, row in self.cells.items()]


def tables_of(ranked: Sequence[Standing]) -> list[Table]:
    tables = []
    for measure in _measures(ranked[0].metric):
        for condition, group in grouped(ranked, lambda standing: standing.condition).items():
            attacks = [
                attack
                for attack in dict.fromkeys(a for standing in group for a in standing.by_attack)
                if any(measure.cell(standing.by_attack.get(attack, ())) for standing in group)
            ]
            cells = {
                standing.rule: [measure.cell(standing.by_attack.get(a, ())) for a in attacks]
                for standing in group
            }
            if attacks:
                worst = {own.rule: measure.worst_case(own.outcomes) for own in group}
                rates = {own.rule: own.best_rate for own in group if own.best_rate}
                tables.append(Table(measure, condition, attacks, cells, worst, rates))
    return tables


def write_tables(tables: Sequence[Table], folder: Path) -> None:
    for name, written in ("tables.md", _markdown), ("tables.tex", _latex):
        text = "\n".join(map(written, tables))
        (folder / name).write_text(text, encoding="utf-8", errors="backslashreplace")
    rows = (
        {
            "measure": table.measure.name,
            "condition": table.condition,
            "rule": rule,
            "attack": attack,
        }
        | cell._asdict()
        for table in tables
        for rule, row in table.cells.items()
        for attack, cell in zip(table.attacks, row, strict=True)
        if cell
    )
    write_csv(folder / "tables.csv", rows)


def _measures(metric: Metric) -> list[Measure]:
    def before_repair(name: str) -> Callable[[Outcome], float | None]:
        return lambda outcome: outcome.unrepaired and getattr(outcome.unrepaired, name)

    def detection(name: str) -> Callable[[Outcome], float | None]:
        return lambda outcome: outcome.detection and getattr(outcome.detection, name)

    title = f"Final {metric.name}" + " in per cent" * metric.is_share
    success = "Backdoor success rate in per cent"
    lifespan = "Rounds for which the backdoor still worked after the attackers stopped"
    return [
        Measure(metric.name, title, metric.final, metric.is_share, metric.merit),
        Measure("backdoor", success, lambda own: own.records[-1].backdoor, merit=SUCCESS.merit),
        Measure("unattacked", f"{success} on a model never attacked", lambda o: o.unattacked),
        Measure("lifespan", lifespan, lambda outcome: outcome.lifespan, is_share=False),
        Measure(
            "unrepaired_accuracy",
            "Accuracy in per cent before the repair",
            before_repair("accuracy"),
        ),
        Measure("unrepaired_backdoor", f"{success} before the repair", before_repair("backdoor")),
        Measure("precision", "Detection precision in per cent", detection("precision")),
        Measure("recall", "Detection recall in per cent", detection("recall")),
        Measure("auc", "Detection AUC", detection("auc"), is_share=False),
    ]


def _visible(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|$&~#!])", r"\\\1", _visible(text))

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(escaped, cells))} |\n"

    rule = "|---" + "|---:" * len(table.attacks) + "|\n"
    body = "".join(map(line, table.rows))
    return f"{escaped(table.caption)}\n\n{line(['rule', *table.attacks])}{rule}{body}"


def _latex(table: Table) -> str:
    """It needs the package booktabs."""

    def escaped(text: str) -> str:
        spelt = "".join(_LATEX.get(letter, letter) for letter in _visible(text))
        return spelt.replace("±", r"$\pm$")

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    head = [*map(escaped, ["rule", *table.attacks])]
    rows = [[*map(escaped, row)] for row in table.rows]
    if any(table.worst.values()):
        head.append("worst case")
        for row, (rule, cell) in zip(rows, table.worst.items(), strict=True):
            figure = escaped(table.measure.show(cell))
            row.append(rf"\textbf{{{figure}}}" if rule in table.best else figure)
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(table.caption)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}",
        r"\toprule",
        line(head),
        r"\midrule",
        *map(line, rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
