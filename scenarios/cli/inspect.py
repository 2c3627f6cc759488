"""The command that shows how a file is read."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from grid_models.errors import InputError
from scenarios.cli.options import Json
from scenarios.cli.output import print_json


class FileKind(StrEnum):
    grid = "grid"
    sessions = "sessions"
    series = "series"


def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A file, or a grid's simbench: or pandapower: source.")],
    kind: Annotated[FileKind, typer.Option(help="What the file holds.", case_sensitive=False)],
    column: Annotated[str | None, typer.Option(help="The column of a series.")] = None,
    timezone: Annotated[str, typer.Option(help="The zone of time stamps that state none.")] = "UTC",
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")] = None,
    unit: Annotated[str | None, typer.Option(help="The unit of values whose file states none.")] = None,
    decimal: Annotated[str | None, typer.Option(help='The decimal mark, "." or ",".')] = None,
    stamps: Annotated[str | None, typer.Option(help="What stamps mark: start, middle, end or change.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    columns: Annotated[
        list[str] | None, typer.Option("--columns", metavar="ROLE=HEADER", help="A column of a charging log.")
    ] = None,
    unbalanced: Annotated[
        bool, typer.Option("--unbalanced", help="Solve a grid phase by phase, with its controls settled.")
    ] = False,
    json: Json = False,
) -> None:
    """Show how a grid, a charging log or a series is understood."""
    from grid_models.readers import read_series, read_sessions

    options: dict[str, Any] = {"dayfirst": dayfirst, "decimal": decimal, "unit": unit, "sheet": sheet}
    if unbalanced and kind is not FileKind.grid:
        raise InputError("--unbalanced is for --kind grid. Remove it.")
    if kind is FileKind.grid:
        from grid_models.grids import load_grid

        grid = load_grid(file)
        facts = (grid.by_phase() if unbalanced else grid).describe()
    elif kind is FileKind.sessions:
        if any("=" not in pair for pair in columns or ()):
            raise InputError("--columns: write ROLE=HEADER, as in energy_kwh=Total.")
        roles = dict(pair.split("=", 1) for pair in columns) if columns else None
        facts = read_sessions(file, timezone, columns=roles, **options).describe()
    else:
        facts = read_series(file, column, timezone, stamps=stamps, **options).describe()
    if json:
        print_json(facts)
        return
    notes = facts.pop("notes", [])
    for key, value in facts.items():
        typer.echo(f"{key:<22}{_shown(value)}")
    for note in notes:
        typer.echo(f"Note: {note}")


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_shown(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return "-" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)
