"""Cutting a system into regions with few lines between them and about as many generators in each (4.4.3.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from controllers.milp.unit_commitment.system import System
from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError, suggest

UNITS_PER_REGION = 18
"""Where the user names no number."""
IMBALANCE = 0.15
"""The share by which the smaller side of a cut may miss its weight, to cut fewer lines."""


@dataclass(frozen=True)
class Regions:
    count: int
    of_plant: Ints
    """In the order of `System.plants`."""
    of_node: Ints


def find_regions(
    system: System, wanted: int | Sequence[Sequence[int | str]] | None, cut_off: Sequence[int] = ()
) -> Regions:
    """`wanted` is a number, or each region's bus labels, or without a network each region's plants.

    Buses that are `cut_off` may be listed, and are passed over.
    """
    plants = system.plants
    nodes = len(system.demand_mw)
    at = np.array([plant.node for plant in plants])
    places = len(plants) if system.network is None else nodes
    if wanted is None:
        wanted = min(max(round(len(system.units) / UNITS_PER_REGION), 2), places)
    if not isinstance(wanted, int):
        if system.network is None and any(isinstance(member, str) for region in wanted for member in region):
            of_plant = assigned(wanted, {plant.name: k for k, plant in enumerate(plants)}, len(plants), "generator")
            return Regions(len(wanted), of_plant, np.zeros(nodes, np.int64))
        wanted = [[bus for bus in region if bus not in cut_off] for region in wanted]
        wanted = [region for region in wanted if region or not cut_off]
        of_node = assigned(wanted, system.bus_node or {}, nodes, "bus")
        of_node = of_node if system.network is None else spread(of_node, system.network.ends)
        return Regions(len(wanted), of_node[at], of_node)
    if wanted > places:
        raise InputError(f"regions: {wanted} is too many for this system. Ask for at most {places}.")
    if system.network is None:
        # Dealt out by size, so that every region has units of every kind.
        order = np.lexsort(
            (-np.array([plant.capacity_mw for plant in plants]), np.arange(len(plants)) >= len(system.units))
        )
        return Regions(wanted, np.argsort(order) % wanted, np.zeros(nodes, np.int64))
    generators = np.bincount(at[: len(system.units)], minlength=nodes).astype(float)
    of_node = partition(system.network.ends, generators + 0.5 * max(len(system.units), 1) / nodes, wanted)
    return Regions(wanted, of_node[at], of_node)


def assigned(regions: Sequence[Sequence[int | str]], position: dict, size: int, what: str) -> Ints:
    """The region of each position. It is -1 where no label names the position, as inside a transformer."""
    region = np.full(size, -1)
    for number, members in enumerate(regions):
        if not members:
            raise InputError(f"regions[{number + 1}]: it is empty. Leave it out.")
        for member in members:
            if member not in position:
                raise InputError(f"regions[{number + 1}]: there is no {what} {member!r}. {suggest(member, position)}")
            if region[position[member]] not in (-1, number):
                raise InputError(f"regions: {what} {member!r}, or one joined to it, is in two regions. Keep it in one.")
            region[position[member]] = number
    if left := [label for label, at in position.items() if region[at] < 0]:
        raise InputError(f"regions: {what} {left[0]!r} is in no region ({len(left)} in all). Add each to one.")
    return region


def spread(region: Ints, ends: Ints) -> Ints:
    """Nodes of no region join a neighbour's. The graph must be connected."""
    region = region.copy()
    near, far = np.vstack([ends, ends[:, ::-1]]).T
    while (joining := (region[near] < 0) & (region[far] >= 0)).any():
        region[near[joining]] = region[far[joining]]
    return region


def partition(ends: Ints, weight: Floats, count: int) -> Ints:
    """The region of each node of a connected graph: by repeated spectral bisection, then by moving single nodes."""
    size = len(weight)
    graph = sparse.csr_array((np.ones(2 * len(ends)), (ends.ravel(), ends[:, ::-1].ravel())), shape=(size, size))
    region = np.zeros(size, np.int64)
    waiting = [(np.arange(size), 0, count)]
    while waiting:
        nodes, first, parts = waiting.pop()
        region[nodes] = first
        if parts > 1:
            half = parts // 2
            one, other = _bisect(graph[nodes][:, nodes], weight[nodes], half, parts - half)
            waiting += [(nodes[one], first, half), (nodes[other], first + half, parts - half)]
    inner = ends[region[ends[:, 0]] == region[ends[:, 1]]]
    piece = csgraph.connected_components(sparse.coo_array((np.ones(len(inner)), inner.T), (size, size)))[1]
    largest = [np.bincount(piece[region == k], weight[region == k]).argmax() for k in range(count)]
    return _smoothed(spread(np.where(np.isin(piece, largest), region, -1), ends), graph, weight)


def _bisect(graph: sparse.csr_array, weight: Floats, parts: int, others: int) -> tuple[Ints, Ints]:
    size = len(weight)
    laplacian = sparse.csc_array(csgraph.laplacian(graph))
    if size < 300:
        vectors = eigh(laplacian.toarray(), subset_by_index=(1, min(3, size - 1)))[1]
    else:
        vectors = eigsh(laplacian, 4, sigma=-1e-4, v0=np.cos(np.arange(size)))[1]
    taken = np.arange(parts, size - others + 1)
    cuts = []
    for vector in np.hstack([vectors, -vectors]).T:
        order = np.argsort(vector, kind="stable")
        rank = np.argsort(order)
        a, b = sparse.triu(graph).nonzero()
        opened, closed = (np.bincount(side(rank[a], rank[b]), minlength=size) for side in (np.minimum, np.maximum))
        miss = abs(np.cumsum(weight[order])[taken - 1] / weight.sum() * (parts + others) / parts - 1)
        score = np.cumsum(opened - closed)[taken - 1] * (1 + miss) + 1e6 * np.maximum(miss - IMBALANCE, 0)
        cuts.append((score.min(), np.split(order, [taken[score.argmin()]])))
    one, other = min(cuts, key=lambda cut: cut[0])[1]
    return one, other


def _smoothed(region: Ints, graph: sparse.csr_array, weight: Floats) -> Ints:
    """Move nodes to where more of their neighbours are, or as many if that evens out the weights."""
    load = np.bincount(region, weight)
    for node in np.tile(np.arange(len(region)), 3):
        own = region[node]
        links = np.bincount(region[graph.indices[slice(*graph.indptr[node : node + 2])]])
        kept = links[own] if own < len(links) else 0
        # With two links into its own region, the node may be all that holds that region together.
        for other in np.flatnonzero(links >= 1) if kept == 1 else ():
            most_load = load[own] if links[other] == kept else max(load[own], (1 + IMBALANCE) * load.mean())
            if other != own and load[other] + weight[node] < most_load - 1e-9:
                load[own], load[other], region[node] = load[own] - weight[node], load[other] + weight[node], other
                break
    return region
