"""A hosting study, from its settings to its table and page."""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from grid_models.errors import InputError, Problems
from grid_models.tables.time import one_now
from mosaik_adapters.recording.lock import locked, require_free
from scenarios.archive import digest, fingerprint
from scenarios.capacity.axis import find_axis
from scenarios.capacity.findings import RUNS_TABLE, TABLE, Findings
from scenarios.capacity.trials import MAX_CURTAILED_PERCENT
from scenarios.exports.sheets import write_frame
from scenarios.progress import progress_bar
from scenarios.report import write_report
from scenarios.report.folders import HOSTING, RUNS, check_place, read_index
from scenarios.scenario import Scenario, Source, locate, read_scenario
from scenarios.sweeps.cases import Case, listed_values, make_cases
from scenarios.sweeps.dispatch import Runner, check_workers, open_runner
from scenarios.sweeps.sweeping import check_cases, check_removable, remove_run
from scenarios.sweeps.table import finished

MOST_CONFIRMED = 1000


@one_now()
def hosting(
    scenario: Source,
    vary: str,
    out: str | Path | None = None,
    *,
    methods: Sequence[str] | None = None,
    seeds: Iterable[int] | None = None,
    between: Sequence[float] | None = None,
    resolution: float | None = None,
    max_curtailed_percent: float | None = None,
    confirm: int = 0,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Search for the largest value of a key that breaks no limit and leaves no need unserved, with every seed.

    Returns the table `out/hosting.csv`, with a row per method. Its `capacity` is missing where no value holds. A run
    that fails gives its method the `status` "failed". `InputError` is raised if a method cannot start.

    Args:
        scenario: A scenario file, a bundled example's name, a results folder, or a dict of the file's tables.
        vary: The dotted key of a size, such as "ev.count" or "pv.peak_kw".
        out: The folder for the runs, the table and the page. Finished runs that it already holds are used. By default
            only the returned table is kept.
        methods: Values of `control.method`. By default the scenario's own.
        seeds: The random seeds. By default the scenario's own.
        between: The lowest and the highest value to try, in the key's unit. By default from 0 to 1,000 times the
            scenario's own value.
        resolution: The distance between two values that are tried, in the key's unit. By default 1 for whole numbers,
            and else 1 % of the value.
        max_curtailed_percent: The share of the energy from PV and wind that may be curtailed, in percent. By default 3
            if their size is varied, and else any.
        confirm: How many of the values just below the capacity must hold too.
        changes: Values by dotted key that hold for all runs.
        workers: The number of processes. 1 stays in this process. By default one per core, if Dask is installed.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        overwrite: Whether to replace the runs that `out` already holds.
        progress: Whether to show a progress bar.
    """
    check_workers(workers, scheduler)
    changes = dict(changes or {})
    axis = find_axis(scenario, vary, changes, between, resolution)
    for key, given in (("control.method", methods), ("seed", seeds)):
        if given is not None and key in changes:
            raise InputError(f"{key}: it is both set and listed. Leave out one of the two.")
    with one_now(None if overwrite else _earlier_now(out)) as now:
        own = read_scenario(scenario, {**changes, vary: axis.start})
        mark = _study_mark(scenario, vary, changes, own)
    methods = [own.control.method] if methods is None else [methods] if isinstance(methods, str) else methods
    if max_curtailed_percent is None and vary.partition(".")[0].partition("[")[0] in ("pv", "wind"):
        max_curtailed_percent = MAX_CURTAILED_PERCENT
    file = locate(scenario)
    found = Findings(
        scenario=file.stem if file else "a scenario",
        fingerprint=mark,
        now=now,
        axis=axis,
        methods=_distinct("methods", methods, str),
        seeds=_distinct("seeds", [own.seed] if seeds is None else seeds, int),
        max_curtailed_percent=_checked_percent(max_curtailed_percent),
        confirm=_checked_count(confirm),
    )
    changes = {key: value for key, value in changes.items() if key not in ("control.method", "seed")}

    def case_of(method: str, seed: int, value: float) -> Case:
        with one_now(found.now):
            return make_cases(scenario, {vary: [value], "control.method": [method], "seed": [seed]}, changes)[0]

    with ExitStack() as stack:
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory(prefix="gridloop-"))
        folder = Path(out).expanduser().absolute()
        require_free(folder)
        _earlier_runs(folder, found, overwrite, file)
        problems = Problems()
        for method in found.methods:
            with problems.collect():
                cases = [case_of(method, seed, axis.start) for seed in found.seeds]
                if errors := [case.error for case in cases if case.error]:
                    raise InputError(errors[0])
                check_cases(cases[:1], file, resumed=False, parallel=workers != 1)
        problems.raise_any()
        stack.enter_context(locked(folder))
        found.folders = _earlier_runs(folder, found, overwrite, file)
        while overwrite and found.folders:
            remove_run(folder / RUNS / found.folders.pop())
        # Each method and seed has one run at a time. Workers start only when the first run is due.
        runner = cache(partial(open_runner, stack, workers, scheduler, len(found.methods) * len(found.seeds)))
        try:
            _search(found, folder, case_of, runner, progress)
        finally:
            found.write(folder)
            write_frame(found.table(), folder / TABLE)
            write_frame(found.runs_table(), folder / RUNS_TABLE)
            write_report(folder)
    return found.table()


def _earlier_now(out: str | Path | None) -> str | None:
    folder = Path(out or "").expanduser()
    return read_index(folder, HOSTING).get("now") if out is not None and (folder / HOSTING).is_file() else None


def _study_mark(scenario: Source, key: str, changes: Mapping[str, Any], own: Scenario) -> str:
    """The same for all searches over one key of one scenario, whatever their ranges, methods and seeds."""
    with suppress(InputError):
        own = read_scenario(scenario, {**changes, key: 1})
    control = own.control.model_copy(update={"method": ""})
    return digest([key, fingerprint(own.model_copy(update={"seed": 0, "control": control}))])


def _distinct(name: str, values: Iterable[Any], kind: type) -> list[Any]:
    listed = listed_values(name, values)
    if wrong := [value for value in listed if type(value) is not kind]:
        raise InputError(f"{name}: {wrong[0]!r} is not {'a name' if kind is str else 'a whole number'}. Replace it.")
    return list(dict.fromkeys(listed))


def _checked_percent(percent: Any) -> float | None:
    if percent is not None and not (isinstance(percent, Real) and 0 <= float(percent) <= 100):
        raise InputError(f"max_curtailed_percent: it must lie from 0 to 100, and is {percent!r}.")
    return None if percent is None else float(percent)


def _checked_count(confirm: Any) -> int:
    if not (isinstance(confirm, Integral) and 0 <= int(confirm) <= MOST_CONFIRMED):
        raise InputError(f"confirm: it must be a whole number from 0 to {MOST_CONFIRMED:,}, and is {confirm!r}.")
    return int(confirm)


def _earlier_runs(folder: Path, found: Findings, overwrite: bool, file: Path | None) -> list[str]:
    """The names of the runs that the folder holds. Those of another study are refused, unless they are to go."""
    if not check_place(folder, HOSTING, overwrite=True, also=(TABLE, RUNS_TABLE)):
        return []
    index = read_index(folder, HOSTING)
    names = [Path(name).name for name in index.get("folders", ())]
    if overwrite:
        check_removable((folder / RUNS / name for name in names), file)
    elif index.get("fingerprint") != found.fingerprint and any(finished(folder, name) for name in names):
        raise InputError(
            f"{folder}: it holds a search over another key, or with other settings or input files. "
            "Choose another folder, or ask for --overwrite."
        )
    return names


def _search(
    found: Findings,
    folder: Path,
    case_of: Callable[[str, int, float], Case],
    runner: Callable[[], Runner],
    progress: bool,
) -> None:
    with progress_bar("runs", None, progress) as show:
        while due := [(method, *pair) for method in found.methods for pair in found.due(method).items()]:
            cases = [case_of(*run) for run in due]
            new = [case for case in cases if case.tables is not None and not finished(folder, case.name)]
            found.folders = list(dict.fromkeys([*found.folders, *(case.name for case in cases)]))
            found.write(folder)
            for ended, (case, error) in enumerate(runner()(new, folder) if new else (), 1):
                case.error = error
                if show:
                    show(len(found.runs) + ended)
            for case, run in zip(cases, due, strict=True):
                found.add(folder, case.name, *run, case.error)
