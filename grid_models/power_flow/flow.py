"""The result of a power flow. All but the voltages is worked out when first asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.compiling import kernel

if TYPE_CHECKING:
    from grid_models.power_flow.network import BalancedNetwork


@dataclass(frozen=True, eq=False)
class BalancedFlow:
    """`voltage` (nodes, slots) in per unit, and `converged` (slots,). Every result of a diverged slot is NaN."""

    network: "BalancedNetwork"
    voltage: Complexes
    converged: Bools
    slack_bus_kw: Floats

    @cached_property
    def vm_pu(self) -> Floats:
        """(buses, slots), NaN at unsupplied buses."""
        vm_pu = np.empty((len(self.network.electrical_node), len(self.converged)))
        _magnitudes(self.voltage, self.network.electrical_node, vm_pu)
        return vm_pu

    @cached_property
    def va_degree(self) -> Floats:
        """(buses, slots), NaN at unsupplied buses."""
        return np.where(
            self.network.supplied[:, None], np.angle(self.voltage, deg=True)[self.network.electrical_node], np.nan
        )

    @property
    def unbalance(self) -> Complexes:
        """(0, slots): no bus has any. See `PhaseFlow`."""
        return np.zeros((0, len(self.converged)), complex)

    @cached_property
    def current(self) -> Complexes:
        """(ends, slots) into the branch, in percent of the end's rating, at its angle to that end's own voltage."""
        network = self.network
        current = np.empty((len(network.end_node), len(self.converged)), complex)
        _currents(self.voltage, network.end_node, network.end_far_node, network.end_admittance, current)
        return current

    @cached_property
    def loading_percent(self) -> Floats:
        """(branches, slots): the most loaded end. A branch that is not energised has 0."""
        loading = np.zeros((len(self.network.branch_index), len(self.converged)))
        _largest(self.current, self.network.end_branch, loading)
        return loading

    @cached_property
    def losses_kw(self) -> Floats:
        """(slots,) in lines, transformers, impedances and switches."""
        product = self.network.loss_form @ self.voltage
        parts = np.einsum("ij,ij->j", self.voltage.view(float), product.view(float))
        return (parts[::2] + parts[1::2]) * self.network.base_kva

    @cached_property
    def import_kw(self) -> Floats:
        """(slots,) drawn from external grids and slack generators."""
        network = self.network
        injected = self.voltage[network.slack_nodes] * np.conj(network.slack_admittance @ self.voltage)
        import_pu = injected.real.sum(axis=0)
        if network.source_loss_form is not None:
            import_pu -= (self.voltage * np.conj(network.source_loss_form @ self.voltage)).real.sum(axis=0)
        return import_pu * network.base_kva + self.slack_bus_kw

    def sensitivities(
        self, slot: int, at: ArrayLike, buses: ArrayLike, ends: ArrayLike, directions: ArrayLike
    ) -> Floats:
        """`BalancedNetwork.sensitivities` in one slot."""
        return self.network.sensitivities(self.voltage[:, slot], at, buses, ends, directions)


@kernel(allocates=False, error_model="numpy")
def _magnitudes(voltage: Complexes, node: Ints, vm_pu: Floats) -> None:
    for bus in range(len(node)):
        row = voltage[node[bus]]
        blank = 0.0 if node[bus] >= 0 else math.nan
        for t in range(len(row)):
            vm_pu[bus, t] = math.sqrt(row[t].real * row[t].real + row[t].imag * row[t].imag) + blank


@kernel(allocates=False, error_model="numpy")
def _currents(voltage: Complexes, near: Ints, far: Ints, admittance: Complexes, current: Complexes) -> None:
    # A dead end has node -1 and no admittance, which gives 0, or NaN in a diverged slot.
    for end in range(len(near)):
        here = voltage[near[end]]
        there = voltage[far[end]]
        own = admittance[end, 0]
        mutual = admittance[end, 1]
        for t in range(len(here)):
            v = here[t]
            scale = 1.0 / math.sqrt(v.real * v.real + v.imag * v.imag)
            current[end, t] = (own * v + mutual * there[t]) * complex(v.real * scale, -v.imag * scale)


@kernel(allocates=False, error_model="numpy")
def _largest(current: Complexes, branch: Ints, loading: Floats) -> None:
    for end in range(len(branch)):
        row = current[end]
        largest = loading[branch[end]]
        for t in range(len(row)):
            size = math.sqrt(row[t].real * row[t].real + row[t].imag * row[t].imag)
            largest[t] = largest[t] if size <= largest[t] else size
