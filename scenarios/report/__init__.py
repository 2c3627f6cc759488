"""The page of a results folder, built from that folder alone. docs/report.md describes it."""

from pathlib import Path

from scenarios.report.folders import PAGE, page_of
from scenarios.report.rendering import write_page

__all__ = ["write_report"]


def write_report(folder: str | Path) -> Path:
    """Write `report.html` in a results folder, and return its path.

    Args:
        folder: The folder of a run, a comparison, a sweep, a hosting study or an experiment.
    """
    folder = Path(folder).expanduser()
    write_page(page_of(folder), folder / PAGE)
    return folder / PAGE
