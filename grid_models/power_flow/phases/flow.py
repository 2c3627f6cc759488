"""The result of a three-phase power flow. All but the voltages is worked out when first asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.power_flow.phases import kernels
from grid_models.power_flow.phases.adjoint import sensitivities
from grid_models.power_flow.phases.circuit import BASE_KVA, Role

if TYPE_CHECKING:
    from grid_models.power_flow.phases.network import PhaseNetwork


class Draws(NamedTuple):
    """What flows between pairs of rows. `power` is before its law, and like `current` is `(draws, slots)`."""

    plus: Ints
    minus: Ints
    law: Ints
    power: Complexes
    current: Complexes


@dataclass(frozen=True, eq=False)
class PhaseFlow:
    """`voltage` (rows of the layout, slots) in per unit, and `converged` (slots,). A diverged slot is all NaN."""

    network: "PhaseNetwork"
    voltage: Complexes
    converged: Bools
    draws: Draws

    @cached_property
    def vm_pu(self) -> Floats:
        """(terminals, slots), NaN where unsupplied: the voltages that limits apply to.

        They are phase to neutral, or line to line at a three-wire bus. A terminal that spans several has their mean.
        """
        network = self.network
        gauges = network.terminals.gauges
        row = network.layout.row
        sizes = np.empty((len(gauges.plus), len(self.converged)))
        kernels.port_magnitudes(self.voltage, row[gauges.plus], row[gauges.minus], sizes)
        vm_pu = gauges.weights @ sizes
        vm_pu[~network.supplied] = np.nan
        return vm_pu

    @cached_property
    def va_degree(self) -> Floats:
        """(terminals, slots): the angle of the first voltage in each terminal's `vm_pu`."""
        network = self.network
        gauges = network.terminals.gauges
        row = network.layout.row
        angle = np.angle(self.voltage[row[gauges.plus]] - self.voltage[row[gauges.minus]], deg=True)
        first = gauges.weights.indices.take(gauges.weights.indptr[:-1], mode="clip")
        return np.where(network.supplied[:, None], angle[first], np.nan)

    @cached_property
    def phase_vm_pu(self) -> Floats:
        """(`network.bus_phases`, slots): each phase's voltage to earth, NaN where it is not energised."""
        network = self.network
        node = network.circuit.wiring.phase_node[network.bus_phases]
        vm_pu = np.empty((len(node), len(self.converged)))
        layout = network.layout
        kernels.port_magnitudes(self.voltage, layout.row[node], np.full(len(node), layout.ground), vm_pu)
        vm_pu[~network.topology.live[node]] = np.nan
        return vm_pu

    @cached_property
    def unbalance(self) -> Complexes:
        """(`network.unbalance_buses`, slots): negative over positive sequence voltage in percent, 0 if unsupplied."""
        network = self.network
        positive, negative = network.sequences
        supplied = network.supplied[network.unbalance_buses, None]
        with np.errstate(all="ignore"):
            return np.where(supplied, 100 * (negative @ self.voltage) / (positive @ self.voltage), 0.0)

    @cached_property
    def current(self) -> Complexes:
        """(ends, slots): the phasor of the current into each rated conductor, in percent of its rating."""
        return self.network.end_admittance @ self.voltage

    @cached_property
    def loading_percent(self) -> Floats:
        """(branches, slots): the most loaded conductor. A branch that is not energised or not rated has 0."""
        loading = np.zeros((len(self.network.branch_index), len(self.converged)))
        branch, first = np.unique(self.network.end_branch, return_index=True)
        if len(branch):
            loading[branch] = np.maximum.reduceat(abs(self.current), first)
        return loading

    @cached_property
    def _consumed_kw(self) -> Floats:
        """(roles, slots)."""
        network = self.network
        conductors = network.circuit.conductors
        current = network.conductor_admittance @ self.voltage
        power = (self.voltage[network.layout.row[conductors.node]] * current.conj()).real
        return BASE_KVA * np.array([power[conductors.role == role].sum(axis=0) for role in Role])

    @property
    def losses_kw(self) -> Floats:
        """(slots,) in lines, transformers and other series elements."""
        return self._consumed_kw[Role.SERIES]

    @cached_property
    def import_kw(self) -> Floats:
        """(slots,) drawn from the sources, at their terminals."""
        draws = self.draws
        drawn = ((self.voltage[draws.plus] - self.voltage[draws.minus]) * draws.current.conj()).real.sum(axis=0)
        return BASE_KVA * drawn + self.losses_kw + self._consumed_kw[Role.SHUNT]

    def sensitivities(
        self, slot: int, at: ArrayLike, buses: ArrayLike, ends: ArrayLike, directions: ArrayLike
    ) -> Floats:
        """Derivatives (buses + ends, 2, at) in one slot, per kW and per kvar consumed at each terminal in `at`.

        The rows are `vm_pu` of the terminals `buses`, then `Re(current[end] * conj(direction))` of `ends`.
        """
        return sensitivities(self, slot, at, buses=buses, ends=ends, directions=directions)

    def unbalance_sensitivities(self, slot: int, at: ArrayLike, rows: ArrayLike, directions: ArrayLike) -> Floats:
        """The same for `Re(unbalance[row] * conj(direction))` of `rows`."""
        return sensitivities(self, slot, at, unbalances=rows, directions=directions)

    def terminal(self, element: str, terminal: int) -> tuple[Complexes, Complexes]:
        """(conductors, slots): volts, and amperes into a terminal, from 1, of an OpenDSS element like "line.l1"."""
        network = self.network
        circuit = network.circuit
        assert circuit.node_volts is not None
        conductors = circuit.elements[element][:, terminal - 1]
        node = circuit.conductors.node[conductors[0]]
        base_volts = circuit.node_volts[node.max()]
        current = network.conductor_admittance[conductors.ravel()] @ self.voltage
        amps = 1e3 * BASE_KVA / base_volts * current.reshape(*conductors.shape, -1).sum(axis=0)
        return base_volts * self.voltage[network.layout.row[node]], amps

    def bus_volts(self, name: str) -> Complexes:
        """(nodes, slots) of an OpenDSS bus, to earth."""
        circuit = self.network.circuit
        assert circuit.node_volts is not None
        node = circuit.bus_nodes[name]
        return circuit.node_volts[node, None] * self.voltage[self.network.layout.row[node]]
