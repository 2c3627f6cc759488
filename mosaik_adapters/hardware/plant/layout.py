"""How an outside plant and a study's devices fit together, checked before anything is opened."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.devices.devices import Devices
from grid_models.errors import Problems
from grid_models.grids import Grid
from grid_models.labels import Labels
from grid_models.phases import NAMES
from mosaik_adapters.hardware.plant.settings import POWERS, PlantTable
from mosaik_adapters.hardware.plant.signals import (
    PlantSignal,
    check_distinct,
    is_bus_power,
    limited_terminals,
    phases_at,
    place_signals,
)
from mosaik_adapters.hardware.settings import Linked, OcppTable, PlantDevice, SunspecTable

_ONE_PHASE = (1, 2, 4)


@dataclass(frozen=True)
class PlantLayout:
    table: PlantTable | None
    """None if the plant is known only by the voltages of linked devices."""
    measurements: list[PlantSignal]
    set_points: list[PlantSignal]
    voltages: dict[int, list[PlantSignal]]
    """What linked devices measure at their terminals, by the number of the fleet."""
    carried: list[int]
    """The fleets whose power the set-points of buses carry."""
    routes: sparse.csr_array
    """`(set_points, terminals)`: the part of the devices' power at a terminal that each set-point carries."""

    @property
    def readings(self) -> list[PlantSignal]:
        """All that is measured, with the devices' voltages last."""
        return [*self.measurements, *(signal for signals in self.voltages.values() for signal in signals)]

    def carries(self, quantity: str) -> Bools:
        """`(terminals,)`: where the devices' `p_kw` or `q_kvar` reaches the plant."""
        return self.routes.T @ np.array([signal.quantity == quantity for signal in self.set_points], float) > 0.99

    def bus_set_points(self, device_kva: Complexes) -> Floats:
        """`(set_points,)` for the power of devices at each terminal. Those that are not of a bus get 0."""
        power_kva = self.routes @ device_kva
        return np.where([signal.quantity == "q_kvar" for signal in self.set_points], power_kva.imag, power_kva.real)


def terminals_of(fleet: Devices, labels: Labels) -> Ints:
    return labels.positions(fleet.bus) if fleet.phases is None else labels.terminals(fleet.bus, fleet.phases)


def lay_out(
    table: PlantTable | None, grid: Grid, fleets: Sequence[Devices], linked: Linked, dry_run: bool, notes: list[str]
) -> PlantLayout:
    """Raises one `InputError` with every fault. What is assumed is appended to `notes`."""
    problems = Problems()
    labels = Labels.of(grid.network())
    measurements, set_points = ([], []) if table is None else place_signals(table, grid)
    voltages = {
        number: _terminal_voltages(fleets[number], grid, labels)
        for number, link in linked.items()
        if isinstance(link, SunspecTable) and link.voltage
    }
    carried = []
    wired = list[str]()
    for number, fleet in enumerate(fleets):
        link = linked.get(number)
        real = isinstance(link, OcppTable) or (isinstance(link, SunspecTable) and link.connect is not None)
        if isinstance(link, PlantDevice):
            _check_device(fleet, measurements, set_points, problems)
        elif real and not (table is not None and table.forward):
            wired += fleet.names
        elif fleet.kind != "connection":
            carried.append(number)
    if wired and table is not None:
        notes.append(
            f"Taken to be wired into the plant: {', '.join(wired[:10])}. If the plant must be sent their power "
            "instead, set plant.forward = true."
        )
    layout = PlantLayout(table, measurements, set_points, voltages, carried, _routes(set_points, grid))
    check_distinct(layout.readings, problems)
    _check_phases_of_powers(measurements, grid, problems)
    if not dry_run:
        _check_carried(
            layout, {number: terminals_of(fleets[number], labels) for number in carried}, fleets, grid, problems
        )
    problems.raise_any()
    return layout


