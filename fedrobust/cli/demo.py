"""`fedrobust demo`."""

from contextlib import closing
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer
from rich.progress import track
from rich.table import Column, Table

from fedrobust.cli.console import fail, output, prepare_folder, status


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for results.csv and curves.png.")
    ] = Path("fedrobust-demo"),
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster; start none.")
    ] = None,
) -> None:
    """Train on handwritten digits under attack, and compare the mean with the filter and QUE."""
    prepare_folder(out)
    # Ray and Matplotlib take seconds to import, which `--help` should not wait for.
    from ray.exceptions import RayError

    from fedrobust.lab.results import by_run, plot_curves, write_csv
    from fedrobust.lab.scenario import demo_settings, sweep
    from fedrobust.lab.simulation import simulate

    scenarios = sweep(demo_settings())
    first = scenarios[0]
    output.print(
        f"Handwritten digits: {first.clients} clients on Ray, {first.byzantine} of them Byzantine, "
        f"{first.buckets} buckets, {first.rounds} rounds.",
        soft_wrap=True,
    )
    total = sum(scenario.rounds for scenario in scenarios)
    try:
        with closing(simulate(scenarios, address=address)) as rounds:
            records = list(track(rounds, "Training", total, console=status))
    except (ConnectionError, RayError) as error:
        fail(str(error))

    figures = (Column(name, justify="right") for name in ("held-out accuracy", "attackers' weight"))
    table = Table("attack", "rule", *figures)
    for attack, rules in by_run(records).items():
        for rule, run in rules.items():
            weight = fmean(record.attacker_weight for record in run)
            table.add_row(attack, rule, f"{run[-1].accuracy:.1%}", f"{weight:.1%}")
        table.add_section()
    output.print(table)
    try:
        write_csv(records, out / "results.csv")
        plot_curves(records, out / "curves.png")
    except OSError as error:
        fail(f"cannot write {error.filename or out} ({error.strerror}); choose another --out")
    output.print(f"Wrote {out / 'results.csv'} and {out / 'curves.png'}", soft_wrap=True)
