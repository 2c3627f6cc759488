"""What the terminal says after Ctrl-C."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer


@contextmanager
def explaining_interrupts(folder: Path) -> Iterator[None]:
    """Name the folder of an interrupted run, comparison or sweep, and the way to finish it."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo(f"\nInterrupted. {_advice(folder)}", err=True)
        raise


def _advice(folder: Path) -> str:
    from mosaik_adapters.recording.folder import read_summary
    from scenarios.report.folders import COMPARISON, holds_runs

    summaries = [read_summary(folder)]
    if (folder / COMPARISON).exists():
        summaries = [read_summary(inner) for inner in folder.iterdir()]
    elif summaries == [None] and not holds_runs(folder):
        return f"Nothing was written to {folder}."
    elif summaries[0] is not None and summaries[0]["complete"]:
        return f"{folder} holds a finished run."
    kept = f"What was finished is in {folder}."
    if any(summary and "speed" in summary and not summary["complete"] for summary in summaries):
        return f"{kept} A run on the wall clock cannot be resumed."
    place = f'"{folder}"' if " " in str(folder) else folder
    return f"{kept} To go on, repeat the command with --out {place} --resume, and without --overwrite."
