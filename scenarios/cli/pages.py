"""The commands that work on a results folder."""

import os
from contextlib import suppress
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


def watch(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run. It need not exist yet.")],
    port: Annotated[int, typer.Option("--port", metavar="N", min=0, max=65535, help="0 takes any free one.")] = 0,
    json: Json = False,
) -> None:
    """Show a run's page live in a browser on this machine, until Ctrl-C."""
    from scenarios.watch.server import WatchServer

    if hasattr(os, "nice"):
        # The run has deadlines, and its page has none.
        os.nice(10)
    with WatchServer(folder.expanduser(), port) as server, suppress(KeyboardInterrupt):
        print_json({"url": server.url}) if json else typer.echo(f"Watching {folder} at {server.url} until Ctrl-C.")
        server.serve_forever()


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
