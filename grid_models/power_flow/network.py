"""One topology of a grid, ready to be solved and differentiated."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.power_flow import fixed_point, newton
from grid_models.power_flow.block_lu import Pattern, factorise, substitute
from grid_models.power_flow.equations import Equations
from grid_models.power_flow.flow import BalancedFlow
from grid_models.power_flow.interface import Network
from grid_models.power_flow.network_state import AS_SAVED, NetworkState

# Slots or adjoint rows that are solved side by side. Fewer are slower; more only take memory.
WIDTH = 96
_ABSENT = np.empty((0, 0), complex)


@dataclass(frozen=True, eq=False, repr=False)
class BalancedNetwork:
    """Nodes, branches and their admittances. Every "bus" argument and axis is a position in `buses`.

    `node` (buses,) is -1 at an unsupplied bus; inner nodes, as of three-winding transformers, have no bus.
    `end_node` and `end_far_node` (ends,) are -1 on a branch that is not energised, and `end_admittance` (ends, 2)
    turns their voltages into percent of the rating. Losses are `V^H loss_form V`. `stiffness` (entries,) is the
    weighted Laplacian of the branches on the LU pattern, from which Newton's first angles come.
    """

    buses: Ints
    electrical_node: Ints
    base_kva: float
    admittance: sparse.csr_array
    loss_form: sparse.csr_array
    edges: Ints
    branch_kind: NDArray[np.str_]
    branch_index: Ints
    end_branch: Ints
    end_node: Ints
    end_far_node: Ints
    end_admittance: Complexes
    pattern: Pattern
    equations: Equations
    stiffness: Floats
    state: NetworkState = AS_SAVED
    source_loss_form: sparse.csr_array | None = None
    """The same as `loss_form` for the sources' own impedances, whose losses are not a part of the import."""
    terminals: ClassVar[None] = None
    """Each bus is its own only terminal. See `PhaseNetwork`."""

    def __repr__(self) -> str:
        return f"BalancedNetwork({len(self.buses)} buses, {len(self.branch_index)} branches)"

    @property
    def lines_out(self) -> frozenset[int]:
        """The labels of the lines that were switched out to make it."""
        return self.state.lines_out

    @cached_property
    def supplied(self) -> Bools:
        return self.electrical_node >= 0

    @property
    def node_count(self) -> int:
        return len(self.equations.flat)

    @cached_property
    def slack_nodes(self) -> Ints:
        return np.flatnonzero(self.equations.slack)

    @cached_property
    def slack_admittance(self) -> sparse.csr_array:
        return self.admittance[self.slack_nodes]

    def solve(
        self,
        background_kva: Complexes,
        device_kva: Complexes | None = None,
        start: Complexes | None = None,
        tolerance: float = 1e-10,
    ) -> BalancedFlow:
        """The AC power flow of each slot, until no voltage moves by more than `tolerance` pu.

        `background_kva` and `device_kva` (buses, slots) count consumption as positive. The first follows the grid's
        voltage-dependent loads, the second is constant power. `start` is an earlier `BalancedFlow.voltage`. A slot that
        diverges gets NaN, and leaves the others as they would be without it.
        """
        own = np.ascontiguousarray(background_kva, complex)
        size = len(self.equations.flat)
        slots = own.shape[-1]
        own = _shaped("background_kva", own, len(self.buses), slots)
        device = _shaped("device_kva", device_kva, len(self.buses), slots)
        start = _shaped("start", start, size, slots)
        voltage = np.empty((size, slots), complex)
        converged = np.zeros(slots, bool)
        if self._factors is not None:
            given = (
                self.pattern,
                self.equations,
                self._factors,
                self.electrical_node,
                1 / self.base_kva,
                own,
                device,
                start,
            )
            work = np.empty((8, size, min(WIDTH, slots)))
            for first in range(0, slots, WIDTH):
                if first + work.shape[2] > slots:
                    work = np.empty((8, size, slots - first))
                fixed_point.iterate(*given, float(tolerance), first, work, voltage, converged)
        if not converged.all():
            with np.errstate(all="ignore"):
                self._finish(own, device, start, float(tolerance), voltage, converged)
        buses, factor, offset_kw = self._slack_buses
        slack_bus_kw = factor @ own.real[buses] + offset_kw
        if len(device):
            slack_bus_kw += device.real[buses].sum(axis=0)
        return BalancedFlow(self, voltage, converged, slack_bus_kw)

    def sensitivities(
        self,
        voltage: Complexes,
        at: ArrayLike,
        buses: ArrayLike,
        ends: ArrayLike,
        directions: ArrayLike,
        background_kva: Complexes | None = None,
    ) -> Floats:
        """Derivatives (buses + ends, 2, at) per kW and per kvar consumed at each bus in `at`, at `voltage` (nodes,).

        The rows are `vm_pu` of `buses`, then `Re(current[end] * conj(direction))` of `ends`. Whatever is unsupplied
        has zeros. `background_kva` (buses,) matters only where a device shares a node with a voltage-dependent
        load; without it, all that such a node draws is taken to depend on voltage.
        """
        voltage = _shaped("voltage", voltage, len(self.equations.flat))
        nodes = self.electrical_node[np.asarray(buses, np.int64)]
        ends = np.asarray(ends, np.int64)
        near = self.end_node[ends]
        far = self.end_far_node[ends]
        vm = np.abs(voltage)
        own, mutual = (self.end_admittance[ends] * np.conj(np.asarray(directions, complex)).reshape(-1, 1)).T
        across = mutual * voltage[far] * np.conj(voltage[near]) / vm[near]
        # Each row depends on at most two nodes: by angle in the real part, by relative magnitude in the imaginary.
        first = np.concatenate([1j * vm[nodes] * (nodes >= 0), across.imag + 1j * own.real * vm[near]])
        second = np.concatenate([np.zeros(len(nodes)), -across.imag + 1j * across.real])
        near = np.concatenate([nodes, near])
        far = np.concatenate([nodes, far])

        factors = self._adjoint_factors(voltage, background_kva)
        targets = self.electrical_node[np.asarray(at, np.int64)]
        result = np.empty((len(near), 2, len(targets)))
        for row in range(0, len(near), WIDTH):
            rows = slice(row, row + WIDTH)
            side = np.arange(len(near[rows]))
            x, y = np.zeros((2, len(voltage), len(side)))
            x[near[rows], side] = first[rows].real
            y[near[rows], side] = first[rows].imag
            x[far[rows], side] += second[rows].real
            y[far[rows], side] += second[rows].imag
            self._adjoint(factors, x, y, targets, result[rows])
        return result

    def loss_gradient(self, voltage: Complexes, at: ArrayLike, background_kva: Complexes | None = None) -> Floats:
        """(2, at) kW of losses per kW and per kvar consumed. The arguments are those of `sensitivities`."""
        voltage = _shaped("voltage", voltage, len(self.equations.flat))
        slope = (2 * self.base_kva * np.conj(voltage) * (self.loss_form @ voltage))[:, None]
        targets = self.electrical_node[np.asarray(at, np.int64)]
        result = np.empty((1, 2, len(targets)))
        self._adjoint(
            self._adjoint_factors(voltage, background_kva), slope.imag.copy(), slope.real.copy(), targets, result
        )
        return result[0]

    def warm_up(self) -> None:
        """Compile or load every kernel now, so that a run against the clock never waits for one."""
        kva = np.zeros((len(self.buses), 2), complex)
        kva[:, 1] = np.nan  # Reaches the fallback.
        flow = self.solve(kva)
        _ = flow.vm_pu, flow.loading_percent, self.loss_gradient(self.equations.flat, [])

    @cached_property
    def _factors(self) -> Floats | None:
        """The fixed point's LU, or None where that method does not apply."""
        if (self.equations.voltage_controlled & ~self.equations.slack).any():
            return None
        return fixed_point.admittance_factors(self.pattern, self.equations)

    @cached_property
    def _angle_factors(self) -> Floats:
        direct = self.equations._replace(admittance=self.stiffness.astype(complex))
        return fixed_point.admittance_factors(self.pattern, direct)

    @cached_property
    def _to_nodes(self) -> sparse.csr_array:
        """(nodes, buses) from kVA at buses to per unit at nodes."""
        buses = np.flatnonzero(self.supplied)
        shape = len(self.equations.flat), len(self.buses)
        return sparse.csr_array(
            (np.full(len(buses), 1 / self.base_kva), (self.electrical_node[buses], buses)), shape=shape
        )

    @cached_property
    def _slack_buses(self) -> tuple[Ints, Floats, float]:
        """The buses of slack nodes, and the factor and offset that their fixed voltage puts on their own power."""
        equations = self.equations
        buses = np.flatnonzero(self.supplied & equations.slack[self.electrical_node])
        excess = self._excess(np.abs(equations.flat)).real
        offset_kw = float((excess * equations.generation)[equations.slack].sum()) * self.base_kva
        return buses, 1 + excess[self.electrical_node[buses]], offset_kw

    def _excess(self, vm: Floats) -> Complexes:
        """The share by which voltage-dependent P (real part) and Q (imaginary part) exceed their values at 1 pu."""
        i_p, z_p, i_q, z_q = self.equations.dependence.T
        return (i_p + 1j * i_q) * (vm - 1) + (z_p + 1j * z_q) * (vm**2 - 1)

    def _finish(
        self, own: Complexes, device: Complexes, start: Complexes, tolerance: float, voltage: Complexes, done: Bools
    ) -> None:
        """Solve the slots that are not `done` by Newton's method: from `start` if there is one, then afresh."""
        equations = self.equations
        for warm in (True, False) if len(start) and self._factors is None else (False,):
            slots = np.flatnonzero(~done)
            if not len(slots):
                return
            own_pu = self._to_nodes @ own[:, slots]
            drawn = own_pu + self._to_nodes @ device[:, slots] if len(device) else own_pu
            if warm:
                guess = start[:, slots].T.copy()
                guess[:, equations.voltage_controlled] *= np.abs(
                    equations.flat[equations.voltage_controlled] / guess[:, equations.voltage_controlled]
                )
                guess[:, equations.slack] = equations.flat[equations.slack]
            else:
                angle = np.ascontiguousarray(-drawn.real * ~equations.slack[:, None])
                substitute(self.pattern, self._angle_factors, angle, np.zeros_like(angle))
                guess = np.ascontiguousarray(equations.flat * np.exp(1j * angle.T))
            dependent = np.ascontiguousarray(own_pu.T + equations.generation)
            solved = np.empty(len(slots), bool)
            newton.iterate(self.pattern, equations, drawn.T.copy(), dependent, tolerance, guess, solved)
            guess[~solved] = complex(np.nan, np.nan)
            voltage[:, slots] = guess.T
            done[slots] = solved

    def _adjoint_factors(self, voltage: Complexes, background_kva: Complexes | None) -> Floats:
        """LU blocks of the transposed Jacobian."""
        equations = self.equations
        if not equations.dependent.any():
            own = voltage  # Never read.
        elif background_kva is not None:
            own = self._to_nodes @ np.asarray(background_kva, complex) + equations.generation
        else:
            drawn = equations.generation - voltage * np.conj(self.admittance @ voltage)
            excess = self._excess(np.abs(voltage))
            own = drawn.real / (1 + excess.real) + 1j * drawn.imag / (1 + excess.imag)
        blocks = np.empty((len(self.pattern.columns), 4))
        newton.linearise(self.pattern, equations, voltage, own, blocks, np.empty_like(voltage))
        blocks = blocks.take(self.pattern.mirror, axis=0)
        blocks[:, 1], blocks[:, 2] = blocks[:, 2].copy(), blocks[:, 1].copy()
        factorise(self.pattern, blocks)
        return blocks

    def _adjoint(self, factors: Floats, x: Floats, y: Floats, targets: Ints, result: Floats) -> None:
        """Turn derivatives by angle `x` and magnitude `y` (nodes, rows) into `result` (rows, 2, targets)."""
        substitute(self.pattern, factors, x, y)
        scale = (targets >= 0) / -self.base_kva
        np.multiply(x.take(targets, axis=0).T, scale * ~self.equations.slack[targets], out=result[:, 0])
        np.multiply(y.take(targets, axis=0).T, scale * ~self.equations.voltage_controlled[targets], out=result[:, 1])


def balanced(network: Network) -> BalancedNetwork:
    """For code that reads the admittances, and so is only ever given a balanced grid or a balanced equivalent."""
    if not isinstance(network, BalancedNetwork):
        raise TypeError(f"{network!r} is not balanced")
    return network


def _shaped(name: str, values: Complexes | None, *shape: int) -> Complexes:
    """The kernels check no bounds, and would be compiled again for each memory layout."""
    if values is None:
        return _ABSENT
    values = np.ascontiguousarray(values, complex)
    if values.shape != shape:
        raise ValueError(f"{name} has the shape {values.shape}, not {shape}")
    return values if values.flags.writeable else values.copy()
