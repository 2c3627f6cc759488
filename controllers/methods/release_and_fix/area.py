"""A region's part of the network: its lines, and its perceptions of the angles and flows at its boundary (4.3)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from grid_models.arrays import Floats, Ints
from grid_models.power_flow.dc import DcNetwork

WATCHED_FROM = 0.97
"""The share of its limit from which a line takes part. One that is far from it would only slow the iteration."""
LINE_WEIGHT = 3.0
"""The penalty on a line's limit, for its size."""
ANGLE_WEIGHT = 0.2
"""An angle counts as this share of the flow that it would drive over a typical line."""


@dataclass(frozen=True, eq=False)
class AreaData:
    """All that a region knows of the network. Its own nodes come first, then the far ends of its boundary lines."""

    nodes: Ints
    """Their numbers in the whole network."""
    network: DcNetwork
    """A boundary line has its limits in only one of its two regions."""
    region: Ints
    """`(nodes,)`."""
    demand_mw: Floats
    """`(own nodes, slots)`."""
    fed: Ints
    """The positions of the nodes that have plants."""
    mw_per_rad: float
    size_mw: float
    """Agreed by all regions: what turns an angle into MW, and the size of a flow."""


def area_data(network: DcNetwork, demand_mw: Floats, region: Ints, fed: Ints, number: int) -> AreaData:
    inside = region[network.ends] == number
    lines = inside.any(axis=1)
    own = np.flatnonzero(region == number)
    nodes = np.append(own, np.setdiff1d(network.ends[lines], own))
    position = np.zeros(network.nodes, np.int64)
    position[nodes] = np.arange(len(nodes))
    low, high = (
        np.where(inside[:, 0], side, end)[lines] for side, end in ((network.low_mw, -np.inf), (network.high_mw, np.inf))
    )
    local = DcNetwork(len(nodes), position[network.ends[lines]], network.mw_per_rad[lines], low, high)
    typical = float(np.median(abs(network.mw_per_rad))) if len(lines) else 1.0
    size_mw = max(float(abs(demand_mw).sum(axis=0).max()) / (region.max() + 1), 1e-3)
    return AreaData(nodes, local, region[nodes], demand_mw[own], position[fed], ANGLE_WEIGHT * typical, size_mw)


