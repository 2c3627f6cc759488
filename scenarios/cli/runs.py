"""The commands that run scenarios."""

from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import InputError
from scenarios.cli.interrupts import explaining_interrupts
from scenarios.cli.options import Changes, Json, Out, Overwrite, Resume, ScenarioArgument
from scenarios.cli.output import free_name, print_json, print_runs


def _folder(out: Path | None, resume: bool, stem: str) -> Path:
    if resume and out is None:
        raise InputError("--resume: name the interrupted run's folder with --out.")
    return out or free_name(stem)


def demo(out: Out = None, overwrite: Overwrite = False, resume: Resume = False, json: Json = False) -> None:
    """Run the bundled study, uncontrolled against coordinated."""
    from scenarios import comparison

    folder = _folder(out, resume, "gridloop-demo")
    with explaining_interrupts(folder):
        runs = comparison.demo(folder, overwrite=overwrite, resume=resume, progress=not json)
    print_json({name: results.summary for name, results in runs.items()}) if json else print_runs(runs, folder)


def run(
    scenario: ScenarioArgument,
    out: Out = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    json: Json = False,
) -> None:
    """Run one scenario."""
    from scenarios import running
    from scenarios.scenario import parse_changes

    folder = _folder(out, resume, f"{Path(scenario).stem}-results")
    changed = parse_changes(changes or ())
    with explaining_interrupts(folder):
        results = running.run(scenario, folder, changes=changed, overwrite=overwrite, resume=resume, progress=not json)
    print_json(results.summary) if json else print_runs({results.summary["method"]: results}, folder)


def compare(
    scenario: ScenarioArgument,
    methods: Annotated[str, typer.Option("--methods", metavar="A,B", help="The methods, with commas between.")],
    out: Out = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    json: Json = False,
) -> None:
    """Run one scenario with each of several methods."""
    from scenarios import comparison
    from scenarios.scenario import parse_changes

    folder = _folder(out, resume, f"{Path(scenario).stem}-comparison")
    names = [name.strip() for name in methods.split(",") if name.strip()]
    changed = parse_changes(changes or ())
    with explaining_interrupts(folder):
        runs = comparison.compare(
            scenario, names, folder, changes=changed, overwrite=overwrite, resume=resume, progress=not json
        )
    print_json({name: results.summary for name, results in runs.items()}) if json else print_runs(runs, folder)
