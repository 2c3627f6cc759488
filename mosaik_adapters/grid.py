"""The grid as a mosaik simulator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Complexes
from grid_models.controls.controls import Positions
from grid_models.errors import InputError
from grid_models.messages.measurements import GridResults, OrderedPositions
from grid_models.messages.power import FleetPower
from grid_models.plant import Plant
from grid_models.power_flow import Flow
from grid_models.power_flow.phases import PhaseFlow, PhaseNetwork
from grid_models.rolling import Paged
from grid_models.tables.events import EventTable, place_events
from grid_models.tables.grid import LoadTable
from mosaik_adapters.simulator import Inputs, Simulator, child_model, model, open_grid, received

# The names of single elements and their attributes are those of mosaik-pandapower-2.
_BUS_INPUTS_KVA = {"P_load[MW]": 1e3, "Q_load[MVar]": 1e3j, "P_gen[MW]": -1e3, "Q_gen[MVar]": -1e3j}
_PHASE_INPUTS = {
    attribute.replace("[", f"_{phases}["): (phases, to_kva)
    for attribute, to_kva in _BUS_INPUTS_KVA.items()
    for phases in ("a", "b", "c", "ab", "bc", "ca")
}
_PHASE_OUTPUTS = ("Vm_a[pu]", "Vm_b[pu]", "Vm_c[pu]", "unbalance[%]")
BUS_OUTPUTS = {
    "Vm[pu]": ("vm_pu", 1.0),
    "Va[deg]": ("va_degree", 1.0),
    "P[MW]": ("p_kw", 1e-3),
    "Q[MVar]": ("q_kvar", 1e-3),
}


class GridSimulator(Simulator):
    """One AC power flow per interval, with all that its inputs add to the grid's own loads.

    It takes no arguments. docs/simulators.md has the parameters of its models, with their units.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "Grid": model(
                    ["grid", "load", "events", "without", "children"],
                    ["power", "positions"],
                    ["measurements", "cut_off"],
                ),
                "Bus": child_model([*_BUS_INPUTS_KVA, *BUS_OUTPUTS, *_PHASE_INPUTS, *_PHASE_OUTPUTS]),
                **{kind: child_model(["loading[%]"]) for kind in ("Line", "Trafo", "Trafo3w", "Switch")},
            }
        )
        self._position: dict[str, int] = {}

    def create(  # type: ignore[override]
        self,
        num: int,
        model: str,
        grid: Any = None,
        load: Mapping[str, Any] | None = None,
        events: Sequence[Mapping[str, Any]] = (),
        without: Mapping[str, Sequence[int]] | None = None,
        children: bool = True,
        prepared: Plant | None = None,
    ) -> list[Any]:
        """Create the grid. docs/simulators.md lists its attributes, with their units.

        Args:
            num: The number of entities, which must be 1.
            model: "Grid".
            grid: The grid's source, or the keys of `[grid]`.
            load: The keys of `[load]`. By default loads keep their saved power, or play the grid's own profiles.
            events: Tables with the keys of `[[event]]`, whose powers are in kW and kvar.
            without: The grid's own elements that a fleet stands in for, as labels by pandapower table.
            children: Whether each bus, line and transformer is an entity too.
            prepared: For scenario runs alone: the plant, already built.
        """
        self.only_one(num, model, hasattr(self, "plant"))
        if prepared is None:
            opened, table = open_grid(grid, self.seed)
            tables = [EventTable.parse(event, "events") for event in events]
            background = Paged(LoadTable.parse(load, "load").playback(opened, self.timeline, without), self.timeline)
            placed = place_events(tables, self.time, opened, [])
            prepared = Plant(opened, self.timeline, background, placed, table.control_mode)
        self.plant = prepared
        self._outputs: dict[str, Any] = {"cut_off": self.plant.cut_off(0).tolist()}
        elements = self._elements() if children else []
        return [{"eid": "Grid", "type": "Grid", "children": elements, "extra_info": dict(self._outputs)}]

    def _elements(self) -> list[dict[str, Any]]:
        network = self.plant.network
        elements = []
        buses = self.plant.buses.labels
        kinds = (["Bus"] * len(buses), np.char.capitalize(network.branch_kind).tolist())
        for names, labels in zip(kinds, (buses, network.branch_index), strict=True):
            for position, (kind, label) in enumerate(zip(names, labels.tolist(), strict=True)):
                self._position[f"{kind}-{label}"] = position
                elements.append({"eid": f"{kind}-{label}", "type": kind, "extra_info": {"index": label}})
        return elements

    def advance(self, step: int, inputs: Inputs) -> None:
        device_kva = np.zeros(len(self.plant.network.buses), complex)
        for sender, message in received(inputs, "Grid", "power").items():
            self.plant.buses.add_powers(FleetPower.parse(message, sender), device_kva)
        for entity in inputs:
            for attribute, to_kva in _BUS_INPUTS_KVA.items() if entity != "Grid" else ():
                device_kva[self._position[entity]] += to_kva * sum(received(inputs, entity, attribute).values())
            for attribute in _PHASE_INPUTS.keys() & inputs[entity].keys():
                phases, to_kva = _PHASE_INPUTS[attribute]
                terminal = self.plant.buses.positions([self.plant.buses.labels[self._position[entity]]], [phases])
                device_kva[terminal] += to_kva * sum(received(inputs, entity, attribute).values())
        self._outputs["measurements"] = self._results(step, device_kva, self._ordered(inputs)).plain()
        self._outputs["cut_off"] = self.plant.cut_off(step + 1).tolist()

    def _results(self, step: int, device_kva: Complexes, ordered: Positions | None) -> GridResults:
        """Of an interval in which the devices draw this at each terminal."""
        return self._described(step, *self.plant.solve(step, device_kva, ordered))

    def _described(self, step: int, flow: Flow, power_kva: Complexes) -> GridResults:
        return GridResults(
            converged=bool(flow.converged[0]),
            **_by_bus(flow, power_kva),
            loading_percent=flow.loading_percent[:, 0],
            losses_kw=flow.losses_kw[0],
            import_kw=flow.import_kw[0],
            lines_out=sorted(self.plant.lines_out(step)),
            cut_off=self.plant.cut_off(step).tolist(),
            **self._positions(),
        )

    def _ordered(self, inputs: Inputs) -> Positions | None:
        positions = None
        for sender, message in received(inputs, "Grid", "positions").items():
            if self.plant.mode != "planned":
                raise InputError(
                    f'{sender}: it sends positions, but the grid takes none. Set its controls = "planned".'
                )
            ordered = OrderedPositions.parse(message, sender)
            last = positions or self.plant.settled.positions
            positions = self.plant.grid.controls.read(ordered.taps, ordered.capacitor_steps, last, sender)
        return positions

    def _positions(self) -> dict[str, Any]:
        controls = self.plant.grid.controls
        positions, hunting = self.plant.settled
        return controls.plain(positions) | {"hunting": list(hunting)} if controls.reported(self.plant.mode) else {}

    def output(self, entity: str, attribute: str) -> Any:
        if entity == "Grid" and attribute in self._outputs:
            return self._outputs[attribute]
        if attribute in _PHASE_OUTPUTS:
            return self._phase_output(self._position[entity], _PHASE_OUTPUTS.index(attribute))
        if attribute not in BUS_OUTPUTS and attribute != "loading[%]":
            return super().output(entity, attribute)
        key, factor = BUS_OUTPUTS.get(attribute, ("loading_percent", 1.0))
        value = self._outputs["measurements"][key][self._position[entity]]
        return None if value is None else factor * value

    def _phase_output(self, bus: int, which: int) -> float | None:
        """None for a phase that the bus lacks. A balanced grid has three equal ones."""
        seen = self._outputs["measurements"]
        network = self.plant.network
        if not isinstance(network, PhaseNetwork):
            return seen["vm_pu"][bus] if which < 3 or seen["vm_pu"][bus] is None else 0.0
        if which == 3:
            return seen["unbalance_percent"][bus]
        buses, phases = network.bus_phases
        first, end = np.searchsorted(buses, [bus, bus + 1])
        return next((seen["phase_vm_pu"][row] for row in range(first, end) if phases[row] == which), None)


def _by_bus(flow: Flow, power_kva: Complexes) -> dict[str, Any]:
    """The voltages and powers of a `GridResults`, from one slot's flow and the power at each terminal."""
    if not isinstance(flow, PhaseFlow):
        voltages = {"vm_pu": flow.vm_pu[:, 0], "va_degree": flow.va_degree[:, 0]}
        return voltages | {"p_kw": power_kva.real, "q_kvar": power_kva.imag}
    network = flow.network
    count = len(network.terminals.lookup)
    unbalance_percent = np.full(count, np.nan)
    unbalance_percent[network.unbalance_buses] = abs(flow.unbalance[:, 0])
    return {
        "vm_pu": flow.vm_pu[:count, 0],
        "va_degree": flow.va_degree[:count, 0],
        "p_kw": np.bincount(network.terminals.bus, power_kva.real),
        "q_kvar": np.bincount(network.terminals.bus, power_kva.imag),
        "terminal_vm_pu": flow.vm_pu[:, 0],
        "terminal_p_kw": power_kva.real,
        "terminal_q_kvar": power_kva.imag,
        "phase_vm_pu": flow.phase_vm_pu[:, 0],
        "unbalance_percent": np.where(network.supplied[:count], unbalance_percent, np.nan),
    }
