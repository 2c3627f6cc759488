"""A coordinator and its agents."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from controllers.communication.graphs import build_graphs, hops_from_coordinator
from controllers.communication.links import Links, Mailbox
from controllers.communication.members import COORDINATOR, Members
from grid_models.arrays import Floats

if TYPE_CHECKING:
    from controllers.communication.channel import Channel


class Star(Links):
    """A link to each agent, then one from each.

    On any other topology the agents relay: a message takes the shortest route, and meets loss and delay at every hop.
    """

    def __init__(self, channel: "Channel", members: Members) -> None:
        agents, hub = np.arange(len(members)), np.full(len(members), COORDINATOR)
        super().__init__(channel, members, np.append(hub, agents), np.append(agents, hub))
        if set(shapes := channel.conditions.shapes) <= {"star", "complete"}:
            self._routes = [np.where(channel.cut(members, self.sender, self.receiver), np.inf, 1.0)]
            return
        self._routes = []
        for graph in build_graphs(channel.conditions, shapes, members, True, channel.seed):
            up = graph[~channel.cut(members, *graph.T)]
            self._routes.append(np.append(*(hops_from_coordinator(way, self.agents) for way in (up, up[:, ::-1]))))

    def hops(self) -> Floats:
        return self._routes[self.channel.turn(len(self._routes))]

    def broadcast(self, topic: str, initial: ArrayLike) -> Mailbox:
        """A mailbox at each agent for the coordinator's word. `initial`, `(agents, ...)`, stands until that comes."""
        return Mailbox(self, np.arange(self.agents), topic, initial)

    def gather(self, topic: str, initial: ArrayLike) -> Mailbox:
        """A mailbox at the coordinator for each agent's word. `initial`, `(agents, ...)`, stands until that comes."""
        return Mailbox(self, self.agents + np.arange(self.agents), topic, initial)
