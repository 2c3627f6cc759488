"""What the commands print."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from scenarios.figures import FIGURES

if TYPE_CHECKING:
    from scenarios.results import Results


def print_json(document: Any) -> None:
    typer.echo(json.dumps(document, indent=2, allow_nan=False))


def free_name(stem: str) -> Path:
    """A folder in the working directory that does not exist yet."""
    number, folder = 1, Path(stem)
    while folder.exists():
        number += 1
        folder = Path(f"{stem}-{number}")
    return folder


def print_runs(runs: Mapping[str, "Results"], folder: Path) -> None:
    """The closing table, then all that the runs assumed or warned of."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    summaries = {name: results.summary for name, results in runs.items()}
    table = Table("", *(Column(name, justify="right") for name in summaries), box=box.SIMPLE_HEAD)
    for figure in FIGURES:
        if figure.applies(summaries.values()):
            table.add_row(figure.label, *(figure.text(summary) for summary in summaries.values()))
    Console(markup=False, highlight=False, emoji=False).print(table)
    for note in dict.fromkeys(note for summary in summaries.values() for note in summary["notes"]):
        typer.echo(f"Note: {note}")
    for name, summary in summaries.items():
        for notice in summary["notices"].values():
            when = notice["first"][:16].replace("T", " ")
            typer.echo(f"{name}, in {notice['count']} step(s), first at {when}: {notice['message']}")
    typer.echo(f"Results: {folder}")
