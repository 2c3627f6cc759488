"""From the labels and names by which users address a grid to positions in its arrays."""

from dataclasses import dataclass
from typing import Any

from grid_models.errors import InputError, suggest
from grid_models.grids import Grid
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
        self._buses = {label: position for position, label in enumerate(grid.net.bus.index.tolist())}
        branches = zip(network.branch_kind.tolist(), network.branch_index.tolist(), strict=True)
        self._branches = {branch: position for position, branch in enumerate(branches)}

    def of_device(self, state: DeviceState) -> Place:
        key, bus = ("bus", state.bus) if state.bus_name is None else ("bus_name", state.bus_name)
        try:
            return self.of_bus((bus, state.phases or ""))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def of_bus(self, key: Any) -> Place:
        """`key` is a label or a name, or a pair of that and phases."""
        bus, phases = key if isinstance(key, tuple) and len(key) == 2 else (key, "")
        bus = self._named(bus) if isinstance(bus, str) else plain(bus)
        if not is_number(bus) or bus not in self._buses:
            raise InputError(f"the grid has no bus {bus!r}. Use a label of net.bus.")
        if phases not in ("", "abc"):
            raise InputError(f"the grid is balanced, so bus {bus} has no phase '{phases}'. Leave the phases out.")
        return Place(int(bus), "", self._buses[bus])

    def _named(self, name: str) -> int:
        names = self.grid.net.bus["name"].dropna()
        found = names.index[names.astype(str) == name]
        if len(found) != 1:
            remedy = "Use its label." if len(found) else suggest(name, names)
            raise InputError(f"the grid has {len(found) or 'no'} buses named '{name}'. {remedy}")
        return int(found[0])

    def of_branch(self, element: Any, label: Any) -> int:
        if element not in BRANCHES:
            raise InputError(f"{element!r} is no table of branches. {suggest(element, BRANCHES)}")
        if (element, label := plain(label)) not in self._branches:
            raise InputError(f"the grid has no {element} {label!r}. Use a label of net.{element}.")
        return self._branches[element, label]
