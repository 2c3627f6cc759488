"""One run, from a scenario to a results folder."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from grid_models.errors import InputError, RunError
from mosaik_adapters.recording.folder import check_folder, claim_folder
from mosaik_adapters.recording.recording import Recording
from scenarios.archive import archive
from scenarios.progress import watching
from scenarios.results import Results
from scenarios.scenario import Scenario, Source, locate, read_scenario
from scenarios.study import Study, prepare
from scenarios.world import simulate


def run(
    scenario: Source,
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Run a scenario file, a bundled example by name, or a dict of the same tables.

    `changes` sets dotted keys, as in `{"control.method": "central"}`. Without `out`, the results go to a temporary
    folder that lasts as long as the returned object. Raises `InputError` for bad input, before anything is written,
    and `RunError` for a run that could not be finished.
    """
    if out is None:
        scratch = tempfile.TemporaryDirectory(prefix="gridloop-")
        return run(scenario, scratch.name, changes=changes, progress=progress).owning(scratch)
    folder = Path(out).expanduser()
    return execute(checked_study(scenario, changes, folder, overwrite), folder, overwrite, progress)


def checked_study(source: Source, changes: Mapping[str, Any] | None, folder: Path, overwrite: bool) -> Study:
    """The study, once its inputs and its folder are known to be usable. Nothing is written."""
    scenario, file = read_scenario(source, changes), locate(source)
    check_folder(folder, overwrite, _inputs(scenario, file))
    try:
        return prepare(scenario)
    except InputError as error:
        raise InputError(*(f"{file or 'scenario'}: {problem}" for problem in error.problems)) from None


def _inputs(scenario: Scenario, file: Path | None) -> list[Path]:
    return [*scenario.files(), Path(scenario.grid.source), *([file] if file else [])]


def execute(study: Study, folder: Path, overwrite: bool, progress: bool) -> Results:
    scenario, plant = study.scenario, study.plant
    claim_folder(folder, overwrite)
    control = {key: getattr(scenario.control, key) for key in ("method", "objective", "forecast")}
    facts = {**control, "grid": Path(plant.grid.name).name, "seed": scenario.seed, "notes": study.notes}
    if pace := scenario.pace():
        facts |= {"speed": pace.speed, "period_s": pace.period_s, "deadline_s": pace.deadline_s}
    try:
        archive(study, folder)
        with watching(study, progress) as (on_step, watchers):
            band, prices = scenario.grid.band, study.price_per_mwh
            simulate(study, Recording(folder, plant.timeline, plant.network, band, prices, facts, on_step), watchers)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(
            f"The run failed ({type(error).__name__}: {error}). Its finished steps are in {folder}."
        ) from error
    results = Results(folder)
    if not results.summary["complete"]:
        raise RunError(
            f"The run stopped after {results.summary['steps']} of {plant.timeline.steps} steps, which are in {folder}."
        )
    return results
