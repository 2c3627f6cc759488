"""The command that copies out the labs."""

import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from scenarios.cli.options import Json
from scenarios.cli.output import print_json
from scenarios.labs.copying import copy_labs


def labs(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where the notebooks go.")] = Path("labs"),
    json: Json = False,
) -> None:
    """Copy out the nine Jupyter labs. Notebooks that are there already are kept."""
    written, kept = copy_labs(folder.expanduser())
    if json:
        print_json({"written": list(map(str, written)), "kept": list(map(str, kept))})
        return
    for file in sorted(written + kept):
        typer.echo(f"Wrote {file}" if file in written else f"Kept {file}, which was there already")
    if find_spec("jupyterlab") is None:
        typer.echo("\nInstall Jupyter with: pip install 'gridloop[labs]'", nl=False)
    typer.echo(f"\nOpen them with: jupyter lab {shlex.quote(str(folder.expanduser()))}")
