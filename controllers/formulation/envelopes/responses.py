"""How every voltage, current and unbalance of the unloaded grid answers a kW and a kvar at each of some terminals."""

import numpy as np

from controllers.formulation.limits.screening import Neighbours
from controllers.formulation.limits.sensitivities import CURRENT, HIGH, LOW, UNBALANCE, phasors
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.power_flow import Flow, Network
from grid_models.power_flow.phases import PhaseNetwork

PROBE_KW = 0.1
SIDE_BY_SIDE = 96


class Responses:
    """By kind of limit, `slopes` is `(elements, 2, terminals)`, and `sizes` its absolute value.

    A voltage's real part is the change of its size, and its imaginary part the change across it. The responses only
    choose the corners that are worth an AC flow, so single precision will do, and so will taps as saved.
    """

    def __init__(self, network: Network, terminals: Ints, kinds: int, reactive: bool) -> None:
        self.terminals = terminals
        idle = network.solve(np.zeros((len(network.buses), 1), complex))
        found: dict[int, list[Complexes]] = {kind: [] for kind in range(HIGH, kinds)}
        probes = [(terminal, unit) for unit in (1, 1j)[: 1 + reactive] for terminal in terminals]
        for first in range(0, len(probes), SIDE_BY_SIDE):
            at, unit = map(np.array, zip(*probes[first : first + SIDE_BY_SIDE], strict=True))
            kva = np.zeros((len(network.buses), len(at)), complex)
            kva[at, np.arange(len(at))] = PROBE_KW * unit
            flow = network.solve(np.zeros_like(kva), kva, tolerance=1e-12)
            for kind, parts in found.items():
                parts.append((np.nan_to_num(_change(flow, idle, kind)) / PROBE_KW).astype(np.complex64))
        self.slopes = {
            kind: np.hstack(parts).reshape(-1, 1 + reactive, len(terminals)) for kind, parts in found.items()
        }
        self.slopes[LOW] = self.slopes[HIGH]
        self.sizes = {kind: abs(self.slopes[kind]) for kind in range(CURRENT, kinds)}
        buses = Neighbours.of_buses(network)
        self._neighbours = {LOW: buses, HIGH: buses, CURRENT: Neighbours.of_ends(network)}
        if kinds > UNBALANCE and isinstance(network, PhaseNetwork):
            self._neighbours[UNBALANCE] = Neighbours.of_unbalances(network)

    def peaks(self, kind: int, use: Floats, least: float) -> Ints:
        """The elements whose `use` is above `least` and above that of their neighbours, the greatest first."""
        return self._neighbours[kind].peaks(use[:, None], least)[0]


def _change(flow: Flow, idle: Flow, kind: int) -> Complexes:
    if kind >= CURRENT:
        return phasors(flow, kind) - phasors(idle, kind)
    return flow.vm_pu - idle.vm_pu + 1j * idle.vm_pu * np.sin(np.radians(flow.va_degree - idle.va_degree))
