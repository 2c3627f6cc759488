"""The command that runs groups of agents apart from the controller."""

from typing import Annotated

import typer

from grid_models.errors import InputError, suggest
from scenarios.cli.options import Changes, ScenarioArgument


def agent(
    scenario: ScenarioArgument,
    groups: Annotated[
        list[str] | None, typer.Option("--group", metavar="NAME", help="The group to serve. May be repeated.")
    ] = None,
    changes: Changes = None,
) -> None:
    """Be a group of a scenario's agents behind its MQTT broker, for one run after another, until Ctrl-C."""
    from controllers.communication.transport.groups import Grouping
    from controllers.communication.transport.settings import require_mqtt
    from controllers.mpc.groups.hosted import HostedGroup
    from grid_models.grids.sources import load_as_asked
    from scenarios.scenario import parse_changes, read_scenario

    study = read_scenario(scenario, parse_changes(changes or ()))
    table = study.communication
    if table.transport != "mqtt":
        raise InputError(
            f'communication.transport: it is "{table.transport}", which needs no command. Set it to "mqtt".'
        )
    require_mqtt()
    from controllers.communication.transport.mqtt import serve_broker

    known = Grouping(table.groups, load_as_asked(study.grid, study.seed).network()).names()
    served = list(dict.fromkeys(groups or ()))
    if not served:
        raise InputError(f"--group: it is missing. The groups are {', '.join(known)}.")
    for name in served:
        if name not in known:
            raise InputError(f"--group: the scenario has no group '{name}'. {suggest(name, known)}")
    ready = f"Serving {', '.join(served)} at {table.broker}. Stop with Ctrl-C."
    server = serve_broker(table, served, HostedGroup, lambda: typer.echo(ready))
    typer.echo(f"Answered {server.answered} calls, and dropped {server.dropped} messages.")
