"""One run, from a scenario to a results folder."""

import logging
import tempfile
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from grid_models.errors import InputError, RunError
from grid_models.tables.time import one_now
from mosaik_adapters.hardware.bench import Bench, open_bench
from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.recording.folder import check_folder, claim_folder, read_summary
from mosaik_adapters.recording.lock import in_use, locked, require_free
from scenarios.archive import archive, fingerprint
from scenarios.progress import watching
from scenarios.report import write_report
from scenarios.results import Results
from scenarios.resuming.checkpoints import Checkpoints, announce_no_checkpoints, why_no_checkpoints
from scenarios.scenario import Scenario, Source, locate, read_scenario
from scenarios.study import Study, prepare
from scenarios.world import simulate

log = logging.getLogger("gridloop")


def run(
    scenario: Source,
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Results:
    """Run a scenario, and return its results.

    Raises `InputError` for bad input, before anything is written, and `RunError` for a run that could not be finished.

    Args:
        scenario: A scenario file, a bundled example's name, a results folder, or a dict of the file's tables.
            In a dict and in `changes`, `grid.source` may be a pandapower net.
        out: The folder for the results. By default a temporary one that lasts as long as the returned object.
        changes: Values by dotted key, in that key's unit, as in `{"control.method": "central"}`.
        overwrite: Whether to replace results that `out` already holds.
        resume: Whether to go on with an interrupted run of the same inputs in `out`.
        progress: Whether to show a progress bar.
    """
    if resume and (out is None or overwrite):
        raise InputError(
            "Resuming needs the interrupted run's folder, and no overwriting. Give --out, and no --overwrite."
        )
    if out is None:
        scratch = tempfile.TemporaryDirectory(prefix="gridloop-")
        return run_afresh(scenario, Path(scratch.name), changes, progress).owning(scratch)
    folder = Path(out).expanduser()
    with one_now((read_summary(folder) or {}).get("start") if resume else None):
        study = checked_study(scenario, changes, folder, overwrite or resume)
    if resume:
        return go_on(study, folder, progress, logging.WARNING)
    return execute(study, folder, overwrite, progress, level=logging.WARNING)


def go_on(study: Study, folder: Path, progress: bool, level: int = logging.INFO) -> Results:
    """Finish the run of `study` in `folder`, from wherever it got to."""
    earlier = resumable(study, folder)
    if earlier is not None and earlier["complete"]:
        return Results(folder)
    if earlier is not None and (why_no_checkpoints(study) or not Checkpoints.found(folder)):
        log.warning("%s has no checkpoint that this run can use, so the run starts again.", folder)
        earlier = None
    return execute(study, folder, True, progress, earlier, level)


def run_afresh(
    scenario: Source,
    folder: Path,
    changes: Mapping[str, Any] | None = None,
    progress: bool = False,
    facts: Mapping[str, Any] | None = None,
) -> Results:
    """Replace any results in `folder` by a run that nobody will resume, as in a sweep or a temporary folder."""
    return execute(checked_study(scenario, changes, folder, True), folder, True, progress, facts=facts)


def resumable(study: Study, folder: Path) -> dict[str, Any] | None:
    """The summary of the run in `folder`, if it got anywhere."""
    summary = read_summary(folder)
    if summary is None or not ("fingerprint" in summary or summary.get("steps")):
        return None
    if summary.get("fingerprint") != fingerprint(study.scenario):
        raise InputError(
            f"{folder}: its run had other settings, input files or another Gridloop. Repeat that run's command with "
            "--resume, or start again with --overwrite."
        )
    if study.scenario.pace() is not None and not summary["complete"]:
        raise InputError(f"{folder}: a run on the wall clock cannot be resumed. Choose another folder.")
    return summary


def checked_study(source: Source, changes: Mapping[str, Any] | None, folder: Path, overwrite: bool) -> Study:
    """The study, once its inputs and its folder are known to be usable. Nothing is written."""
    scenario = read_scenario(source, changes)
    file = locate(source)
    require_free(folder)
    check_folder(folder, overwrite, _inputs(scenario, file))
    try:
        return prepare(scenario)
    except InputError as error:
        raise InputError(*(f"{file or 'scenario'}: {problem}" for problem in error.problems)) from None


def _inputs(scenario: Scenario, file: Path | None) -> list[Path]:
    return [*scenario.files(), *scenario.grid_files(), *([file] if file else [])]


def execute(
    study: Study,
    folder: Path,
    overwrite: bool,
    progress: bool,
    earlier: dict[str, Any] | None = None,
    level: int = logging.INFO,
    facts: Mapping[str, Any] | None = None,
) -> Results:
    """`earlier` is the summary of an interrupted run in `folder`, which then goes on from its checkpoint.

    A run that can write no checkpoint logs that at `level`. It is worth a warning only where the user could resume.
    `facts` are added to the summary.
    """
    # Hardware that is not there must not cost the results that the folder holds.
    with _bench(study) as bench, locked(folder):
        if earlier is None:
            claim_folder(folder, overwrite)
        elif read_summary(folder) != earlier:
            raise in_use(folder)
        try:
            if earlier is None:
                archive(study, folder)
            if (reason := why_no_checkpoints(study)) is not None:
                announce_no_checkpoints(reason, level)
            with watching(study, progress) as (on_step, watchers):
                recording = study.recording(folder, {**_facts(study), **(facts or {})}, on_step)
                checkpoints = Checkpoints(study, recording, level) if reason is None else None
                if checkpoints is not None and earlier is not None:
                    checkpoints.restore(earlier)
                simulate(study, recording, watchers, bench, checkpoints)
        except InputError:
            raise
        except Exception as error:
            cause = error if isinstance(error, RunError) else f"The run failed ({type(error).__name__}: {error})."
            raise RunError(f"{cause} The finished steps are in {folder}.") from error
        finally:
            _report(folder)
        results = Results(folder)
    steps = study.plant.timeline.steps
    if not results.summary["complete"]:
        raise RunError(f"The run stopped after {results.summary['steps']} of {steps} steps, which are in {folder}.")
    return results


def _bench(study: Study) -> AbstractContextManager[Bench | None]:
    scenario = study.scenario
    if not scenario.has_hardware or scenario.realtime.speed is None:
        return nullcontext()
    terms = LinkSettings(scenario.hardware, scenario.time.step / scenario.realtime.speed)
    return open_bench(study.devices, study.linked, study.plant, terms, study.outside)


def _facts(study: Study) -> dict[str, Any]:
    """What the summary says of the scenario."""
    scenario = study.scenario
    facts = {key: getattr(scenario.control, key) for key in ("method", "objective", "forecast")}
    facts |= {"grid": Path(study.plant.grid.name).name, "seed": scenario.seed, "notes": study.notes}
    facts["balanced_equivalent"] = study.plant.grid.is_balanced_equivalent
    facts["fingerprint"] = fingerprint(scenario)
    if (control_step_s := study.controller.horizon.model.step_s) > scenario.time.step:
        facts["control_step_s"] = control_step_s
    if study.controller.loop is not study.controller.horizon:
        facts["correct_every_s"] = scenario.control.correct_every
    if pace := scenario.pace():
        facts |= {"speed": pace.speed, "period_s": pace.period_s, "deadline_s": pace.deadline_s}
    if scenario.has_hardware:
        facts["dry_run"] = scenario.hardware.dry_run
        if scenario.hardware.dry_run:
            facts["notes"] = [*study.notes, "This was a dry run: the hardware was read, and sent no set-points."]
    return facts


def _report(folder: Path) -> None:
    """A fault of the page must neither fail a finished run nor hide why a run failed."""
    try:
        write_report(folder)
    except Exception as error:
        log.warning("%s: no report was written (%s: %s).", folder, type(error).__name__, error)
