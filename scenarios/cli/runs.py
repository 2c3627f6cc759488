"""The commands that run scenarios."""

from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import InputError
from scenarios.cli.options import Changes, Json, Out, Overwrite, ScenarioArgument
from scenarios.cli.output import free_name, print_json, print_runs


def demo(out: Out = None, overwrite: Overwrite = False, json: Json = False) -> None:
    """Run the bundled study, uncontrolled against coordinated."""
    from scenarios import comparison

    folder = out or free_name("gridloop-demo")
    runs = comparison.demo(folder, overwrite=overwrite, progress=not json)
    print_json({name: results.summary for name, results in runs.items()}) if json else print_runs(runs, folder)


def run(
    scenario: ScenarioArgument,
    out: Out = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the interrupted run in --out.")] = False,
    json: Json = False,
) -> None:
    """Run one scenario."""
    from scenarios import running
    from scenarios.scenario import parse_changes

    if resume and out is None:
        raise InputError("--resume: name the interrupted run's folder with --out.")
    folder = out or free_name(f"{Path(scenario).stem}-results")
    results = running.run(
        scenario, folder, changes=parse_changes(changes or ()), overwrite=overwrite, resume=resume, progress=not json
    )
    print_json(results.summary) if json else print_runs({results.summary["method"]: results}, folder)


def compare(
    scenario: ScenarioArgument,
    methods: Annotated[str, typer.Option("--methods", metavar="A,B", help="The methods, with commas between.")],
    out: Out = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Run one scenario with each of several methods."""
    from scenarios import comparison
    from scenarios.scenario import parse_changes

    folder = out or free_name(f"{Path(scenario).stem}-comparison")
    names = [name.strip() for name in methods.split(",") if name.strip()]
    changed = parse_changes(changes or ())
    runs = comparison.compare(scenario, names, folder, changes=changed, overwrite=overwrite, progress=not json)
    print_json({name: results.summary for name, results in runs.items()}) if json else print_runs(runs, folder)
