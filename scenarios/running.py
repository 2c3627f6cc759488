"""One run, from a scenario to a results folder."""

import logging
import tempfile
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from grid_models.errors import InputError, RunError
from mosaik_adapters.hardware.bench import Bench, open_bench
from mosaik_adapters.hardware.bridge import Terms
from mosaik_adapters.recording.folder import check_folder, claim_folder
from scenarios.archive import archive
from scenarios.progress import watching
from scenarios.report import write_report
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
    # Hardware that is not there must not cost the results that the folder holds.
    with _bench(study) as bench:
        claim_folder(folder, overwrite)
        try:
            archive(study, folder)
            with watching(study, progress) as (on_step, watchers):
                simulate(study, study.recording(folder, _facts(study), on_step), watchers, bench)
        except InputError:
            raise
        except Exception as error:
            cause = error if isinstance(error, RunError) else f"The run failed ({type(error).__name__}: {error})."
            raise RunError(f"{cause} The finished steps are in {folder}.") from error
        finally:
            _report(folder)
    results, steps = Results(folder), study.plant.timeline.steps
    if not results.summary["complete"]:
        raise RunError(f"The run stopped after {results.summary['steps']} of {steps} steps, which are in {folder}.")
    return results


def _bench(study: Study) -> AbstractContextManager[Bench | None]:
    scenario = study.scenario
    if not study.linked or scenario.realtime.speed is None:
        return nullcontext()
    terms = Terms(scenario.hardware, scenario.time.step / scenario.realtime.speed)
    return open_bench(study.fleets, study.linked, study.plant, terms)


def _facts(study: Study) -> dict[str, Any]:
    """What the summary says of the scenario."""
    scenario = study.scenario
    facts = {key: getattr(scenario.control, key) for key in ("method", "objective", "forecast")}
    facts |= {"grid": Path(study.plant.grid.name).name, "seed": scenario.seed, "notes": study.notes}
    if pace := scenario.pace():
        facts |= {"speed": pace.speed, "period_s": pace.period_s, "deadline_s": pace.deadline_s}
    if study.linked:
        facts["dry_run"] = scenario.hardware.dry_run
        if scenario.hardware.dry_run:
            facts["notes"] = [*study.notes, "This was a dry run: the hardware was read, and sent no set-points."]
    return facts


def _report(folder: Path) -> None:
    """A fault of the page must neither fail a finished run nor hide why a run failed."""
    try:
        write_report(folder)
    except Exception as error:
        logging.getLogger("gridloop").warning(
            "%s: no report was written (%s: %s).", folder, type(error).__name__, error
        )
