"""How the agents talk: transfers between neighbours that keep a sum, and a token that visits everyone."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from controllers.communication.peers import Peers
from grid_models.arrays import Floats

MOST_TRIES = 200
T = TypeVar("T")


class Transfers:
    """In each round, each agent gains its own offer less its neighbour's, over every link.

    Agents send the running sum of their offers, and set what they hear against their own sum of the same round. A lost
    message then only delays a transfer, and with no faults this is (21).
    """

    def __init__(self, peers: Peers, topic: str, shape: tuple[int, ...]) -> None:
        self.peers = peers
        self._sums = np.zeros((peers.agents, *shape))
        self._box = peers.mailbox(topic, self._sums[peers.sender])
        self._gains = np.zeros_like(self._box.heard)
        self._past = dict[int, Floats]()

    def exchange(self, offers: Floats) -> Floats:
        """One round. Returns all that each agent has gained so far, `(agents, ...)`."""
        peers = self.peers
        box = self._box
        channel = self.peers.channel
        channel.begin_round()
        self._sums = self._past[channel.traffic.rounds] = self._sums + offers
        heard = box.send(self._sums[peers.sender])
        for sent_in in np.unique(box.sent_in[box.fresh]).tolist():
            links = box.fresh & (box.sent_in == sent_in)
            self._gains[links] = self._past[sent_in][peers.receiver[links]] - heard[links]
        self._past.pop(channel.traffic.rounds - channel.longest_delay, None)
        return peers.sum_in(self._gains)


class Tour:
    """A token that walks the graph depth first. Each hop is repeated until it is acknowledged."""

    def __init__(self, peers: Peers) -> None:
        self.peers = peers
        self.holder = 0
        self._hops = 0
        given = peers.channel.conditions
        self._neighbours = [peers.receiver[peers.sender == agent].tolist() for agent in range(peers.agents)]
        failing = 1 - (1 - given.loss) ** 2
        tries = 1 if not failing else MOST_TRIES if failing == 1 else given.burst * math.log(1e-6) / math.log(failing)
        waits = peers.period * math.ceil(given.slowest_clock)
        self._patience = min(math.ceil(tries), MOST_TRIES) * waits + 2 * (
            math.ceil(given.delay) + given.jitter + waits - 1
        )

    def lap(self, token: T, visit: Callable[[int, T], T]) -> T | None:
        """The token after every agent has had it once. None if some cannot be reached, or the rounds run out."""
        path = [self.holder]
        seen = {self.holder}
        token = visit(self.holder, token)
        while len(seen) < self.peers.agents:
            ahead = [agent for agent in self._neighbours[self.holder] if agent not in seen]
            if self.peers.channel.spent or not (ahead or len(path) > 1):
                return None
            target = ahead[0] if ahead else path[-2]
            if (arrived := self._hop(target, (token, sorted(seen)))) is None:
                if not ahead:
                    return None
                self._neighbours[self.holder].remove(target)
                continue
            self.holder = target
            token = arrived[0]
            if ahead:
                path = [*path, target]
                seen = seen | {target}
                token = visit(target, token)
            else:
                path.pop()
        return token

    def _hop(self, target: int, payload: T) -> T | None:
        peers = self.peers
        channel = self.peers.channel
        arrived = None
        self._hops += 1
        for _ in range(self._patience):
            if channel.spent:
                break
            channel.begin_round()
            awake = peers.awake
            if awake[self.holder] and target in peers.neighbours(self.holder):
                peers.send(self.holder, target, "token", (self._hops, payload))
            if awake[target]:
                for message in peers.receive(target):
                    if message.topic == "token" and message.payload[0] == self._hops:
                        arrived = message.payload[1]
                if arrived is not None and self.holder in peers.neighbours(target):
                    peers.send(target, self.holder, "receipt", (self._hops,))
            if any(m.topic == "receipt" and m.payload[0] == self._hops for m in peers.receive(self.holder)):
                return arrived
        return None
