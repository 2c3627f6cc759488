"""The fleets, by the `agent` that a device simulator names in its state. Each sub-package lists its own."""

from collections.abc import Mapping
from functools import cache
from pkgutil import resolve_name
from typing import Any

from controllers.fleets.fleet import Fleet
from grid_models.errors import InputError, suggest
from grid_models.messages.power import NO_POWER
from grid_models.messages.states.fleet import FleetState
from grid_models.registries import collect_entries

FLEETS: dict[str, str] = collect_entries("controllers.fleets", "FLEETS")


@cache
def fleet_class(agent: str) -> type[Fleet]:
    if agent not in FLEETS:
        raise InputError(f"A state names the agent '{agent}', which the controller lacks. {suggest(agent, FLEETS)}")
    return resolve_name(FLEETS[agent])


def parse_state(plain: Any, sender: str, first: bool = False) -> FleetState:
    """The `state` message of `sender` as the record of its agent, or an `InputError` that lists what is wrong.

    The `first` message of a run may leave out `drawn`, since no interval has passed.
    """
    if not isinstance(plain, Mapping):
        return FleetState.parse(plain, sender)
    if first:
        plain = {"drawn": NO_POWER, **plain}
    agent = plain.get("agent")
    names = plain.get("name")
    no_devices = isinstance(names, list | tuple) and not names
    if no_devices or not isinstance(agent, str):
        return FleetState.parse(plain, sender)
    if agent not in FLEETS:
        raise InputError(
            f"{sender}: its state message names the agent '{agent}', which the controller lacks. "
            f"{suggest(agent, FLEETS)}"
        )
    return fleet_class(agent).state_type.parse(plain, sender)
