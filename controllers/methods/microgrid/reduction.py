"""A grid as its agents see it (Cortés, Definition 5.1 and Lemmas 5.1 to 5.3).

A *drop* is one minus a voltage phasor, in units of the phasor that the transformers' ratios alone would give. With
consumption `s` at the agents, the thesis's linear model is `drop = turn * impedance @ conj(s)`.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.errors import InputError
from grid_models.power_flow import BalancedNetwork

MOST_AGENTS = 1000
"""The matrices over agents are dense."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """An agent is an electrical node that has devices and is not held by an external grid."""

    nodes: Ints
    """`(agents,)`: their nodes in the network."""
    buses: Ints
    """`(agents,)`: the position of a bus at each."""
    nominal: Complexes
    """`(agents,)`: the phasor that a drop is measured from, in per unit."""
    links: Ints
    """`(links, 2)`: sender and receiver, for every pair that a path without a third agent joins."""
    admittance: Floats
    """`(agents, agents)` in kVA per unit: G without the row of node 0. Zero between agents without a link."""
    impedance: Floats
    """Its inverse, W."""
    share: Floats
    """`(agents, buses)`: the part of each bus's load that acts as if drawn at an agent. W^-1 F, for the loads."""
    turn: complex
    """`exp(j theta)`, for the one impedance angle of Assumption 5.2."""
    trust: float
    """The share of a load estimated from phasors that can be taken over at once. 1 if that assumption holds."""

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def jacobi_spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of G scaled to a unit diagonal."""
        root = np.sqrt(np.diag(self.admittance))
        return np.linalg.eigh(self.admittance / np.outer(root, root))

    @cached_property
    def overlap(self) -> float:
        """The largest eigenvalue of W scaled to a unit diagonal: 1 if no two agents share a line, at most `agents`."""
        root = np.sqrt(np.diag(self.impedance))
        return float(np.linalg.eigvalsh(self.impedance / np.outer(root, root))[-1])


@lru_cache(maxsize=4)
def reduce_to_agents(network: BalancedNetwork, device_buses: tuple[int, ...]) -> Reduction:
    """Kron reduction onto the nodes of `device_buses` (positions), with all external grids as node 0."""
    slack = network.equations.slack
    if (held := (network.equations.voltage_controlled & ~slack)[network.electrical_node] & network.supplied).any():
        raise InputError(
            f"control.method: the microgrid algorithms cannot model a generator that holds its voltage, as at bus "
            f"{network.buses[held][0]}. Make it a static generator, or use admm."
        )
    buses = np.array(device_buses, np.int64)
    buses = buses[network.supplied[buses] & ~slack[network.electrical_node[buses]]]
    nodes, first = np.unique(network.electrical_node[buses], return_index=True)
    if len(nodes) > MOST_AGENTS:
        raise InputError(
            f"control.method: the microgrid algorithms take devices at up to {MOST_AGENTS:,} buses, "
            f"not {len(nodes):,}. Use admm."
        )
    nominal = _nominal_phasors(network)
    free = np.flatnonzero(~slack)
    a, b = network.edges.T
    series = -np.conj(nominal[a]) * np.asarray(network.admittance[a, b]) * nominal[b] * network.base_kva
    incidence = sparse.eye_array(len(slack), format="csr")[a] - sparse.eye_array(len(slack), format="csr")[b]
    incidence = incidence[:, free]

    def response(weights: np.ndarray) -> np.ndarray:
        """`(nodes, agents)`: the drop everywhere for a unit current at each agent."""
        drops = np.zeros((len(slack), len(nodes)), weights.dtype)
        if len(nodes):
            laplacian = sparse.csc_array(incidence.T @ sparse.diags_array(weights) @ incidence)
            drops[free] = splu(laplacian).solve((free[:, None] == nodes).astype(weights.dtype))
        return drops

    reach = response(np.abs(series))
    links = _neighbours(network, nodes)
    impedance = (reach[nodes] + reach[nodes].T) / 2
    inverse = np.linalg.inv(impedance)
    admittance = np.diag(np.diag(inverse))
    admittance[*links.T] = inverse[*links.T]
    share = inverse @ reach[network.electrical_node].T * network.supplied
    # The angle that fits the agents' own driving-point impedances best. Losses need some resistance.
    true = response(series)[nodes]
    turn = np.exp(1j * np.clip(np.angle(np.trace(true)), 0.0, np.radians(89.0)))
    misread = np.linalg.eigvals(admittance @ true / turn)
    trust = max(float((1 / misread).real.min(initial=1.0)), 0.05)
    return Reduction(nodes, buses[first], nominal[nodes], links, admittance, impedance, share, turn, trust)


def _nominal_phasors(network: BalancedNetwork) -> Complexes:
    """`(nodes,)`: the external grids' voltages, carried through the transformers' ratios and phase shifts."""
    ends = np.flatnonzero((network.branch_kind[network.end_branch] != "line") & (network.end_node >= 0))
    ratio: dict[tuple[int, int], complex] = {}
    for end in ends:
        near = network.end_node[end]
        far = network.end_far_node[end]
        own, mutual = network.end_admittance[end]
        if mutual:
            ratio[near, far] = -own / mutual
            ratio[far, near] = -mutual / own
    graph = nx.Graph(network.edges.tolist())
    graph.add_edges_from((-1, node) for node in network.slack_nodes.tolist())
    nominal = network.equations.flat.copy()
    for parent, child in nx.bfs_edges(graph, -1):
        if parent >= 0:
            nominal[child] = nominal[parent] * ratio.get((parent, child), 1.0)
    return nominal


def _neighbours(network: BalancedNetwork, nodes: Ints) -> Ints:
    """Definition 5.1. Two agents are joined directly, or border on the same stretch of grid without agents."""
    size = len(network.equations.slack)
    a, b = network.edges.T
    joined = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), shape=(size, size))
    passive = np.flatnonzero(~network.equations.slack & ~np.isin(np.arange(size), nodes))
    count, stretch = connected_components(joined[passive][:, passive], directed=False)
    borders = joined[nodes][:, passive] @ sparse.eye_array(max(count, 1), format="csr")[stretch]
    linked = (joined[nodes][:, nodes] + borders @ borders.T).toarray() > 0
    np.fill_diagonal(linked, False)
    return np.argwhere(linked)
