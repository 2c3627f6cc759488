"""The command that searches for a hosting capacity."""

from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.errors import InputError, RunError
from scenarios.cli.interrupts import explaining_interrupts
from scenarios.cli.options import Afresh, Changes, Json, Keep, ScenarioArgument, Scheduler, Seeds, Workers, check_resume
from scenarios.cli.output import print_json, print_table


def hosting(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str], typer.Option(metavar="KEY", help="The size to search over, as in ev.count or pv.peak_kw=0..30.")
    ],
    methods: Annotated[str | None, typer.Option(metavar="A,B", help="By default the scenario's own.")] = None,
    seeds: Seeds = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default SCENARIO-hosting here.")] = None,
    changes: Changes = None,
    resolution: Annotated[
        float | None, typer.Option(metavar="X", help="Between two values. By default 1 for a count, else 1 %.")
    ] = None,
    max_curtailed_percent: Annotated[
        float | None, typer.Option(metavar="X", help="Of the energy from PV and wind. By default 3 if they are varied.")
    ] = None,
    confirm: Annotated[int, typer.Option(metavar="N", help="So many values below the capacity must hold too.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Afresh = False,
    resume: Keep = False,
    json: Json = False,
) -> None:
    """Find the largest fleet or PV size that breaks no limit and leaves no need unserved."""
    from scenarios.capacity import searching
    from scenarios.capacity.axis import parse_axis
    from scenarios.capacity.findings import TABLE, Findings
    from scenarios.capacity.page import answers, capacity_text, study_caveats
    from scenarios.scenario import parse_changes
    from scenarios.sweeps.cases import parse_values

    check_resume(resume, overwrite)
    if len(vary) > 1:
        raise InputError("--vary: the search is over one key. Give the others a value with --set.")
    key, between = parse_axis(vary[0])
    folder = out or Path(f"{Path(scenario).stem}-hosting")
    with explaining_interrupts(folder):
        searching.hosting(
            scenario,
            key,
            folder,
            methods=None if methods is None else [name.strip() for name in methods.split(",") if name.strip()],
            seeds=None if seeds is None else parse_values(seeds),
            between=between,
            resolution=resolution,
            max_curtailed_percent=max_curtailed_percent,
            confirm=confirm,
            changes=parse_changes(changes or ()),
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=not json,
        )
    found = Findings.read(folder.expanduser())
    rows: list[dict[str, Any]] = [found.row(method) | {"seeds": found.by_seed(method)} for method in found.methods]
    if json:
        print_json({"key": key, "rows": rows, "caveats": study_caveats(found)})
    else:
        cells = [[row["method"], capacity_text(found, row), row["limit"], str(row["runs"])] for row in rows]
        print_table(["Method", key, "Limit", "Runs"], cells)
        for row in rows:
            texts = (text for answer in answers(found, row) for text in (answer.detail, *answer.remarks))
            typer.echo(f"{row['method']}: {' '.join(texts)}")
        for caveat in study_caveats(found):
            typer.echo(f"Caveat: {caveat}")
        typer.echo(f"Table: {folder / TABLE}\nReport: {folder / 'report.html'}")
    failed = [(row["method"], one) for row in rows for one in row["seeds"] if one["limit"] == "error"]
    if failed:
        causes = [f"{method}, seed {one['seed']}, at {one['fails_at']}: {one['detail']}" for method, one in failed[:10]]
        raise RunError("\n".join(["Runs failed, so the capacity may be larger than stated.", *causes]))
