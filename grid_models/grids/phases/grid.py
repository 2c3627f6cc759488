"""A grid whose networks are solved phase by phase."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from grid_models.arrays import Ints
from grid_models.controls.controls import Controls
from grid_models.errors import InputError
from grid_models.grids import checks, injections
from grid_models.grids.grid import Grid
from grid_models.grids.opendss_controls.phases import PhaseFeeder
from grid_models.grids.phases.model import PhaseModel
from grid_models.grids.phases.opendss_circuit import from_opendss
from grid_models.grids.phases.sequence_circuit import from_pandapower
from grid_models.grids.saved_circuit import DAMAGED, circuit_of
from grid_models.phases import WHOLE_BUS
from grid_models.power_flow import Flow, Network, NetworkState
from grid_models.power_flow.phases import PhaseFlow, PhaseNetwork
from grid_models.power_flow.phases.layout import Layout
from grid_models.power_flow.phases.topology import Topology


class PhaseGrid(Grid):
    """Made by `Grid.by_phase`. Its networks are `PhaseNetwork`s, and its background power is by terminal."""

    unbalanced = True

    def __init__(self, balanced: Grid, seed: int) -> None:
        self.balanced = balanced
        self.seed = seed
        self.model = _model(balanced, seed)
        self._layout = Layout(self.model.circuit)
        self.net = balanced.net
        self.name = balanced.name
        self._start_networks()
        self.elements = injections.Elements(
            self.net,
            self.name,
            self.model.shapes or balanced.elements.profiles,
            self.model.parts,
            len(self._intact.buses),
        )
        self.notes = [note for note in balanced.notes if not isinstance(note, checks.BalancedNote)] + self.model.notes

    def by_phase(self, seed: int = 0) -> Grid:
        return self if seed == self.seed else self.balanced.by_phase(seed)

    def as_balanced(self) -> Grid:
        return self.balanced

    @property
    def phase_network(self) -> PhaseNetwork:
        """The network as saved."""
        return cast(PhaseNetwork, self._intact)

    def element_phases(self, table: str, labels: Sequence[int]) -> Ints:
        """The code of the phases that each element is on, or `WHOLE_BUS` if it spreads over several."""
        return self._element_phases(table)[injections.positions(self.net, table, labels, self.name)]

    @cached_property
    def house_phases(self) -> dict[int, list[int]]:
        """By bus label: the phases of its loads, where each of them is on one phase or one pair."""
        wiring = self.model.circuit.wiring
        found: dict[int, list[int]] = {}
        for table in injections.LOADS:
            rows = self.net[table]
            live = rows["in_service"].to_numpy(bool)
            for bus, code in zip(rows["bus"][live].tolist(), self._element_phases(table)[live].tolist(), strict=True):
                found.setdefault(bus, []).append(code)
        # A house with a split-phase service has both legs, whichever of them its loads are on.
        split = set(wiring.labels[np.isclose(wiring.nominal[:, 0], -wiring.nominal[:, 1])].tolist())
        return {bus: codes for bus, codes in found.items() if all(codes) and bus not in split}

    def _element_phases(self, table: str) -> Ints:
        terminals = self.phase_network.terminals
        codes = np.zeros(len(self.net[table]), np.int64)
        if (parts := self.model.parts.get(table)) is not None:
            code = terminals.phases[parts.terminal]
            usable = (np.bincount(parts.element)[parts.element] == 1) & (code != 0b111)
            usable &= terminals.lookup[terminals.bus[parts.terminal], code] >= 0
            codes[parts.element] = np.where(usable, code, WHOLE_BUS)
        return codes

    def _figures(self, flow: Flow) -> dict[str, Any]:
        solved = cast(PhaseFlow, flow)
        phase = solved.network.bus_phases[1]
        by_phase = {}
        for number, name in enumerate("abc"):
            vm_pu = solved.phase_vm_pu[phase == number]
            if len(vm_pu := vm_pu[~np.isnan(vm_pu)]):
                by_phase[name] = {"vm_min_pu": float(vm_pu.min()), "vm_max_pu": float(vm_pu.max())}
        unbalance = float(abs(solved.unbalance).max(initial=0.0))
        return super()._figures(flow) | {"max_unbalance_percent": unbalance, "phases": by_phase}

    def _convert(self, topology: NetworkState) -> Network:
        if topology.flipped_switches:
            raise InputError("switches: on an unbalanced grid they stay as saved. Switch lines out instead.")
        return PhaseNetwork(Topology(self.model.circuit, self._layout, topology.lines_out))

    @cached_property
    def controls(self) -> Controls:
        return self.balanced.controls if self._feeder is None else self._feeder.controls()

    @cached_property
    def _feeder(self) -> PhaseFeeder | None:
        return None if (solved := circuit_of(self.net)) is None else PhaseFeeder(self.net, solved)

    def _adjust(self, saved: Network, state: NetworkState) -> Network:
        controls = self.controls
        settings: tuple[dict[Any, float], dict[Any, float]]
        if self._feeder is None:
            changed = controls.changed(state)
            settings = {(actuator.element, actuator.index): at for actuator, at in changed.items()}, {}
        else:
            settings = self._feeder.settings(dict(zip(controls.actuators, controls.positions(state), strict=True)))
        return cast(PhaseNetwork, saved).adjusted(*settings, state)


def _model(grid: Grid, seed: int) -> PhaseModel:
    try:
        if (solved := circuit_of(grid.net)) is None:
            return from_pandapower(grid.net, seed)
        try:
            return from_opendss(grid.net, solved)
        except (AttributeError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(DAMAGED) from error
    except InputError as error:
        raise InputError(*(f"{grid.name}: {problem}" for problem in error.problems)) from None
