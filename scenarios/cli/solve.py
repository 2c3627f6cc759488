"""The command that solves one open-loop mixed-integer problem."""

import math
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from controllers.methods.milp_registry import MILP_METHODS
from grid_models.errors import InputError, RunError
from scenarios.cli.options import Json
from scenarios.cli.output import print_json


def solve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A problem file, in TOML or JSON.")],
    method: Annotated[
        str, typer.Option("--method", metavar="M", help=f"One of: {', '.join(MILP_METHODS)}.")
    ] = "central",
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop then, with the best answer so far.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="An option of the method, as in gap_percent=1 or loss=0.05."),
    ] = None,
    json: Json = False,
) -> None:
    """Solve mixed-integer blocks tied by linear rows, and check the answer."""
    from controllers.methods.milp_files import read_any
    from controllers.methods.milp_method import checked_run, configured

    options = dict(map(_option, changes or []))
    chosen = configured(method, options if time_limit is None else {**options, "time_limit_s": time_limit})
    problem = read_any(file, {"commitment": _commitment})
    try:
        result = checked_run(problem, chosen)
    except InputError as error:
        raise InputError(*(f"{file}: {fault}" for fault in error.problems)) from None
    keys = ("status", "objective", "bound", "gap_percent", "rounds", "messages", "seconds")
    figures = _plain({"method": method, **{key: getattr(result, key) for key in keys}})
    if json:
        more = {"notes": result.notes, "details": result.details, "history": [p._asdict() for p in result.history]}
        print_json({**figures, **problem.describe(result.solution), **_plain(more)})
    else:
        for key, value in figures.items():
            typer.echo(f"{key:<12} {'-' if value is None else f'{value:.10g}' if isinstance(value, float) else value}")
        for note in result.notes:
            typer.echo(f"Note: {note}")
    if result.status == "infeasible":
        raise InputError(f"{file}: no solution meets all its conditions. Loosen the limits.")
    if result.solution is None:
        raise RunError(f"{file}: {method} found no feasible solution. Allow it more time, or try another method.")
    if not json:
        typer.echo("The solution is feasible. --json prints its values.")


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write it as KEY=VALUE, as in gap_percent=1.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def _plain(value: Any) -> Any:
    """With null for the infinite numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _commitment(document: dict[str, Any], path: Path) -> Any:
    from scenarios.commitment import read_commitment

    return read_commitment(document, path)
