"""Several methods on one scenario."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from grid_models.errors import InputError, Problems, RunError
from mosaik_adapters.recording.folder import read_summary
from scenarios.bundled import example_file
from scenarios.report import write_report
from scenarios.report.folders import COMPARISON, PAGE, check_place, read_index, write_index
from scenarios.report.page import Page
from scenarios.report.run_pages import comparison_page
from scenarios.results import Results
from scenarios.running import checked_study, execute
from scenarios.scenario import Source


def compare(
    scenario: Source,
    methods: Sequence[str],
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Results]:
    """Run several methods on one scenario, and return their results by method.

    All are checked before any runs. If one fails, the others still run before `RunError` is raised.

    Args:
        scenario: A scenario file, a bundled example's name, a results folder, or a dict of the file's tables.
        methods: Values of `control.method`, as in `["uncontrolled", "admm"]`.
        out: The folder for the runs, each in `out/<method>`, and for their comparison, `report.html`. By default a
            temporary one that lasts as long as the results.
        changes: Values by dotted key, in that key's unit, as in `{"ev.count": 40}`.
        overwrite: Whether to replace results that `out` already holds.
        progress: Whether to show a progress bar.
    """
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not names:
        raise InputError("No method is named. Give some, as in uncontrolled,admm.")
    if out is None:
        scratch = tempfile.TemporaryDirectory(prefix="gridloop-")
        found = compare(scenario, names, scratch.name, changes=changes, progress=progress)
        return {name: results.owning(scratch) for name, results in found.items()}
    folder = Path(out).expanduser()
    problems = Problems()
    studies = {}
    check_place(folder, COMPARISON, overwrite)
    for name in names:
        with problems.collect():
            studies[name] = checked_study(
                scenario, {**(changes or {}), "control.method": name}, folder / name, overwrite
            )
    problems.raise_any()
    runs = {}
    begun = []
    failures = []
    try:
        for name in names:
            begun.append(name)
            try:
                runs[name] = execute(studies.pop(name), folder / name, overwrite, progress)
            except RunError as error:
                failures.append(f"{name}: {error}")
    finally:
        if kept := [name for name in begun if read_summary(folder / name)]:
            write_index(folder, COMPARISON, {"methods": kept, "failures": failures})
            write_report(folder)
    if failures:
        raise RunError("\n".join([*failures, f"What was finished is compared in {folder / PAGE}."]))
    return runs


def folder_page(folder: Path) -> Page:
    index = read_index(folder, COMPARISON)
    return comparison_page({name: Results(folder / name) for name in index["methods"]}, index["failures"])


def demo(out: str | Path | None = None, *, overwrite: bool = False, progress: bool = False) -> dict[str, Results]:
    """Run the bundled study uncontrolled and with `admm`, and return the results by method.

    Args:
        out: The folder for both runs and their comparison. By default a temporary one.
        overwrite: Whether to replace results that `out` already holds.
        progress: Whether to show a progress bar.
    """
    return compare(example_file("demo"), ["uncontrolled", "admm"], out, overwrite=overwrite, progress=progress)
