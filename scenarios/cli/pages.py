"""The commands that work on a results folder."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.cli.options import Json
from scenarios.cli.output import print_json

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run, comparison, sweep or experiment.")]


def report(folder: Folder, json: Json = False) -> None:
    """Build a results folder's report.html again."""
    from scenarios.report import write_report

    page = write_report(folder)
    print_json({"report": str(page)}) if json else typer.echo(f"Report: {page}")


def export(
    folder: Folder,
    out: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="By default export/ in the results.")] = None,
    formats: Annotated[str, typer.Option("--formats", metavar="A,B", help="Any of csv, pdf, svg and png.")] = "csv,pdf",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files of the same names.")] = False,
    json: Json = False,
) -> None:
    """Write the tables as CSV, and the figures as files for a paper."""
    from scenarios.exports import exporting

    files = [str(file) for file in exporting.export(folder, out, formats=formats, overwrite=overwrite)]
    print_json({"files": files}) if json else typer.echo("\n".join(files))
