"""The topologies, as arrays `(links, 2)` of sender and receiver."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from controllers.communication.conditions import Conditions
from controllers.communication.members import COORDINATOR, Members
from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError
from grid_models.names import vehicle_of

MOST_IN_COMPLETE_GRAPH = 2000


def build_graphs(conditions: Conditions, shapes: list[str], members: Members, hub: bool, seed: int) -> list[Ints]:
    """One graph for each shape, and for each custom list of links. With `hub` the coordinator is a node too."""
    nodes = np.arange(COORDINATOR if hub else 0, len(members))
    graphs = []
    for turn, shape in enumerate(shapes):
        if shape == "custom":
            graphs += [tidy(_custom(links, members, hub), conditions.directed) for links in conditions.links or ()]
        elif shape == "ring":
            graphs.append(tidy(np.column_stack([nodes, np.roll(nodes, -1)]), conditions.directed))
        elif shape == "feeder-tree":
            graphs.append(tidy(_feeder_tree(members, hub)))
        elif shape == "random":
            graphs.append(tidy(nodes[_random(len(nodes), conditions.degree, np.random.default_rng([seed, turn]))]))
        elif shape == "complete" and not hub:
            if len(nodes) > MOST_IN_COMPLETE_GRAPH:
                raise InputError(
                    f'communication.topology: {len(nodes):,} agents are too many to link all. Use "random".'
                )
            graphs.append(tidy(np.column_stack(np.triu_indices(len(nodes), 1))))
        else:
            graphs.append(tidy(np.column_stack([np.repeat(nodes[:1], len(nodes)), nodes])))
    return graphs


def tidy(pairs: Ints, directed: bool = False) -> Ints:
    """Sorted links with no loops and no repeats, in both directions unless `directed`."""
    pairs = np.asarray(pairs, np.int64).reshape(-1, 2)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.unique(pairs if directed else np.vstack([pairs, pairs[:, ::-1]]), axis=0)


def adjacency(links: Ints, nodes: int) -> sparse.csr_array:
    """Negative numbers count from the end, which gives the coordinator the last row."""
    sender, receiver = (links % max(nodes, 1)).astype(np.int32).T
    return sparse.csr_array((np.ones(len(links)), (sender, receiver)), shape=(nodes, nodes))


def hops_from_coordinator(links: Ints, agents: int) -> Floats:
    """`(agents,)`: the length of the shortest route, infinite where there is none."""
    return csgraph.dijkstra(adjacency(links, agents + 1), indices=agents, unweighted=True)[:-1]


def _random(nodes: int, degree: float, rng: np.random.Generator) -> Ints:
    """A random tree, so that the graph is connected, and random links on top up to the mean degree."""
    order = rng.permutation(nodes)
    pairs = {tuple(sorted((order[k], order[rng.integers(k)]))) for k in range(1, nodes)}
    wanted = min(round(degree * nodes / 2), nodes * (nodes - 1) // 2)
    while len(pairs) < wanted:
        pairs |= {(min(a, b), max(a, b)) for a, b in rng.integers(nodes, size=(wanted - len(pairs), 2)) if a != b}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


def _feeder_tree(members: Members, hub: bool) -> Ints:
    """The grid's branches, less those that close a mesh. The coordinator stands at the external grids."""
    network = members.network
    if network is None or members.bus is None:
        raise InputError("communication.topology: feeder-tree needs agents on a grid. Choose another topology.")
    root = network.node_count
    feeds = np.column_stack([np.full(len(network.slack_nodes), root), network.slack_nodes])
    _, parent = csgraph.breadth_first_order(adjacency(np.vstack([network.edges, feeds]), root + 1), root, False)
    child = np.flatnonzero(parent >= 0)
    place = network.electrical_node[members.bus]
    # A bus without supply has no place on the tree.
    place = np.where(place >= 0, place, root + 1 + np.arange(len(members)))
    links = _between_places(np.column_stack([parent[child], child]), place, root, downwards=True)
    if not hub:
        # The first of the agents that hang on the root stands in for it.
        top = links[(links[:, 0] == COORDINATOR) & (links[:, 1] >= 0), 1]
        links = np.where(links == COORDINATOR, top.min(initial=len(members)), links)
    return links


def _custom(links: list[tuple[int | str, int | str]], members: Members, hub: bool) -> Ints:
    """A bus stands for the agents at it. A device that is away has no links."""
    named = {end for pair in links for end in pair}
    devices = named - {"coordinator"}
    own = [next((alias for alias in (name, vehicle_of(name)) if alias in devices), None) for name in members.names]
    ends = [bus if name is None else name for name, bus in zip(own, members.bus_labels.tolist(), strict=True)]
    number: dict[int | str, int] = {end: k for k, end in enumerate(dict.fromkeys([*ends, "coordinator"]))}
    number |= {
        end: k for k, end in enumerate(sorted(e for e in named - set(number) if isinstance(e, int)), len(number))
    }
    pairs = [(number[a], number[b]) for a, b in links if a in number and b in number]
    place = np.array([number[end] for end in ends], np.int64)
    if hub and "coordinator" not in named:
        # It needs a way in, and takes the first node that is listed and there.
        first = next((number[end] for pair in links for end in pair if end in number), number["coordinator"])
        pairs += [(number["coordinator"], first), (first, number["coordinator"])]
    return _between_places(np.array(pairs, np.int64).reshape(-1, 2), place, number["coordinator"] if hub else None)


def _between_places(edges: Ints, place: Ints, hub_place: int | None, downwards: bool = False) -> Ints:
    """Links between agents from edges between places.

    The first agent at a place speaks for it, and is linked to the others there. A place with no agent belongs to the
    nearest that has one, so that a connected graph stays connected and a tree stays a tree. With `downwards` that is
    the nearest from which the edges lead to it.
    """
    agents = np.arange(len(place))
    if hub_place is not None:
        agents = np.append(COORDINATOR, agents)
        place = np.append(hub_place, place)
    if not len(place):
        return np.zeros((0, 2), np.int64)
    taken, first = np.unique(place, return_index=True)
    size = int(max(place.max(), edges.max(initial=0))) + 1
    speaker = np.zeros(size, np.int64)
    speaker[taken] = agents[first]
    owner = csgraph.dijkstra(adjacency(edges, size), downwards, taken, True, unweighted=True, min_only=True)[2]
    across = speaker[owner[edges[(owner[edges] >= 0).all(axis=1)]]]
    within = np.column_stack([speaker[place], agents])
    return np.vstack([across, within, within[:, ::-1]])
