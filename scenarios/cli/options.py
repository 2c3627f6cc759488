"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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
