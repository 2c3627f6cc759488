"""The mosaik model `Meter`, by which the controller and the recorder read another grid simulator."""

from collections.abc import Iterable, Mapping
from typing import Any

from grid_models.errors import InputError
from mosaik_adapters.api.places import BRANCHES, Places
from mosaik_adapters.grid import BUS_OUTPUTS

LOADING = "loading[%]"
METER = {"public": True, "params": ["bus", *BRANCHES], "attrs": [*BUS_OUTPUTS, LOADING]}


def place_meter(places: Places, params: Mapping[str, Any], sid: str) -> tuple[str, int]:
    """The entity's id, and its position among the buses or the branches."""
    if len(params) != 1:
        raise InputError(f"{sid}: give each Meter one of bus, {', '.join(BRANCHES)}, a label of that table.")
    ((table, label),) = params.items()
    try:
        if table == "bus":
            place = places.of_reading(label, False)
            return f"Meter-{place.bus}{place.phases}", place.position
        return f"Meter-{table}-{label}", places.of_branch(table, label)
    except InputError as error:
        raise InputError(f"{sid}: Meter: {error}") from None


def check_meter(eid: str, attributes: Iterable[str], sid: str) -> None:
    """Refuse a bus's reading at a branch's meter, and the reverse."""
    at_branch = eid.split("-")[1] in BRANCHES
    for attribute in attributes:
        if (attribute == LOADING) != at_branch:
            takes = LOADING if at_branch else ", ".join(BUS_OUTPUTS)
            raise InputError(f"{sid}: {eid} cannot read {attribute}. It takes {takes}.")
