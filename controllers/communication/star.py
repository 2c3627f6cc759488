"""A coordinator and its agents."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.communication.graphs import build_graphs, hops_from_coordinator
from controllers.communication.links import Links, Mailbox
from controllers.communication.members import COORDINATOR, Members
from grid_models.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from controllers.communication.channel import Channel

MOST_REPEATS = 300
RARELY = 0.1
"""A wait that is to miss no more than this share of the answers lasts at least a network model's time-out."""
_NEVER = 2**62


class Star(Links):
    """A link to each agent, then one from each.

    On any other topology the agents relay: a message takes the shortest route, and meets loss and delay at every hop.
    """

    def __init__(self, channel: "Channel", members: Members) -> None:
        agents = np.arange(len(members))
        hub = np.full(len(members), COORDINATOR)
        super().__init__(channel, members, np.append(hub, agents), np.append(agents, hub))
        if set(shapes := channel.conditions.shapes) <= {"star", "complete"}:
            self._routes = [np.where(channel.cut(members, self.sender, self.receiver), np.inf, 1.0)]
            return
        self._routes = []
        for graph in build_graphs(channel.conditions, shapes, members, True, channel.seed):
            up = graph[~channel.cut(members, *graph.T)]
            self._routes.append(np.ravel([hops_from_coordinator(way, self.agents) for way in (up, up[:, ::-1])]))

    def hops(self) -> Floats:
        return self._routes[self.channel.turn(len(self._routes))]

    def broadcast(self, topic: str, initial: ArrayLike) -> Mailbox:
        """A mailbox at each agent for the coordinator's word. `initial`, `(agents, ...)`, stands until that comes."""
        return Mailbox(self, np.arange(self.agents), topic, initial)

    def gather(self, topic: str, initial: ArrayLike) -> Mailbox:
        """A mailbox at the coordinator for each agent's word. `initial`, `(agents, ...)`, stands until that comes."""
        return Mailbox(self, self.agents + np.arange(self.agents), topic, initial)

    def patience(self, missed: float = 1e-6) -> int:
        """The rounds after which the farthest agent has answered a `call`, but for a chance of `missed`.

        It follows from the network's usual quality, as a time-out would, and is at most `MOST_REPEATS` round trips.
        """
        given = self.channel.conditions
        turns = len(self._routes)
        delay = self._longest_trip * given.delay + 2 * given.jitter
        success = (1 - given.loss) ** self._longest_trip / (1 + min(delay, 1.0) * bool(given.delay % 1 or given.jitter))
        tries = 1.0 if success >= 1 else np.log(missed) / np.log1p(-max(success, 1e-9))
        pace = max(given.burst * (1 - given.loss), 1.0) * np.ceil(given.slowest_clock)
        away = (turns - 1) * given.change_every
        repeats = min(max(tries, 1.0) * pace, max(MOST_REPEATS, np.ceil(given.slowest_clock)))
        rounds = int(np.ceil(repeats + delay + away))
        if (network := self.channel.network) is not None and missed <= RARELY:
            return max(rounds, network.timeout_rounds)
        return rounds

    def call(
        self,
        topic: str,
        whom: Bools,
        questions: Sequence[Any],
        answers: Sequence[Any],
        sizes: tuple[Ints | int, Ints | int],
        most_rounds: int,
    ) -> tuple[Bools, Bools]:
        """Ask `whom` in every round until each has answered, for at most `most_rounds`, which it begins itself.

        An agent answers whenever it wakes to a question; an answer that comes after the call is void. `questions` and
        `answers` hold one payload per agent, for the log, and `sizes` their numbers. Returns whom the question
        reached, and whose answer came back: the caller may use no other.
        """
        channel = self.channel
        count = self.agents
        numbers = np.concatenate([np.broadcast_to(size, count) for size in sizes])
        payloads = [*questions, *(answers or [None] * count)] if channel.log is not None else ()
        reached = np.zeros(count, bool)
        unread = np.zeros(count, bool)
        back_in = np.full(count, _NEVER)
        arriving: dict[int, list[Ints]] = {}
        waiting = np.flatnonzero(whom)
        for _ in range(most_rounds):
            if not len(waiting):
                break
            channel.begin_round()
            now = channel.traffic.rounds
            out = self.transmit(waiting, topic, (payloads[link] for link in waiting), numbers[waiting])
            for late in np.flatnonzero(np.bincount(out[out >= 0])).tolist():
                arriving.setdefault(now + late, []).append(waiting[out == late])
            for batch in arriving.pop(now, ()):
                unread[batch] = True
            replying = np.flatnonzero(unread & self.awake)
            reached[replying] = True
            unread[replying] = False
            used = count + replying
            back = self.transmit(used, topic, (payloads[link] for link in used), numbers[used])
            back_in[replying] = np.minimum(back_in[replying], np.where(back >= 0, now + back, _NEVER))
            waiting = waiting[back_in[waiting] > now]
        return reached, back_in <= channel.traffic.rounds

    @cached_property
    def _longest_trip(self) -> float:
        """In hops, there and back."""
        trips = np.reshape(self._routes, (len(self._routes), 2, self.agents)).sum(axis=1)
        return float(trips[np.isfinite(trips)].max(initial=2.0))