class Area:
    """The *quantities*, in MW, are the output at each node with plants, then for each neighbour the angles and flows
    that the two share, then the flow of every line.

    ADMM is written in its Douglas-Rachford form. For each quantity `centre` holds the consensus value less the
    scaled multiplier, and `value` is the nearest point to it that obeys the region's own nodal balances (110).
    """

    def __init__(self, data: AreaData, fed_size: Floats) -> None:
        self.data = data
        network = data.network
        own = len(data.demand_mw)
        self.laplacian = network.laplacian.toarray()[:own]
        flows = network.flow_matrix.toarray()
        sizes = [fed_size]
        rows = [self.laplacian[data.fed]]
        self.fed = slice(len(data.fed))
        self.links: dict[int, slice] = {}
        count = len(data.fed)
        for neighbour in np.unique(data.region[own:]).tolist():
            ties = np.flatnonzero((data.region[network.ends] == neighbour).any(axis=1))
            ends = np.unique(network.ends[ties])
            rows += [data.mw_per_rad * np.eye(network.nodes)[ends[np.argsort(data.nodes[ends])]], flows[ties]]
            self.links[neighbour] = slice(count, count := count + len(ends) + len(ties))
        self.shared = slice(len(data.fed), count)
        self.lines = slice(count, None)
        self.weight = np.concatenate(
            [1 / sizes[0], np.full(count - len(data.fed), 1 / data.size_mw), np.zeros(len(flows))]
        )
        """Times the penalty, this turns MW into prices."""
        quantities = np.vstack([*rows, flows])
        passive = np.setdiff1d(np.arange(own), data.fed)
        balances = self.laplacian[passive]
        free = linalg.null_space(balances) if len(passive) else np.eye(network.nodes)
        self._by_angle = quantities
        self._directions = quantities @ free
        self._base = -quantities @ np.linalg.pinv(balances) @ data.demand_mw[passive]
        self._base[self.fed] += data.demand_mw[data.fed]
        self.low = network.low_mw[:, None]
        self.high = network.high_mw[:, None]
        self._line_weight = LINE_WEIGHT / np.clip((network.high_mw - network.low_mw) / 2, 1e-6, data.size_mw)
        self.centre, self.value = np.zeros((2, *self._base.shape))
        self._weigh()

    def _weigh(self) -> None:
        root = np.sqrt(self.weight)
        self._nearest = np.linalg.pinv(root[:, None] * self._directions, rcond=1e-10) * root
        self._offset = self._base - self._directions @ (self._nearest @ self._base)

    def project(self) -> None:
        self.value = self._directions @ (self._nearest @ self.centre) + self._offset

    def align(self, angles: Floats) -> None:
        """Take these angles as the consensus, with the multipliers as they are."""
        value = self._by_angle @ angles
        value[self.fed] += self.data.demand_mw[self.data.fed]
        self.centre += value - self.value
        self.project()

    def prices(self, penalty: float) -> Floats:
        return penalty * self.weight[:, None] * (self.value - self.centre)

    def rescale(self, factor: float) -> None:
        """For a penalty that grows by `factor`, with the multipliers as they are."""
        self.centre = self.value + (self.centre - self.value) / factor

    def resume(self, prices: Floats, weight: Floats, penalty: float) -> None:
        """Take over the multipliers of an earlier window, unless the network has changed."""
        if prices.shape == self.centre.shape:
            self.weight[self.lines] = weight[self.lines]
            self.centre = self.value - prices / (penalty * np.where(self.weight > 0, self.weight, np.inf)[:, None])
            self._weigh()
            self.project()

    def line_prices(self, penalty: float) -> Floats:
        """`(lines, slots)`: the multipliers of the limits, positive at an upper one."""
        wanted = 2 * self.value[self.lines] - self.centre[self.lines]
        return penalty * self.weight[self.lines, None] * (wanted - np.clip(wanted, self.low, self.high))

    @property
    def watched(self) -> Ints:
        return np.flatnonzero(self.weight[self.lines])

    def watch(self, flows: Floats) -> None:
        near = (flows > WATCHED_FROM * self.high) | (flows < WATCHED_FROM * self.low)
        if len(new := self.lines.start + np.flatnonzero(near.any(axis=1) & (self.weight[self.lines] == 0))):
            self.weight[new], self.centre[new] = self._line_weight[new - self.lines.start], self.value[new]
            self._weigh()

    def exchange(self, heard: dict[int, Floats]) -> dict[int, Floats]:
        """One step of the consensus, (115), (117) and (119). Where nothing was heard, the old values stand."""
        for neighbour, theirs in heard.items():
            self.centre[self.links[neighbour]] += (theirs - self.centre[self.links[neighbour]]) / 2
        flows = self.value[self.lines]
        centre = self.centre[self.lines]
        centre += np.clip(2 * flows - centre, self.low, self.high) - flows
        self.project()
        return self.words()

    def words(self) -> dict[int, Floats]:
        """For each neighbour: the perceptions plus their scaled multipliers."""
        return {neighbour: 2 * self.value[rows] - self.centre[rows] for neighbour, rows in self.links.items()}

    @cached_property
    def _reduction(self) -> tuple[Ints, Ints, Floats]:
        """The ports, the inner nodes, and the inverse of the Laplacian among those."""
        data = self.data
        own = len(self.laplacian)
        ports = np.union1d(data.network.ends[(data.network.ends >= own).any(axis=1)], np.flatnonzero(data.nodes == 0))
        inner = np.setdiff1d(np.arange(own), ports)
        return ports, inner, np.linalg.inv(self.laplacian[np.ix_(inner, inner)])

    def equivalent(self) -> tuple[Ints, Floats]:
        """The boundary nodes by their numbers, and the Kron reduction of the own nodes' balances to them."""
        ports, inner, inverse = self._reduction
        full = np.zeros((len(self.data.nodes),) * 2)
        full[: len(self.laplacian)] = self.laplacian
        to_inner = full[np.ix_(ports, inner)]
        return self.data.nodes[ports], full[np.ix_(ports, ports)] - to_inner @ inverse @ full[np.ix_(inner, ports)]

    def reduced(self, fed: Floats) -> Floats:
        """What `fed`, `(nodes, slots)`, amounts to at the boundary nodes."""
        ports, inner, inverse = self._reduction
        return fed[ports] - self.laplacian[np.ix_(inner, ports)].T @ (inverse @ fed[inner])

    def angles(self, fed: Floats, at_ports: Floats) -> Floats:
        """At all nodes, from those at the boundary."""
        ports, inner, inverse = self._reduction
        angles = np.zeros(fed.shape)
        angles[ports] = at_ports
        angles[inner] = inverse @ (fed[inner] - self.laplacian[np.ix_(inner, ports)] @ at_ports)
        return angles

    def net_output(self, output: Floats) -> Floats:
        """`(nodes, slots)`, for the output at each node with plants."""
        fed = np.zeros((len(self.data.nodes), output.shape[1]))
        fed[: len(self.laplacian)] = -self.data.demand_mw
        fed[self.data.fed] += output
        return fed

    def check(self, angles: Floats) -> float:
        """The worst overload in MW."""
        flows = self.data.network.flow_matrix @ angles
        self.watch(flows)
        return float(np.maximum(flows - self.high, self.low - flows).max(initial=0.0))
