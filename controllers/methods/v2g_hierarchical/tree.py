"""The feeder as the rooted tree of section 3.2.1, with the power that each line may carry."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import networkx as nx
import numpy as np
from scipy import sparse

from controllers.formulation.grid_forecast import GridForecast
from grid_models.arrays import Floats, Ints
from grid_models.power_flow import BalancedNetwork, balanced

LOWEST_VM_PU = 0.8
"""A rating is a current. It is turned into power at the band's lowest voltage, but not below this one."""


@dataclass(frozen=True)
class Tree:
    """Bus 0 is the root, and parents come before their children. Arrays over time are `(buses, slots)`."""

    parent: Ints
    """`(buses,)`, -1 at the root."""
    position: Ints
    """`(buses,)`: where each is among the grid's buses."""
    bus_of_node: Ints
    """`(nodes,)`: where the vehicles of each of the problem's nodes hang."""
    load_kw: Floats
    """L: what each bus draws besides its vehicles and its children."""
    least_kw: Floats
    most_kw: Floats
    """The bounds on all that flows into a bus from its parent, infinite where there is none."""
    meshed: bool = False
    """Whether some of its buses stand for several that lie on a loop."""

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def below(self) -> sparse.csr_array:
        """`(buses, buses)`: one where the column is the row's bus or one of its descendants."""
        return _descendants(self.parent)

    @cached_property
    def depth(self) -> Ints:
        return self.below.sum(axis=0).astype(np.int64) - 1

    @cached_property
    def above(self) -> sparse.csr_array:
        return sparse.csr_array(self.below.T)

    @cached_property
    def base_kw(self) -> Floats:
        """What flows into each bus while the vehicles are idle."""
        return self.below @ self.load_kw


def _descendants(parent: Ints) -> sparse.csr_array:
    rows = []
    columns = []
    above = bus = np.arange(len(parent))
    while len(bus):
        rows.append(above)
        columns.append(bus)
        bus = bus[parent[above] >= 0]
        above = parent[above][parent[above] >= 0]
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(where[0])), where), shape=(len(parent), len(parent)))


def feeder_tree(grid_forecast: GridForecast) -> Tree:
    """The buses between the vehicles and the external grids. A branch without vehicles is load at its fork."""
    parent, place, rating_kva, meshed = _radial(balanced(grid_forecast.network))
    used = np.unique(np.append(0, _descendants(parent)[:, place[grid_forecast.node_bus]].nonzero()[0]))
    nearest = np.full(len(parent), -1)
    nearest[used] = np.arange(len(used))
    for bus in np.flatnonzero(nearest < 0):
        nearest[bus] = nearest[parent[bus]]
    parent = np.append(-1, nearest[parent[used[1:]]])
    load_kva = np.zeros((len(used), grid_forecast.window.slots), complex)
    np.add.at(load_kva, nearest[place], grid_forecast.background_kva * grid_forecast.network.supplied[:, None])
    base_kva = _descendants(parent) @ load_kva
    operating_limits = grid_forecast.operating_limits
    limit_kva = (
        rating_kva[used, None]
        * operating_limits.max_loading_percent
        / 100
        * max(operating_limits.vm_min_pu, LOWEST_VM_PU)
    )
    limit_kw = np.sqrt(np.maximum(limit_kva**2 - base_kva.imag**2, 0.0))
    # A line that the other load overloads by itself must not be made worse; no penalty could ask for more.
    least_kw = np.minimum(-limit_kw, base_kva.real)
    most_kw = np.maximum(limit_kw, base_kva.real)
    least_kw[0] = base_kva[0].real + grid_forecast.floor_kw
    most_kw[0] = base_kva[0].real + grid_forecast.cap_kw
    position = np.zeros(len(nearest), np.int64)
    supplied = np.flatnonzero(grid_forecast.network.supplied)[::-1]
    position[place[supplied]] = supplied
    for bus in np.setdiff1d(used, place):  # The star point of a three-winding transformer has no bus of its own.
        position[bus] = position[used[parent[nearest[bus]]]]
    return Tree(
        parent, position[used], nearest[place[grid_forecast.node_bus]], load_kva.real, least_kw, most_kw, meshed
    )


@lru_cache(maxsize=4)
def _radial(network: BalancedNetwork) -> tuple[Ints, Ints, Floats, bool]:
    """The whole grid as a tree, in which the external grids are the root and each mesh is one bus.

    Returns the parents, the tree's bus for each of the grid's (the root if unsupplied), the ratings in kVA at 1 pu
    of the branches towards the parents, and whether there was a mesh.
    """
    slack = network.equations.slack
    merged = np.where(slack, network.slack_nodes[0], np.arange(len(slack)))
    graph = nx.MultiGraph((a, b, {"ends": (c, d)}) for (a, b), (c, d) in _edges(network, merged))
    graph.add_nodes_from(merged.tolist())
    bridges = [(a, b, graph[a][b][0]["ends"]) for a, b in nx.bridges(graph)]
    graph.remove_edges_from((a, b) for a, b, _ in bridges)
    group = {node: min(members) for members in nx.connected_components(graph) for node in members}
    ratings = _ratings(network)
    tree = nx.Graph()
    root = group[network.slack_nodes[0]]
    tree.add_node(root)
    tree.add_edges_from((group[a], group[b], {"kva": ratings.get(ends, np.inf)}) for a, b, ends in bridges)
    number = {root: 0}
    parent = [-1]
    rating_kva = [np.inf]
    for above, bus in nx.bfs_edges(tree, root):
        number[bus] = len(parent)
        parent.append(number[above])
        rating_kva.append(tree[above][bus]["kva"])
    place = np.array([number[group[node]] for node in merged])[network.electrical_node] * network.supplied
    return np.array(parent), place, np.array(rating_kva), graph.number_of_edges() > 0


def _edges(network: BalancedNetwork, merged: Ints) -> list[tuple[list[int], list[int]]]:
    """Each pair of joined nodes, after and before merging the external grids."""
    pairs = zip(merged[network.edges].tolist(), network.edges.tolist(), strict=True)
    return [(after, before) for after, before in pairs if after[0] != after[1]]


def _ratings(network: BalancedNetwork) -> dict[tuple[int, int], float]:
    """For each pair of nodes, the kVA at 1 pu at which the first of the parallel branches between them is full."""
    ratings: dict[tuple[int, int], float] = {}
    ends = np.flatnonzero((network.end_node >= 0) & (network.end_admittance[:, 1] != 0))
    if len(ends):
        near = network.end_node[ends]
        far = network.end_far_node[ends]
        kva = 100 * network.base_kva * np.abs(network.admittance[near, far] / network.end_admittance[ends, 1])
        for a, b, rating in zip(np.minimum(near, far).tolist(), np.maximum(near, far).tolist(), kva, strict=True):
            ratings[a, b] = min(rating, ratings.get((a, b), np.inf))
    return ratings
