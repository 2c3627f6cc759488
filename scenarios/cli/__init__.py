"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import os
import sys
from typing import Annotated

import typer

from grid_models.errors import InputError, RunError
from scenarios.cli import agent, examples, hosting, inspect, lab, notebooks, pages, reproduce, runs, solve, sweep

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("demo")(runs.demo)
app.command("run")(runs.run)
app.command("compare")(runs.compare)
app.command("sweep")(sweep.sweep)
app.command("hosting")(hosting.hosting)
app.command("report")(pages.report)
app.command("watch")(pages.watch)
app.command("export")(pages.export)
app.command("examples")(examples.examples)
app.command("labs")(notebooks.labs)
app.command("inspect")(inspect.inspect)
app.command("reproduce")(reproduce.reproduce)
app.command("solve")(solve.solve)
app.command("emulate")(lab.emulate)
app.command("agent")(agent.agent)
app.command("simulator")(lab.simulator)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"gridloop {version('gridloop')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Distributed controllers on pandapower grids, in mosaik, checked by AC power flow. Start with: gridloop demo"""


def main() -> None:
    """Exit 0 for a finished run, 2 for bad input and 1 for a failure. GRIDLOOP_DEBUG=1 shows tracebacks."""
    try:
        app(prog_name="gridloop")
    except Exception as error:
        if os.environ.get("GRIDLOOP_DEBUG"):
            raise
        known = isinstance(error, InputError | RunError)
        text = str(error) if known else f"{type(error).__name__}: {error}. Set GRIDLOOP_DEBUG=1 to see where."
        typer.echo(f"Error: {text}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
