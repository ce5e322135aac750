"""`fedrobust demo`."""

from importlib.resources import as_file, files
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer
from rich.table import Column, Table

from fedrobust.cli.console import fail, output, prepare_folder
from fedrobust.cli.experiments import Address, require_success, shown_progress


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for results.csv and curves.png.")
    ] = Path("fedrobust-demo"),
    address: Address = None,
) -> None:
    """Train on handwritten digits under attack: the mean, the median, the filter and QUE."""
    prepare_folder(out)
    from fedrobust import lab
    from fedrobust.lab.reporting.page import draw
    from fedrobust.lab.reporting.standings import grouped, standings

    with as_file(files("fedrobust.lab") / "demo.toml") as scenario, shown_progress() as progress:
        outcomes = lab.run(scenario, out=out, address=address, actors=2, progress=progress)
    require_success(outcomes)
    output.print(
        "Handwritten digits, unevenly spread: {clients} clients on Ray, {byzantine} of them "
        "Byzantine, {rounds} rounds.".format(**outcomes[0].settings),
        soft_wrap=True,
    )
    figures = (Column(name, justify="right") for name in ("held-out accuracy", "attackers' weight"))
    table = Table("attack", "rule", *figures)
    for attack, runs in grouped(outcomes, lambda outcome: outcome.settings["attack"]).items():
        for run in runs:
            weight = fmean(record.attacker_weight or 0 for record in run.records)
            table.add_row(
                attack, run.settings["rule"], f"{run.records[-1].accuracy:.1%}", f"{weight:.1%}"
            )
        table.add_section()
    output.print(table)
    try:
        plot = draw("curves", standings(outcomes, [outcome.settings for outcome in outcomes]), out)
    except OSError as error:
        fail(str(error))
    output.print(f"Wrote {out / 'results.csv'} and {plot}", soft_wrap=True)
