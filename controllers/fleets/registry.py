"""The fleets, by the `agent` that a device simulator names in its state. Each sub-package lists its own."""

from functools import cache
from pkgutil import resolve_name

from controllers.fleets.fleet import Fleet
from grid_models.errors import InputError, suggest
from grid_models.registries import collect_entries

FLEETS: dict[str, str] = collect_entries("controllers.fleets", "FLEETS")


@cache
def fleet_class(agent: str) -> type[Fleet]:
    if agent not in FLEETS:
        raise InputError(f"A state names the agent '{agent}', which the controller lacks. {suggest(agent, FLEETS)}")
    return resolve_name(FLEETS[agent])
