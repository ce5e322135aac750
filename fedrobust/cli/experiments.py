"""`fedrobust run`, `audit`, `report` and `list`. The lab is imported late, for a quick `--help`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import getdoc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.progress import Progress
from rich.table import Column, Table

from fedrobust.cli.console import fail, output, status

if TYPE_CHECKING:
    from fedrobust.lab import Outcome

Address = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster; start none.")
]
_MOST_FAILURES_SHOWN = 5


def run(
    scenario: Annotated[Path, typer.Argument(help="A scenario in TOML. Any list is a sweep.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to, or to resume.")],
    address: Address = None,
    actors: Annotated[
        int, typer.Option(min=0, help="Host the clients on this many actors; 0 is a task a run.")
    ] = 0,
) -> None:
    """Run a scenario, or the part of it that DIR does not hold yet."""
    from fedrobust import lab

    with shown_progress() as progress:
        outcomes = lab.run(scenario, out=out, address=address, actors=actors, progress=progress)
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
    budget: Annotated[int, typer.Option(min=1, help="Runs to spend on each rule.")] = 200,
    seeds: Annotated[int, typer.Option(min=1, help="Fresh seeds to replay the attacks on.")] = 3,
    address: Address = None,
) -> None:
    """Search for each rule's worst attack, and rank the rules under all that were found."""
    from fedrobust import lab

    out = out or Path(f"{scenario.stem}-audit")
    with shown_progress() as progress:
        found = lab.audit(
            scenario, out=out, budget=budget, seeds=seeds, address=address, progress=progress
        )
    print_leaderboard(found.outcomes, out)
    for path in found.scenarios:
        output.print(f"To replay the attacks: fedrobust run {path} --out DIR", soft_wrap=True)
    require_success(found.outcomes)


def print_leaderboard(outcomes: list[Outcome], out: Path) -> None:
    from fedrobust.lab.reporting.standings import grouped, standings
    from fedrobust.lab.sweeps.outcomes import Folder

    for note in Folder(out).index().notes:
        status.print(f"Note: {note}", soft_wrap=True)
    if not (finished := [outcome for outcome in outcomes if not outcome.failure]):
        return
    ranked = standings(finished, [outcome.settings for outcome in outcomes])
    for condition, group in grouped(ranked, lambda standing: standing.condition).items():
        show = group[0].metric.show
        worst = Column(f"worst-case {group[0].metric.name}", justify="right")
        table = Table(Column("rule", overflow="fold"), worst, Column("under", overflow="fold"))
        rows = [[s.rule, show(s.worst), s.worst_attack] for s in group]
        extras = {
            "no attack": [show(s.under("none")) for s in group],
            "rounds skipped": [f"up to {100 * s.skipped:.3g}%" * bool(s.skipped) for s in group],
        }
        for title, cells in extras.items():
            if any(cells):
                table.add_column(title, justify="right")
                rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
        for row in rows:
            table.add_row(*row)
        output.print(condition, table)
    output.print(f"Wrote {out / 'results.csv'}. For a page: fedrobust report {out}", soft_wrap=True)


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="PATH", help="A sweep's folder, or a job's log.")
    ],
) -> None:
    """Write one self-contained HTML page on a sweep, or on the log of a live job."""
    from fedrobust import lab

    try:
        output.print(f"Wrote {lab.report(folder)}", soft_wrap=True)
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
            summary += " Tuned for sub-Gaussian data." * getattr(thing, "subgaussian", False)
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
                if not status.is_terminal and (tenths := int(10 * done / total + 1e-9)) > shown:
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
        status.print(f"{which}: {outcome.failure}", soft_wrap=True)
    if failures:
        fail(f"{len(failures)} of {len(outcomes)} runs failed; the same command tries them again")
