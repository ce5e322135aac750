"""The `fedrobust` command."""

import typer

from fedrobust.cli.demo import demo
from fedrobust.cli.estimate import estimate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(demo)
app.command()(estimate)


@app.callback()
def main() -> None:
    """Byzantine-robust aggregation for federated and streaming learning."""
