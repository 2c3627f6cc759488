"""Agents that talk to their neighbours, with no coordinator."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from controllers.communication.graphs import adjacency
from controllers.communication.links import Links, Mailbox
from controllers.communication.members import Members
from grid_models.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from controllers.communication.channel import Channel


class Peers(Links):
    """The links are those of all `graphs`, which take turns. They are sorted by sender, then by receiver."""

    def __init__(self, channel: "Channel", members: Members, graphs: Sequence[Ints]) -> None:
        size = max(len(members), 1)
        keys = [graph[:, 0] * size + graph[:, 1] for graph in graphs]
        self._keys = np.unique(np.concatenate(keys))
        super().__init__(channel, members, self._keys // size, self._keys % size)
        self._turns = [np.isin(self._keys, own) for own in keys]
        cut = channel.cut(members, self.sender, self.receiver)
        self._routes = [np.where(turn & ~cut, 1.0, np.inf) for turn in self._turns]
        self._first = np.searchsorted(self.sender, np.arange(size + 1))
        self.period = 1 if len(graphs) == 1 else len(graphs) * channel.conditions.change_every
        """The rounds in which every link has had its turn."""

    @property
    def active(self) -> Bools:
        turn = self._turns[self.channel.turn(len(self._turns))]
        return turn if self.present.all() else turn & self.present[self.sender] & self.present[self.receiver]

    def hops(self) -> Floats:
        return self._routes[self.channel.turn(len(self._routes))]

    def neighbours(self, agent: int) -> Ints:
        """Those to whom `agent` can send in this round."""
        own = slice(self._first[agent], self._first[agent + 1])
        return self.receiver[own][self.active[own]]

    def tell_neighbours(self, agent: int, topic: str, payload: Any) -> None:
        """`send` to each of them."""
        for neighbour in self.neighbours(agent).tolist():
            self.send(agent, neighbour, topic, payload)

    def mailbox(self, topic: str, initial: ArrayLike) -> Mailbox:
        """One value per link. For one value per agent, start with and send `values[peers.sender]`."""
        return Mailbox(self, np.arange(len(self)), topic, initial)

    def sum_in(self, values: np.ndarray) -> np.ndarray:
        """`(agents, ...)`: the sum of `values`, `(links, ...)`, over the links that lead to each agent."""
        flat = values.reshape(len(self), int(np.prod(values.shape[1:])))
        return (self._incoming @ flat).reshape(self.agents, *values.shape[1:])

    @cached_property
    def reverse(self) -> Ints:
        """`(links,)`: the link that leads back, or -1."""
        back = self.receiver * self.agents + self.sender
        found = np.minimum(np.searchsorted(self._keys, back), len(self) - 1)
        return np.where(self._keys[found] == back, found, -1)

    @cached_property
    def degree(self) -> Ints:
        """`(agents,)`: the number of links that lead to each, in all graphs together."""
        return np.bincount(self.receiver, minlength=self.agents)

    @cached_property
    def diameter(self) -> int:
        """The longest shortest route, in all graphs together, between agents that have one."""
        lengths = csgraph.shortest_path(adjacency(np.column_stack([self.sender, self.receiver]), self.agents))
        return int(lengths[np.isfinite(lengths)].max(initial=0))

    @cached_property
    def parts(self) -> Ints:
        """`(agents,)`: equal for agents that can reach each other despite this step's outages. For reports only."""
        up = np.column_stack([self.sender, self.receiver])[np.isfinite(self._routes).any(axis=0)]
        return csgraph.connected_components(adjacency(up, self.agents), connection="strong")[1]

    @cached_property
    def _incoming(self) -> sparse.csr_array:
        entries = np.ones(len(self)), (self.receiver, np.arange(len(self)))
        return sparse.csr_array(entries, shape=(self.agents, len(self)))
