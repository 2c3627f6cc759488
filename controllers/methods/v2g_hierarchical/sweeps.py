"""One round of section 3.4.1: demand is summed up the tree, and prices come down it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from controllers.communication.channel import Channel
from controllers.communication.members import Members
from controllers.methods.v2g_hierarchical.tree import Tree
from grid_models.arrays import Bools, Floats, Ints


class VehiclePrices(NamedTuple):
    """What each vehicle holds after a round."""

    price: Floats
    """`(vehicles, slots)`"""
    stiffness: Floats
    """How fast its price rises if it and all others draw a kW more."""
    age: Floats
    """In rounds, of the demand that the price answers."""
    fresh: Bools


class Sweeps:
    """The tree's buses are the channel's first agents, and the vehicles follow. `bus` is `(vehicles,)`.

    A demand message is a profile, a number of vehicles and the sum of the rounds in which they spoke. A price message
    is a profile, a stiffness and the round of the demand that it answers. Whatever is lost or late is replaced by
    the last value heard.
    """

    def __init__(self, channel: Channel, members: Members, tree: Tree, bus: Ints) -> None:
        self.channel = channel
        self.tree = tree
        self.bus = bus
        buses = len(tree)
        vehicles = len(bus)
        self._slots = tree.load_kw.shape[1]
        parent = np.append(tree.parent[1:], bus)
        child = np.arange(1, buses + vehicles)
        self._peers = peers = channel.peers(members, np.column_stack([child, parent]))
        self._under = tree.below @ sparse.csr_array((np.ones(vehicles), (bus, np.arange(vehicles))), (buses, vehicles))
        self.vehicles = self._under.sum(axis=1).astype(np.int64)
        """`(buses,)`: how many hang below each."""
        self.age = np.zeros(buses)
        """`(buses,)`: as in `VehiclePrices`, of each bus's last price."""
        self._direct = channel.reliable and channel.log is None
        if self._direct:
            return
        self._up = np.flatnonzero(peers.sender > peers.receiver)
        """The link from each agent but the root to its parent."""
        self._down = peers.reverse[self._up]
        self._depth = np.append(tree.depth, tree.depth[bus] + 1)
        self._level = self._depth[np.maximum(peers.sender, peers.receiver)]
        self._upward = peers.sender > peers.receiver
        self._children = sparse.csr_array((np.ones(len(child)), (parent, self._up)), (buses, len(peers)))
        self._sums, self._signals = np.zeros((2, buses + vehicles, self._slots + 2))
        self._sums[:buses, :-2] = tree.base_kw
        self._demands = peers.mailbox("demand", self._sums[peers.sender])
        self._prices = peers.mailbox("price", self._signals[peers.sender])

    def true_demand_kw(self, power_kw: Floats) -> Floats:
        """`(buses, slots)`: equation (3.2), as an observer knows it."""
        return self.tree.base_kw + self._under @ power_kw

    def up(self, power_kw: Floats) -> Floats:
        """The flow into each bus as that bus knows it, once the vehicles have sent `power_kw`."""
        self.channel.begin_round()
        buses = len(self.tree)
        if self._direct:
            self.channel.count(len(self._peers), self._slots + 2)
            return self.true_demand_kw(power_kw)
        self._sums[buses:, :-2], self._sums[buses:, -2:] = power_kw, (1, self.channel.traffic.rounds)
        for level in range(self._depth.max(), 0, -1):
            heard = self._demands.send(self._sums[self._peers.sender], self._upward & (self._level == level))
            self._sums[:buses] = self._children @ heard
            self._sums[:buses, :-2] += self.tree.load_kw
        return self._sums[:buses, :-2]

    def down(self, price: Floats, curvature: Floats) -> VehiclePrices:
        """Each bus adds its own `price`, `(buses, slots)`, and that price's slope per kW, `(buses,)`."""
        tree = self.tree
        now = self.channel.traffic.rounds
        if self._direct:
            stiffness = (tree.above @ (curvature * self.vehicles))[self.bus]
            return VehiclePrices((tree.above @ price)[self.bus], stiffness, 0 * stiffness, np.ones(len(self.bus), bool))
        buses = len(tree)
        count, rounds = self._sums[: len(tree), -2:].T
        own = np.zeros_like(self._signals)
        own[:buses, :-2] = price
        own[:buses, -2] = curvature * np.maximum(count, 1)
        own[:, -1] = now
        np.divide(rounds, count, out=own[:buses, -1], where=count > 0)
        self._signals[0] = own[0]
        before = self._prices.sent_in[self._down]
        informed = np.append(True, before >= 0)
        for level in range(1, self._depth.max() + 1):
            sending = ~self._upward & (self._level == level) & informed[self._peers.sender]
            heard = self._prices.send(self._signals[self._peers.sender], sending)[self._down]
            self._signals[1:, :-1] = heard[:, :-1] + own[1:, :-1]
            self._signals[1:, -1] = np.minimum(heard[:, -1], own[1:, -1])
            informed[1:] = self._prices.sent_in[self._down] >= 0
        fresh = (self._prices.sent_in[self._down] > before)[buses - 1 :] & self._peers.awake[buses:]
        held = self._signals[buses:]
        self.age = np.where(informed[:buses], now - self._signals[:buses, -1], now)
        return VehiclePrices(held[:, :-2], held[:, -2], now - held[:, -1], fresh)
