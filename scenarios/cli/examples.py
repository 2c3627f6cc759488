"""The command that lists and copies the bundled examples."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.bundled import copy_example, list_examples
from scenarios.cli.options import Json
from scenarios.cli.output import print_json


def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    to: Annotated[Path, typer.Argument(metavar="[TO]", help="A new file, or a folder.")] = Path(),
    json: Json = False,
) -> None:
    """List the bundled examples, or copy one out as a starting file."""
    if name is not None:
        file = copy_example(name, to)
        print_json({"file": str(file)}) if json else typer.echo(f"Wrote {file}. Run it with: gridloop run {file}")
    elif json:
        print_json(list_examples())
    else:
        for example, about in list_examples().items():
            typer.echo(f"{example:<22}{about}")
        typer.echo("\nRun one with: gridloop run NAME\nCopy one with: gridloop examples NAME")
