"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import InputError

ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file, or an example's name.")]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The results folder. By default a new one here.")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in control.method=central.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with what was interrupted in --out.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results that the folder holds.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Seeds = Annotated[str | None, typer.Option(metavar="A,B", help="Seeds to repeat with, as in 1,2 or 1..5.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Processes; by default one per core. 1 needs no dask.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A running dask scheduler.")]
Afresh = Annotated[bool, typer.Option("--overwrite", help="Start afresh instead of resuming.")]
Keep = Annotated[bool, typer.Option("--resume", help="Keep the finished runs, as is the default.")]


def check_resume(resume: bool, overwrite: bool) -> None:
    """For the commands that resume by default."""
    if resume and overwrite:
        raise InputError("--resume keeps the finished runs, and --overwrite removes them. Give one of the two.")
