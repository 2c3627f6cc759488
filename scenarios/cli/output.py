"""What the commands print."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from scenarios.results import Results


def print_json(document: Any) -> None:
    typer.echo(json.dumps(document, indent=2, allow_nan=False))


def free_name(stem: str) -> Path:
    """A folder in the working directory that does not exist yet."""
    number = 1
    folder = Path(stem)
    while folder.exists():
        number += 1
        folder = Path(f"{stem}-{number}")
    return folder


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = (Column(name, justify="right" if k else "left", overflow="fold") for k, name in enumerate(header))
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 10_000  # A file or a pipe has no edge to fold numbers at.
    console.print(table)


def print_runs(runs: Mapping[str, "Results"], folder: Path) -> None:
    """The closing table, the verdict, all that the runs assumed or warned of, and where their page is."""
    from scenarios.figures import figure_rows
    from scenarios.report.caveats import caveats
    from scenarios.report.verdict import verdict, worst_notice

    summaries = {name: results.summary for name, results in runs.items()}
    print_table(["", *summaries], figure_rows(list(summaries.values())))
    for name, summary in summaries.items():
        typer.echo(f"{name}: " + " ".join(f"{one.question} {one.answer}." for one in verdict(summary)))
    for caveat in dict.fromkeys(text for summary in summaries.values() for text in caveats(summary)):
        typer.echo(f"Caveat: {caveat}")
    for note in dict.fromkeys(note for summary in summaries.values() for note in summary["notes"]):
        typer.echo(f"Note: {note}")
    for name, summary in summaries.items():
        for notice in summary["notices"].values():
            typer.echo(f"{name}, in {notice['count']} step(s), {worst_notice(notice)}")
    typer.echo(f"Results: {folder}")
    if (folder / "report.html").exists():
        typer.echo(f"Report: {folder / 'report.html'}")
