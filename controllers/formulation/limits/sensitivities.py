"""The rows of the linear grid model that are in use, kept from one step to the next."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.compiling import kernel
from grid_models.power_flow import Flow, Network
from grid_models.power_flow.phases import PhaseFlow

LOW, HIGH, CURRENT, UNBALANCE = range(4)
"""The kinds of limit. The last two bound the size of a phasor."""

# A current's limit is a circle, and a row is one of its tangents. Within this angle of its own direction a row takes
# the current's true size for its offset, so the circle itself is kept however few the rows.
SECTOR_COSINE = float(np.cos(np.radians(6.0)))
NARROW_SECTOR_COSINE = np.cos(np.radians([1.0, 3.0]))
"""For the first slot and for later ones. Only the first must be exact, and narrow sectors multiply the rows."""
NEGLIGIBLE_SLOPE = 1e-3
"""Of a row's steepest. Without it, a limit that the base load breaks would stop devices that have no part in it."""


def phasors(flow: Flow, kind: int) -> Complexes:
    """`(elements, slots)`, in percent."""
    return flow.current if kind == CURRENT else flow.unbalance


def limited(flow: Flow, kind: int) -> Floats:
    """`(elements, slots)`: what a kind of limit bounds from above."""
    return np.abs(phasors(flow, kind)) if kind >= CURRENT else flow.vm_pu if kind == HIGH else -flow.vm_pu


@dataclass
class LinearRows:
    """Each row watches minus a voltage, a voltage, a branch end's current, or an unbalance. Arrays are `(rows,)`."""

    kind: Ints
    element: Ints
    direction: Complexes
    slope: Floats
    """`(rows, 2, buses)`, per kW and per kvar."""
    made_at: Floats
    """The watched value where the slope was taken."""
    unused: Ints
    """Steps since the row last had a price."""

    @classmethod
    def none(cls, buses: int) -> "LinearRows":
        whole = np.zeros(0, np.int64)
        return cls(whole, whole, np.zeros(0, complex), np.zeros((0, 2, buses)), np.zeros(0), whole)

    def __len__(self) -> int:
        return len(self.kind)

    def select(self, index: Any) -> "LinearRows":
        return LinearRows(*(getattr(self, field.name)[index] for field in fields(self)))

    def extended(self, kind: Ints, element: Ints, direction: Complexes) -> "LinearRows":
        """With more rows, whose slopes are still to be taken."""
        count = len(kind)
        more: tuple[Any, ...] = (
            kind,
            element,
            direction,
            np.zeros((count, *self.slope.shape[1:])),
            np.zeros(count),
            np.zeros_like(kind),
        )
        return LinearRows(
            *(np.concatenate([getattr(self, f.name), new]) for f, new in zip(fields(self), more, strict=True))
        )

    def values(self, flow: Flow, sector_cosine: Floats) -> Floats:
        """`(rows, slots)`: what each row watches, by the AC flow. `sector_cosine` is `(slots,)`."""
        values = np.empty((len(self), len(flow.converged)))
        voltages = self.kind < CURRENT
        sign = np.where(self.kind[voltages] == LOW, -1.0, 1.0)
        values[voltages] = sign[:, None] * flow.vm_pu[self.element[voltages]]
        for kind in (CURRENT, UNBALANCE):
            if (rows := self.kind == kind).any():
                phasor = phasors(flow, kind)[self.element[rows]]
                along = (phasor * self.direction[rows, None].conj()).real
                values[rows] = np.minimum(np.abs(phasor), np.maximum(along / sector_cosine, along))
        return values

    def write_slopes(self, node_bus: Ints, out: Floats) -> None:
        """Fill `out`, `(rows, ports)`, with the slopes at the nodes."""
        _write_slopes(np.ascontiguousarray(self.slope), np.ascontiguousarray(node_bus), out)

    def linearise(self, rows: Ints, slot: int, network: Network, flow: Flow) -> None:
        """Take the slopes of `rows` at one slot of a flow."""
        buses = rows[self.kind[rows] < CURRENT]
        ends = rows[self.kind[rows] == CURRENT]
        unbalances = rows[self.kind[rows] == UNBALANCE]
        everywhere = np.arange(len(network.buses))
        if len(unbalances) < len(rows):
            self.slope[np.append(buses, ends)] = flow.sensitivities(
                slot, everywhere, self.element[buses], self.element[ends], self.direction[ends]
            )
        if isinstance(flow, PhaseFlow) and len(unbalances):
            self.slope[unbalances] = flow.unbalance_sensitivities(
                slot, everywhere, self.element[unbalances], self.direction[unbalances]
            )
        self.slope[rows[self.kind[rows] == LOW]] *= -1


@kernel(allocates=False)
def _write_slopes(slope: Floats, node_bus: Ints, out: Floats) -> None:
    nodes = len(node_bus)
    for row in range(len(slope)):
        steepest = 0.0
        for value in slope[row, 0]:
            steepest = max(steepest, abs(value))
        for component in range(out.shape[1] // nodes):
            for node in range(nodes):
                value = slope[row, component, node_bus[node]]
                out[row, component * nodes + node] = value if abs(value) > NEGLIGIBLE_SLOPE * steepest else 0.0
