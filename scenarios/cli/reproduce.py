"""The command that runs a paper's experiment."""

from typing import Annotated, Any

import typer

from scenarios.cli.options import Json
from scenarios.cli.output import print_json
from scenarios.reproduce.reproduction import experiment_names, run_experiment


def reproduce(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(experiment_names())}.")],
    full: Annotated[bool, typer.Option("--full", help="The paper's sizes, which can take long.")] = False,
    grid: Annotated[str | None, typer.Option(metavar="SOURCE", help="Your own grid, where it takes one.")] = None,
    json: Json = False,
) -> None:
    """Compute a paper's experiment, beside the central optimum and the published figures."""
    result = run_experiment(name, full, grid)
    rows = [row.plain() for row in result.rows]
    if json:
        print_json({"name": name, "title": result.title, "rows": rows, "notes": result.notes})
        return
    keys = [key for key in dict.fromkeys(key for row in rows for key in row) if any(row.get(key) for row in rows)]
    lines = [keys, *([_cell(row.get(key)) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    typer.echo(f"{result.title}\n")
    for line in lines:
        typer.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    for note in result.notes:
        typer.echo(f"\n{note}")


def _cell(value: Any) -> str:
    return "-" if value in (None, "") else f"{value:.6g}" if isinstance(value, float) else str(value)
