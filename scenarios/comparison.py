"""Several methods on one scenario."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from grid_models.errors import InputError, Problems, RunError
from grid_models.tables.time import one_now
from mosaik_adapters.recording.folder import read_summary
from mosaik_adapters.recording.lock import locked, require_free
from scenarios.bundled import example_file
from scenarios.report import write_report
from scenarios.report.folders import COMPARISON, PAGE, check_place, read_index, write_index
from scenarios.report.page import Page
from scenarios.report.run_pages import comparison_page
from scenarios.results import Results
from scenarios.running import checked_study, execute, go_on, resumable
from scenarios.scenario import Source
from scenarios.study import Study


def compare(
    scenario: Source,
    methods: Sequence[str],
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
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
        resume: Whether to go on with an interrupted comparison of the same inputs in `out`.
        progress: Whether to show a progress bar.
    """
    if resume and (out is None or overwrite):
        raise InputError("Resuming needs the comparison's folder, and no overwriting. Give --out, and no --overwrite.")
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
    require_free(folder)
    index = read_index(folder, COMPARISON) if check_place(folder, COMPARISON, overwrite or resume) else {}
    # What the folder of a method not yet begun holds is older, and the interrupted command was allowed to replace it.
    stale = set(index.get("planned", ())) - set(index.get("methods", ()))
    resumed = [name for name in names if resume and name not in stale]
    begun = filter(None, (read_summary(folder / name) for name in index.get("methods", ()) if resume))
    with one_now(next(begun, {}).get("start")):
        for name in names:
            with problems.collect():
                changed = {**(changes or {}), "control.method": name}
                studies[name] = checked_study(scenario, changed, folder / name, overwrite or resume)
                if name in resumed:
                    resumable(studies[name], folder / name)
    problems.raise_any()
    with locked(folder):
        check_place(folder, COMPARISON, overwrite or resume)
        return _run_all(studies, folder, overwrite or resume, resumed, progress)


def _run_all(
    studies: dict[str, Study], folder: Path, overwrite: bool, resumed: list[str], progress: bool
) -> dict[str, Results]:
    """The index is kept up to date, so that even a killed comparison shows what it lacks."""
    names = list(studies)
    runs = {}
    begun = set(resumed)
    failures = list[str]()

    def save() -> None:
        methods = [name for name in names if name in begun]
        write_index(folder, COMPARISON, {"methods": methods, "planned": names, "failures": failures})

    try:
        for name in names:
            begun.add(name)
            save()
            try:
                if name in resumed:
                    runs[name] = go_on(studies.pop(name), folder / name, progress)
                else:
                    runs[name] = execute(studies.pop(name), folder / name, overwrite, progress)
            except RunError as error:
                failures.append(f"{name}: {error}")
    finally:
        begun = {name for name in begun if read_summary(folder / name)}
        if begun:
            save()
            write_report(folder)
        else:
            (folder / COMPARISON).unlink(missing_ok=True)
    if failures:
        raise RunError("\n".join([*failures, f"What was finished is compared in {folder / PAGE}."]))
    return runs


def folder_page(folder: Path) -> Page:
    index = read_index(folder, COMPARISON)
    planned = index.get("planned", index["methods"])
    begun = [name for name in index["methods"] if read_summary(folder / name)]
    if not begun:
        raise InputError(f"{folder}: none of its runs has begun. Repeat the comparison with --resume.")
    return comparison_page({name: Results(folder / name) for name in begun}, planned, index["failures"])


def demo(
    out: str | Path | None = None, *, overwrite: bool = False, resume: bool = False, progress: bool = False
) -> dict[str, Results]:
    """Run the bundled study uncontrolled and with `admm`, and return the results by method.

    Args:
        out: The folder for both runs and their comparison. By default a temporary one.
        overwrite: Whether to replace results that `out` already holds.
        resume: Whether to go on with an interrupted demo in `out`.
        progress: Whether to show a progress bar.
    """
    return compare(
        example_file("demo"), ["uncontrolled", "admm"], out, overwrite=overwrite, resume=resume, progress=progress
    )
