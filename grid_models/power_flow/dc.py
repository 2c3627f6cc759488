"""The DC approximation of a network: no losses, every voltage at 1 pu, and flows linear in the angles."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError

if TYPE_CHECKING:
    from grid_models.power_flow.network import BalancedNetwork


@dataclass(frozen=True, eq=False)
class DcNetwork:
    """Lines between nodes. Branches in parallel are one line, which is full when the first of them is."""

    nodes: int
    ends: Ints
    """`(lines, 2)`. A flow is positive from the first to the second."""
    mw_per_rad: Floats
    low_mw: Floats
    high_mw: Floats
    """`(lines,)`: the limits of `flows`, less what phase shifters drive round the loops."""

    @classmethod
    def of(cls, network: "BalancedNetwork", max_loading_percent: float = 100.0, join_slacks: bool = False) -> Self:
        """With `join_slacks`, stiff lines with no limit, which come last, make all external grids one."""
        size = network.admittance.shape[0]
        a, b = network.edges.T
        base_mva = network.base_kva / 1000
        if not len(a):
            return cls(size, network.edges, *np.zeros((3, 0)))
        held = network.slack_nodes[1:] if join_slacks else np.zeros(0, np.int64)
        ends = np.vstack([network.edges, np.column_stack([np.full(len(held), network.slack_nodes[0]), held])])
        if csgraph.connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (size, size)))[0] > 1:
            raise InputError("The grid falls into parts that no line joins. Commit each part as a grid of its own.")
        stiffness = sparse.csr_array((network.stiffness, (network.pattern.rows, network.pattern.columns)))
        # The two mutual admittances differ only by the phase shift. The sign of the reactance settles the root.
        series = np.sqrt(network.admittance[a, b] * network.admittance[b, a])
        series *= np.where(series.imag * stiffness[a, b] < 0, -1, 1)
        reactance = (1 / series).imag
        mw_per_rad = base_mva / np.where(np.abs(reactance * series) > 1e-3, reactance, 1 / np.abs(series))
        with np.errstate(divide="ignore"):
            limit_mw = (
                max_loading_percent
                * base_mva
                * np.abs(series)
                / largest_by_line(network, np.abs(network.end_admittance[:, 1]))
            )
        shift = np.angle(-network.admittance[a, b] / series)
        given = np.angle(network.equations.flat)
        shift = np.append(shift, given[network.slack_nodes[0]] - given[held])
        mw_per_rad = np.append(mw_per_rad, np.full(len(held), 1000 * np.median(np.abs(mw_per_rad))))
        limit_mw = np.append(limit_mw, np.full(len(held), np.inf))
        unshifted = cls(size, ends, mw_per_rad, -limit_mw, limit_mw)
        pushed = mw_per_rad * shift
        idle_mw = unshifted.flows(unshifted.incidence.T @ pushed) - pushed
        return cls(size, ends, mw_per_rad, -limit_mw - idle_mw, limit_mw - idle_mw)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """`(lines, nodes)`."""
        count = len(self.ends)
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), self.ends.ravel())
        return sparse.csr_array(entries, shape=(count, self.nodes))

    @cached_property
    def flow_matrix(self) -> sparse.csr_array:
        """`(lines, nodes)`: MW per radian."""
        return sparse.csr_array(sparse.diags_array(self.mw_per_rad) @ self.incidence)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """`(nodes, nodes)`: from angles to what each node feeds in."""
        return sparse.csr_array(self.incidence.T @ self.flow_matrix)

    def angles(self, fed_mw: Floats) -> Floats:
        """For what each node feeds in, `(nodes, ...)`."""
        return grounded_solve(self.laplacian, fed_mw)

    def flows(self, fed_mw: Floats) -> Floats:
        return self.flow_matrix @ self.angles(fed_mw)


def largest_by_line(network: "BalancedNetwork", values: Floats) -> Floats:
    """`(edges, ...)`: the largest of `values`, `(ends, ...)`, over the branch ends between each two nodes."""
    near = network.end_node
    far = network.end_far_node
    size = network.admittance.shape[0]
    live = (near >= 0) & (near != far)
    largest = np.zeros((len(network.edges), *values.shape[1:]))
    keys = np.minimum(near, far) * size + np.maximum(near, far)
    np.maximum.at(largest, np.searchsorted(network.edges @ [size, 1], keys[live]), values[live])
    return largest


def grounded_solve(laplacian: sparse.sparray, fed: Floats) -> Floats:
    """Angles, with node 0 as the reference that takes up any imbalance."""
    angles = np.zeros(fed.shape)
    if len(fed) > 1:
        angles[1:] = splu(sparse.csc_array(laplacian)[1:, 1:]).solve(fed[1:])
    return angles
