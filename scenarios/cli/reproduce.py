"""The command that runs a paper's experiment."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.cli.options import Json, Overwrite
from scenarios.cli.output import print_json
from scenarios.reproduce.reproduction import experiment_names, run_experiment, text_table


def reproduce(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(experiment_names())}.")],
    full: Annotated[bool, typer.Option("--full", help="The paper's sizes, which can take long.")] = False,
    grid: Annotated[str | None, typer.Option(metavar="SOURCE", help="Your own grid, where it takes one.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw the convergence curves in a page there.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Compute a paper's experiment, beside the central optimum and the published figures."""
    if out is not None:
        from scenarios.report.folders import EXPERIMENT, check_place
        from scenarios.reproduce.page import save

        check_place(out.expanduser(), EXPERIMENT, overwrite)
    result = run_experiment(name, full, grid)
    page = None if out is None else save(result, out.expanduser())
    rows = [row.plain() for row in result.rows]
    if json:
        print_json({"name": name, "title": result.title, "rows": rows, "notes": result.notes})
        return
    lines = text_table(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    typer.echo(f"{result.title}\n")
    for line in lines:
        typer.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    for note in result.notes:
        typer.echo(f"\n{note}")
    if page:
        typer.echo(f"\nReport: {page}")
