"""`fedrobust benchmark`. The lab is imported late, for a quick `--help`."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Column, Table

from fedrobust.cli.console import fail, output, printable, say
from fedrobust.cli.experiments import Address, Cores, shown_progress

if TYPE_CHECKING:
    from fedrobust.lab import Placing

_OUT = Path("board")


def benchmark(
    rules: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RULE",
            help="A name, FILE.py:NAME, or a table such as '{ name = \"multi_krum\", keep = 5 }'.",
            show_default=False,
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use the bundled digits, and their own board.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder to write to, or to resume.", show_default=str(_OUT)
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--setting", metavar="NAME", help="Run only this one. It may be repeated."),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder of Fashion-MNIST's IDX files.")
    ] = None,
    address: Address = None,
    cores: Cores = None,
) -> None:
    """Place a rule among the others under adaptive attacks. Without one, show the board."""
    from fedrobust import lab

    if not rules:
        if settings or data:
            fail("--setting and --data are for running a rule; name one")
        try:
            _print_board(lab.leaderboard(out, quick=quick))
        except (OSError, ValueError) as error:
            fail(str(error))
        return
    out = out or _OUT
    with shown_progress() as progress:
        placings = lab.benchmark(
            list(map(_as_in_a_scenario, rules)),
            out=out,
            quick=quick,
            settings=settings,
            data=data,
            address=address,
            cores=cores,
            progress=progress,
        )
    _print_board(placings)
    example = out / placings[-1].setting
    say(output, f"Wrote {out / 'board.json'}. For a page on a setting: fedrobust report {example}")


def _as_in_a_scenario(rule: str) -> Any:
    if not rule.lstrip().startswith("{"):
        return rule
    try:
        return tomllib.loads(f"rule = {rule}")["rule"]
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{rule} is no TOML table: {error}") from None


def _print_board(placings: list[Placing]) -> None:
    from fedrobust.lab.reporting.standings import grouped

    by_rule = grouped(placings, lambda placing: placing.rule)
    output.print("Accuracy (%) under the worst attack found, as the mean of five seeds")
    output.print(_overview(by_rule, grouped(placings, lambda placing: placing.setting)))
    output.print("* First, or tied for first within the spread of the seeds.")
    if placings[0].setting == "overall":
        output.print("Overall is the mean of the settings shown.")
    for rule, own in by_rule.items():
        if not own[0].is_shipped:
            output.print("", printable(rule), _details(own), sep="\n")


def _overview(by_rule: dict[str, list[Placing]], by_setting: dict[str, list[Placing]]) -> Table:
    figures = (Column(setting, justify="right", no_wrap=True) for setting in by_setting)
    table = Table(Column("rule", overflow="fold"), *figures, box=None, padding=(0, 0, 0, 1))
    for rule, own in by_rule.items():
        cells = {p.setting: f"{100 * p.accuracy:.1f}{'*' if p.place == 1 else ' '}" for p in own}
        row = (cells.get(setting, "") for setting in by_setting)
        table.add_row(printable(rule), *row, style=None if own[0].is_shipped else "bold")
    plain = (f"{100 * group[0].undefended:.1f} " for group in by_setting.values())
    table.add_row("(plain mean, no attack)", *plain, style="dim")
    return table


def _details(own: list[Placing]) -> Table:
    titles = "setting", "place", "accuracy", "no attack", "rate"
    figures = (Column(title, no_wrap=True) for title in titles)
    table = Table(*figures, Column("worst attack", overflow="fold"), box=None)
    for placing in own:
        options = dict(placing.attack or {"name": ""})
        attack = " ".join([str(options.pop("name")), *(f"{k}={v}" for k, v in options.items())])
        ties = f", {len(placing.ties)} tied" if placing.ties else ""
        table.add_row(
            printable(placing.setting),
            f"{placing.place}{ties}",
            f"{100 * placing.accuracy:.1f} ± {100 * placing.spread:.1f}",
            f"{100 * placing.unattacked:.1f}",
            "" if placing.rate is None else f"{placing.rate:g}",
            printable(attack),
        )
    return table
