"""A sweep, from its cases to its table and page."""

import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from grid_models.errors import InputError, Problems
from grid_models.tables.time import one_now
from mosaik_adapters.recording.folder import check_folder
from mosaik_adapters.recording.lock import LOCK, locked, require_free
from scenarios.progress import progress_bar
from scenarios.report import write_report
from scenarios.report.folders import RUNS, SWEEP, check_place, read_index, write_index
from scenarios.scenario import Source, locate, read_scenario
from scenarios.study import prepare
from scenarios.sweeps.cases import Case, make_cases
from scenarios.sweeps.dispatch import check_workers, open_runner
from scenarios.sweeps.table import TABLE, finished, write_table


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]],
    out: str | Path,
    *,
    seeds: Iterable[int] | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Run a scenario for every combination of values, and return the table `out/sweep.csv`, with a row per run.

    A run that fails is a row with the `status` "failed". `InputError` is raised if none can start.

    Args:
        scenario: A scenario file, a bundled example's name, a results folder, or a dict of the file's tables.
        vary: The values to try by dotted key, in that key's unit, as in `{"ev.count": [20, 40]}`.
        out: The folder for the runs, the table and the page. Finished runs that it already holds are kept.
        seeds: The random seeds with which each combination is run. By default the scenario's own.
        changes: Values by dotted key that hold for all runs.
        workers: The number of processes. 1 stays in this process. By default one per core, if Dask is installed.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        overwrite: Whether to replace the runs that `out` already holds.
        progress: Whether to show a progress bar.
    """
    check_workers(workers, scheduler)
    if seeds is not None and "seed" in vary:
        raise InputError("seed: it is given twice. Either vary it or list the seeds.")
    file = locate(scenario)
    folder = Path(out).expanduser().absolute()
    with one_now(read_index(folder, SWEEP).get("now") if (folder / SWEEP).is_file() and not overwrite else None):
        cases = make_cases(scenario, {**vary, **({} if seeds is None else {"seed": seeds})}, changes or {})
    require_free(folder)
    _outdated(folder, cases, overwrite, file)
    due = [case for case in cases if overwrite or not finished(folder, case.name)]
    check_cases(due, file, resumed=len(due) < len(cases), parallel=workers != 1)
    due = [case for case in due if case.tables is not None]
    with ExitStack() as stack:
        outcomes = open_runner(stack, workers, scheduler, len(due))(due, folder)
        stack.enter_context(locked(folder))
        # Checking the inputs and starting workers takes long enough for another sweep to have come and gone.
        for run_folder in _outdated(folder, cases, overwrite, file):
            remove_run(run_folder)
        return _collect(folder, file.stem if file else "a scenario", cases, len(due), outcomes, progress)


def _outdated(folder: Path, cases: Sequence[Case], overwrite: bool, file: Path | None) -> list[Path]:
    """The folders of earlier runs that have to go. Finished ones do only if asked."""
    if not check_place(folder, SWEEP, overwrite=True, also=(TABLE,)):
        return []
    names = {Path(case["name"]).name for case in read_index(folder, SWEEP).get("runs", ())}
    names -= set() if overwrite else {case.name for case in cases}
    if not overwrite and (others := sorted(name for name in names if finished(folder, name))):
        raise InputError(
            f"{folder}: it holds {len(others)} finished run(s) of other values or inputs, such as {others[0]}. "
            "Choose another folder, or ask for --overwrite."
        )
    outdated = [folder / RUNS / name for name in sorted(names)]
    check_removable(outdated, file)
    return outdated


def check_removable(run_folders: Iterable[Path], file: Path | None) -> None:
    """Raises an `InputError` for a run that is in use, or whose removal would take the scenario's `file` with it."""
    for run_folder in run_folders:
        require_free(run_folder)
        check_folder(run_folder, True, [file] if file else [])


def remove_run(run_folder: Path) -> None:
    """Only what the run wrote, and its summary last, by which the rest is known as ours."""
    for path in reversed(check_folder(run_folder, overwrite=True)):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    with suppress(OSError):
        (run_folder / LOCK).unlink(missing_ok=True)
        run_folder.rmdir()


def check_cases(cases: Sequence[Case], file: Path | None, resumed: bool, parallel: bool) -> None:
    """A mistake that all runs share is bad input. This also fills the caches that the workers would race to fill."""
    problems = Problems()
    study = None
    for case in cases:
        if case.tables is None:
            problems.add(case.error)
            continue
        with problems.collect(f"{file or 'scenario'}: "):
            study = prepare(read_scenario(case.tables))
            break
    if study is None and not resumed:
        problems.raise_any()
    if study is not None and study.scenario.has_hardware and parallel:
        raise InputError("The scenario drives hardware, which runs cannot share. Ask for --workers 1.")


def _collect(
    folder: Path, title: str, cases: Sequence[Case], due: int, outcomes: Iterable[tuple[Case, str]], progress: bool
) -> pd.DataFrame:
    """Keeps the index and the table up to date as runs end, and leaves them and the page behind however it stops."""

    def save() -> pd.DataFrame:
        index = {"scenario": title, "runs": [{"name": c.name, "values": c.values, "error": c.error} for c in cases]}
        now = next((case.now for case in cases if case.now), None)
        write_index(folder, SWEEP, index | ({"now": now} if now else {}))
        return write_table(folder, index)

    save()
    next_save = 0.0
    try:
        with progress_bar("sweep", len(cases), progress) as show:
            for ended, (case, error) in enumerate(outcomes, 1):
                case.error = error
                if show:
                    show(len(cases) - due + ended)
                if (began := time.monotonic()) >= next_save:
                    save()
                    # However long the table is, saving it takes at most a twentieth of the time.
                    next_save = began + 20 * (time.monotonic() - began)
    finally:
        table = save()
        write_report(folder)
    return table
