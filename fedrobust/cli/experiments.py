"""`fedrobust run`, `audit`, `report` and `list`. The lab is imported late, for a quick `--help`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from inspect import getdoc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.progress import Progress
from rich.table import Column, Table

from fedrobust.cli.console import fail, output, printable, say, status

if TYPE_CHECKING:
    from fedrobust.lab import Outcome
    from fedrobust.lab.reporting.standings import Standing

Address = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster; start none.")
]
Cores = Annotated[
    int | None, typer.Option(min=1, help="Use at most this many cores.", show_default="all")
]
_MOST_FAILURES_SHOWN = 5


class Goal(StrEnum):
    ACCURACY = "accuracy"
    BACKDOOR = "backdoor"


def run(
    scenario: Annotated[Path, typer.Argument(help="A scenario in TOML. Any list is a sweep.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to, or to resume.")],
    address: Address = None,
    actors: Annotated[
        int, typer.Option(min=0, help="Host the clients on this many actors; 0 is a task a run.")
    ] = 0,
    cores: Cores = None,
) -> None:
    """Run a scenario, or the part of it that DIR does not hold yet."""
    from fedrobust import lab

    with shown_progress() as progress:
        outcomes = lab.run(
            scenario, out=out, address=address, actors=actors, cores=cores, progress=progress
        )
    print_leaderboard(outcomes, out)
    require_success(outcomes)


def audit(
    scenario: Annotated[Path, typer.Argument(help="A scenario in TOML, with the rules to attack.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder to write to, or to resume.",
            show_default="SCENARIO-audit",
        ),
    ] = None,
    runs: Annotated[
        int, typer.Option("--runs", "--budget", min=1, help="Runs to spend on each rule.")
    ] = 200,
    goal: Annotated[
        Goal, typer.Option(help="Look for the lowest accuracy, or the most successful backdoor.")
    ] = Goal.ACCURACY,
    seeds: Annotated[int, typer.Option(min=1, help="Fresh seeds to replay the attacks on.")] = 3,
    address: Address = None,
    cores: Cores = None,
    prune: Annotated[bool, typer.Option(help="Drop hopeless attacks after a short run.")] = True,
) -> None:
    """Search for each rule's worst attack, and rank the rules under all that were found."""
    from fedrobust import lab

    out = out or Path(f"{scenario.stem}-audit")
    with shown_progress() as progress:
        found = lab.audit(
            scenario,
            out=out,
            runs=runs,
            goal=goal.value,
            cores=cores,
            seeds=seeds,
            prune=prune,
            address=address,
            progress=progress,
        )
    print_leaderboard(found.outcomes, out)
    for path in found.scenarios:
        say(output, f"To replay the attacks: fedrobust run {path} --out DIR")
    require_success(found.outcomes)


def print_leaderboard(outcomes: list[Outcome], out: Path) -> None:
    from fedrobust.lab.reporting.standings import grouped, standings
    from fedrobust.lab.sweeps.outcomes import Folder

    for note in Folder(out).index().notes:
        say(status, f"Note: {note}")
    finished = [outcome for outcome in outcomes if not outcome.failure]
    if not finished:
        return
    ranked = standings(finished, [outcome.settings for outcome in outcomes])
    for condition, group in grouped(ranked, lambda standing: standing.condition).items():
        output.print(printable(condition), _leaderboard(group))
    say(output, f"Wrote {out / 'results.csv'}. For a page: fedrobust report {out}")


def _leaderboard(group: list[Standing]) -> Table:
    """Leave out the columns that would be empty."""
    from fedrobust.lab.reporting.standings import SUCCESS

    metric = group[0].metric
    columns = {
        "rule": [s.rule for s in group],
        f"worst-case {metric.name}": [metric.show(s.worst) for s in group],
        "backdoor success": [SUCCESS.show(s.success) for s in group],
        "if never attacked": [SUCCESS.show(s.unattacked) for s in group],
        "rounds it lasts": ["" if s.lifespan is None else f"{s.lifespan:.0f}" for s in group],
        "under": [s.strongest_backdoor or s.worst_attack for s in group],
        "no attack": [metric.show(s.under("none")) for s in group],
        "rounds skipped": [f"up to {100 * s.skipped:.3g}%" if s.skipped else "" for s in group],
    }
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    table = Table()
    for title in columns:
        table.add_column(
            title, justify="left" if title in ("rule", "under") else "right", overflow="fold"
        )
    for row in zip(*columns.values(), strict=True):
        table.add_row(*map(printable, row))
    return table


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="PATH", help="A sweep's folder, or a job's log.")
    ],
) -> None:
    """Write a page, tables and figures on a sweep, or a page on the log of a live job."""
    from fedrobust import lab

    try:
        say(output, f"Wrote {lab.report(folder)}")
    except (OSError, ValueError) as error:
        fail(str(error))


def list_parts() -> None:
    """Show the rules, solvers, attacks and tasks that a scenario can name."""
    from fedrobust.lab.attacks.adversary import Adversary
    from fedrobust.lab.scenario.catalogue import offered
    from fedrobust.lab.scenario.components import options_of

    for kind, entries in offered().items():
        table = Table(Column(kind, no_wrap=True), "what it is", "options", box=None, expand=True)
        for name, (thing, options) in entries.items():
            summary = (getdoc(thing) or "").partition("\n\n")[0].replace("\n", " ")
            if getattr(thing, "subgaussian", False):
                summary += " Tuned for sub-Gaussian data."
            table.add_row(name, summary, ", ".join(options))
        output.print(table, "")
    output.print(f"Every attack also takes {', '.join(options_of(Adversary))}.")


@contextmanager
def shown_progress() -> Iterator[Callable[[float, int], None]]:
    """Yield a function that shows progress, and turn the lab's errors into messages."""
    try:
        with Progress(console=status, transient=not status.is_terminal) as bar:
            task = bar.add_task("Training", total=None)
            shown = -1

            def show(done: float, total: int) -> None:
                nonlocal shown
                bar.update(task, completed=done, total=total)
                tenths = int(10 * done / total + 1e-9)
                if not status.is_terminal and tenths > shown:
                    shown = tenths
                    status.print(f"{done / total:.0%} of {total} runs")

            yield show
    except (OSError, ValueError) as error:
        fail(str(error))
    except KeyboardInterrupt:
        status.print("Stopped. Finished runs are kept, and the same command resumes.")
        raise typer.Exit(130) from None


def require_success(outcomes: list[Outcome]) -> None:
    failures = [outcome for outcome in outcomes if outcome.failure]
    for outcome in failures[:_MOST_FAILURES_SHOWN]:
        which = ", ".join(f"{name} {outcome.settings[name]}" for name in ("rule", "attack", "seed"))
        say(status, f"{which}: {outcome.failure}")
    if failures:
        fail(f"{len(failures)} of {len(outcomes)} runs failed; the same command tries them again")