def _terminal_voltages(device: Devices, grid: Grid, labels: Labels) -> list[PlantSignal]:
    key = f"the voltage of {device.names[0]}"
    return [
        PlantSignal(key, "vm_pu", terminal, int(device.bus[0]), phases_at(grid, terminal), device=device.names[0])
        for terminal in limited_terminals(grid, int(terminals_of(device, labels)[0])).tolist()
    ]


def _check_device(
    device: Devices, measurements: Sequence[PlantSignal], set_points: Sequence[PlantSignal], problems: Problems
) -> None:
    name = device.names[0]
    needed = POWERS if device.kind == "pv" else POWERS[:1]
    for side, signals in (("measurement", measurements), ("set_point", set_points)):
        own = [signal for signal in signals if signal.device == name]
        if missing := [quantity for quantity in needed if quantity not in {signal.quantity for signal in own}]:
            problems.add(
                f"plant.{side}: '{name}' is a device of the plant, and lacks {' and '.join(missing)}. Add it, or "
                "simulate the device here and give its bus a set-point."
            )
        for signal in own:
            if signal.quantity == "soc" and device.kind != "battery":
                problems.add(f"{signal.key}: '{name}' is no battery, so it has no soc. Remove it.")


def _routes(set_points: Sequence[PlantSignal], grid: Grid) -> sparse.csr_array:
    """Power on all three phases goes out in equal shares, unless it has a set-point of its own."""
    network = grid.network()
    routes = sparse.lil_array((len(set_points), len(network.buses)))
    row_of = {(signal.quantity, signal.position): row for row, signal in enumerate(set_points) if is_bus_power(signal)}
    for (quantity, terminal), row in row_of.items():
        routes[row, terminal] = 1.0
        if (terminals := network.terminals) is not None and terminals.phases[terminal] in _ONE_PHASE:
            lookup = terminals.lookup[terminals.bus[terminal]].tolist()
            whole = lookup[NAMES.index("abc")]
            if whole >= 0 and (quantity, whole) not in row_of:
                routes[row, whole] = all((quantity, lookup[code]) in row_of for code in _ONE_PHASE) / 3
    return routes.tocsr()


def _check_phases_of_powers(measurements: Sequence[PlantSignal], grid: Grid, problems: Problems) -> None:
    """The model's loads need not lie phase by phase, so only a whole bus can be read."""
    by_bus = defaultdict[tuple[str, int | None], list[PlantSignal]](list)
    for signal in filter(is_bus_power, measurements):
        by_bus[signal.quantity, signal.bus].append(signal)
    labels = Labels.of(grid.network())
    for (quantity, bus), signals in by_bus.items():
        given = sorted(signal.phases for signal in signals)
        if given not in ([""], phases := sorted(phases_at(grid, int(labels.positions([bus])[0])))):
            problems.add(
                f"{signals[0].key}: measure {quantity} at bus {bus} either on each of {', '.join(phases)}, "
                "or as their sum."
            )


def _check_carried(
    layout: PlantLayout, at: Mapping[int, Ints], fleets: Sequence[Devices], grid: Grid, problems: Problems
) -> None:
    """A device whose power does not reach the plant would make its readings, and so the verdict, meaningless."""
    network = grid.network()
    for quantity in POWERS:
        carried = layout.carries(quantity)
        left = {
            terminal: fleets[number].names[device]
            for number, terminals in at.items()
            if quantity == "p_kw" or fleets[number].kind == "pv"
            for device, terminal in enumerate(terminals.tolist())
            if not carried[terminal]
        }
        by_phases = defaultdict[str, list[int]](list)
        for terminal in left:
            by_phases[phases_at(grid, terminal)].append(terminal)
        for phases, terminals in by_phases.items():
            buses = sorted(network.buses[terminals].tolist())
            keys = f'quantity = "{quantity}", bus = {buses}' + f', phases = "{phases}"' * bool(phases)
            problems.add(
                f"plant.set_point: the plant is outside, and nothing sends it the power of devices such as "
                f"{left[terminals[0]]}. Add a [[plant.set_point]] with {keys}, or remove them."
            )
