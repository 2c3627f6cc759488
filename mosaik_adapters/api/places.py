"""From the labels and names by which users address a grid to positions in its arrays."""

from dataclasses import dataclass
from typing import Any

from grid_models.errors import InputError, suggest
from grid_models.grids import Grid
from grid_models.labels import Labels
from grid_models.phases import phase_codes
from mosaik_adapters.api.states import DeviceState
from mosaik_adapters.api.values import is_number, plain

BRANCHES = ("line", "trafo", "trafo3w")


@dataclass(frozen=True)
class Place:
    bus: int
    phases: str
    """Empty for the whole bus."""
    position: int
    """In the network's arrays."""


class Places:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        network = grid.network()
        self._labels = Labels.of(network)
        self._buses = {label: position for position, label in enumerate(grid.net.bus.index.tolist())}
        branches = zip(network.branch_kind.tolist(), network.branch_index.tolist(), strict=True)
        self._branches = {branch: position for position, branch in enumerate(branches)}

    def of_device(self, state: DeviceState) -> Place:
        key = "bus" if state.bus_name is None else "bus_name"
        try:
            place = self.of_bus(getattr(state, key))
            key = "phases"
            return self.of_bus((place.bus, state.phases)) if state.phases else place
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def of_bus(self, key: Any) -> Place:
        """`key` is a label or a name, or a pair of that and phases. A balanced grid has only whole buses."""
        bus, phases = key if isinstance(key, tuple | list) and len(key) == 2 else (key, "")
        bus = self.grid.bus_named(bus) if isinstance(bus, str) else plain(bus)
        if not is_number(bus) or bus not in self._buses:
            raise InputError(f"the grid has no bus {bus!r}. Use a label of net.bus.")
        if not phases:
            return Place(int(bus), "", self._buses[bus])
        phases = str(phases).strip().lower()
        phase_codes([phases])
        position = int(self._labels.positions([bus], [phases])[0])
        return Place(int(bus), phases if self.grid.unbalanced else "", position)

    def of_reading(self, key: Any, is_power: bool) -> Place:
        """`of_bus`, for a reading or a load, which must be of the kind that the grid's model has."""
        place = self.of_bus(key)
        if isinstance(key, tuple | list) and key[1] and not self.grid.unbalanced:
            raise InputError(f"the controller's grid is balanced. Give the value for the whole of bus {place.bus}.")
        if is_power and self.grid.unbalanced and not place.phases:
            raise InputError(f'the grid is unbalanced. Give the power by phase, as ({place.bus}, "a").')
        return place

    def of_branch(self, element: Any, label: Any) -> int:
        if element not in BRANCHES:
            raise InputError(f"{element!r} is no table of branches. {suggest(element, BRANCHES)}")
        if (element, label := plain(label)) not in self._branches:
            raise InputError(f"the grid has no {element} {label!r}. Use a label of net.{element}.")
        return self._branches[element, label]
