"""The kinds of results folder. Each is known by the JSON file that says what it holds."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from grid_models.errors import InputError
from mosaik_adapters.recording.folder import FORMAT, SUMMARY
from scenarios.report.page import Page
from scenarios.report.run_pages import run_page
from scenarios.results import Results
from scenarios.writing import replacing

PAGE = "report.html"
COMPARISON = "comparison.json"
SWEEP = "sweep.json"
HOSTING = "hosting.json"
RUNS = "runs"
"""The folder of a sweep or a hosting study that holds its runs."""
EXPERIMENT = "experiment.json"
_PAGES = {
    COMPARISON: "scenarios.comparison:folder_page",
    SWEEP: "scenarios.sweeps.page:folder_page",
    HOSTING: "scenarios.capacity.page:folder_page",
    EXPERIMENT: "scenarios.reproduce.page:folder_page",
}


def kind_of(folder: Path) -> str:
    for kind in (SUMMARY, *_PAGES):
        if (folder / kind).is_file():
            return kind
    raise InputError(f"{folder}: it holds no results. Name the folder that a run, a comparison or a sweep wrote.")


def holds_runs(folder: Path) -> bool:
    """Whether it is a sweep's or a hosting study's."""
    return (folder / SWEEP).exists() or (folder / HOSTING).exists()


def page_of(folder: Path) -> Page:
    kind = kind_of(folder)
    try:
        return _placed_page(Results(folder)) if kind == SUMMARY else resolve_name(_PAGES[kind])(folder)
    except KeyError as error:
        raise InputError(f"{folder}: its results are damaged, since {error} is missing. Compute them again.") from error


def _placed_page(results: Results) -> Page:
    """A run's page, with its values if a sweep made it, and a link to the sweep or comparison that it lies in."""
    page = run_page(results)
    folder = results.folder.resolve()
    values = results.summary.get("sweep_values")
    if folder.parent.name == RUNS and (folder.parents[1] / SWEEP).is_file():
        page = replace(page, part_of="sweep", back=f"../../{PAGE}")
        with suppress(InputError):
            cases = () if values else read_index(folder.parents[1], SWEEP)["runs"]
            values = next((case["values"] for case in cases if case["name"] == folder.name), values)
    elif folder.parent.name == RUNS and (folder.parents[1] / HOSTING).is_file():
        page = replace(page, part_of="hosting study", back=f"../../{PAGE}")
    elif (folder.parent / COMPARISON).is_file():
        page = replace(page, part_of="comparison", back=f"../{PAGE}")
    if not values:
        return page
    varied = ", ".join(f"{key} = {value}" for key, value in values.items())
    return replace(page, title=varied, subtitle=f"{page.title} · {page.subtitle}")


def read_index(folder: Path, kind: str) -> dict[str, Any]:
    try:
        index = json.loads((folder / kind).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        index = None
    if not isinstance(index, dict) or index.get("format") != FORMAT:
        raise InputError(f"{folder / kind}: it is damaged, or not from this Gridloop. Choose another folder.")
    return index


def write_index(folder: Path, kind: str, index: Mapping[str, Any]) -> None:
    with replacing(folder / kind) as draft:
        draft.write_text(json.dumps({"format": FORMAT, **index}, indent=1, default=str) + "\n", encoding="utf-8")


def check_place(folder: Path, kind: str, overwrite: bool, also: tuple[str, ...] = ()) -> bool:
    """Whether `folder` holds earlier results of this kind. Only those may be replaced, and only if asked."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file. Name a folder for the results.")
    if (folder / kind).exists():
        read_index(folder, kind)
        if not overwrite:
            raise InputError(f"{folder}: it already holds results. Choose another folder, or ask for --overwrite.")
        return True
    for name in (SUMMARY, *_PAGES, PAGE, *also):
        if (folder / name).exists():
            raise InputError(f"{folder}: it holds a {name} of something else. Choose another folder.")
    return False
