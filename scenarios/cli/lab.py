"""The commands that stand in for the other end of a link."""

from typing import Annotated

import typer

from grid_models.errors import InputError
from scenarios.cli.options import Changes, ScenarioArgument


def simulator(
    listen: Annotated[str, typer.Option("--listen", metavar="HOST:PORT", help="Where to wait.")] = "127.0.0.1:5555",
) -> None:
    """Be the grid, devices, controller or recorder of runs that connect, until Ctrl-C."""
    from mosaik_adapters.addresses import parse_address
    from scenarios.remote import host

    try:
        address = parse_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}.") from None
    danger = " The link has no authentication: anyone who can reach it can run code here."
    warning = "" if address.is_loopback else danger
    host.listen(address, lambda: typer.echo(f"Waiting for runs at {address}. Stop with Ctrl-C.{warning}"))


def emulate(
    scenario: ScenarioArgument,
    changes: Changes = None,
    quirks: Annotated[
        list[str] | None,
        typer.Option("--quirk", metavar="DEVICE=QUIRK", help="Give a device a habit of real ones. May be repeated."),
    ] = None,
) -> None:
    """Stand in for a scenario's inverters, batteries, chargers and grid, until Ctrl-C."""
    import asyncio
    from contextlib import suppress

    from scenarios import emulation
    from scenarios.scenario import parse_changes, read_scenario
    from scenarios.study import prepare

    study = prepare(read_scenario(scenario, parse_changes(changes or ())))

    def ready(lines: list[str]) -> None:
        typer.echo("\n".join([*lines, "Ready. Stop with Ctrl-C."]))

    with suppress(KeyboardInterrupt):
        asyncio.run(emulation.emulate(study, ready, quirks or ()))
