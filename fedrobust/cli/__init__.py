"""The `fedrobust` command."""

from typing import Annotated

import typer

from fedrobust import __version__
from fedrobust.cli.benchmark import benchmark
from fedrobust.cli.demo import demo
from fedrobust.cli.estimate import estimate
from fedrobust.cli.experiments import audit, list_parts, report, run
from fedrobust.cli.merge import merge
from fedrobust.geometry.kernel import instruction_set, kernel_status

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, merge, estimate, run, audit, benchmark, report):
    app.command()(command)
app.command("list")(list_parts)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"fedrobust {__version__}")
        build = f" ({instruction_set()})" if instruction_set() else ""
        typer.echo(f"compiled kernel: {kernel_status()}{build}")
        raise typer.Exit


@app.callback()
def main(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Byzantine-robust aggregation for federated and streaming learning."""
