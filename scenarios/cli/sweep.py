"""The command that runs a sweep."""

from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import RunError
from scenarios.cli.interrupts import explaining_interrupts
from scenarios.cli.options import Afresh, Changes, Json, Keep, ScenarioArgument, Scheduler, Seeds, Workers, check_resume
from scenarios.cli.output import print_json, print_table

MOST_PRINTED = 60


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="A key and its values, as in communication.loss=0,0.1.")
    ] = None,
    seeds: Seeds = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default SCENARIO-sweep here.")] = None,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Afresh = False,
    resume: Keep = False,
    json: Json = False,
) -> None:
    """Run every combination of some values. The same command resumes an interrupted sweep."""
    from scenarios.report.caveats import caveats
    from scenarios.scenario import parse_changes
    from scenarios.sweeps import sweeping
    from scenarios.sweeps.cases import parse_values, parse_vary
    from scenarios.sweeps.page import run_rows
    from scenarios.sweeps.table import finished

    check_resume(resume, overwrite)
    folder = out or Path(f"{Path(scenario).stem}-sweep")
    with explaining_interrupts(folder):
        table = sweeping.sweep(
            scenario,
            parse_vary(vary or ()),
            folder,
            seeds=None if seeds is None else parse_values(seeds),
            changes=parse_changes(changes or ()),
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=not json,
        )
    if json:
        known = table.notna() & ~table.isin([float("inf"), float("-inf")])
        print_json({"rows": table.astype(object).where(known, None).to_dict("records")})
    else:
        print_table(*run_rows(table.head(MOST_PRINTED), list(table.columns[: table.columns.get_loc("status")])))
        summaries = (finished(folder, name) or {} for name in table["folder"])
        for caveat in dict.fromkeys(text for summary in summaries for text in caveats(summary)):
            typer.echo(f"Caveat: {caveat}")
        typer.echo(f"Table of {len(table):,} run(s): {folder / 'sweep.csv'}\nReport: {folder / 'report.html'}")
    if len(failed := table[table["status"] != "done"]):
        causes = [f"{row.folder}: {row.error}" for row in failed.drop_duplicates("error").head(10).itertuples()]
        raise RunError("\n".join([f"{len(failed):,} of {len(table):,} runs failed. The others are kept.", *causes]))
