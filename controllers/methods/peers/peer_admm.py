"""Consensus ADMM on the dual (10) of "Asynchronous Distributed Charging Protocol for Plug-in Electric Vehicles".

It is the comparator of that paper's section VI-C. Each link demands equal prices at its two ends. Ours: all agents
move at once; a link's multiplier is averaged with what is heard, so that a lost message only postpones it; and every
agent holds an equal share of the room, which takes far fewer rounds than leaving it all with one.
"""

import numpy as np

from controllers.communication.peers import Peers
from controllers.formulation.problem import Problem
from controllers.methods.peers.algorithm import INFORMED, SMOOTHING, PeerAlgorithm, PeerMethod
from grid_models.arrays import Bools, Floats, Ints

PENALTY = 1.0
"""Of a link, for prices and powers of order one."""
SHARE_PENALTY = 4.0


class PriceConsensus(PeerAlgorithm):
    """The talk spreads from the informed agent, and the share with it. Whom it never reaches follows the tariff.

    An agent's share, and the rule that prices are not negative, act as one more neighbour, which lives inside it.
    """

    def __init__(self, problem: Problem, peers: Peers, room: Floats) -> None:
        super().__init__(problem, peers, room)
        agents = peers.agents
        slots = problem.slots
        self._two_way = peers.reverse >= 0
        if not self._two_way.all():
            peers.channel.notices["topology"] = "peer-admm needs links that work both ways, and leaves out the others."
        self._multipliers = peers.mailbox("multiplier", np.zeros((len(peers), slots)))
        self._shares = peers.mailbox("share", np.zeros((len(peers), slots)))
        self._share = np.zeros((agents, slots))
        self._share[INFORMED] = self.room / agents
        self._reached = np.arange(agents) == INFORMED
        self._held = np.zeros((len(peers), slots))
        """Each link's multiplier, kept at its receiving end."""
        self._inner = np.zeros((2, agents, slots))
        """The multipliers of the link to the share: at the vehicle's end and at the share's."""
        self._moved_in = np.zeros(agents, np.int64)
        self._power = self._respond(np.arange(agents), self.prices, SMOOTHING)

    def _respond(self, who: Ints, prices: Floats, stiffness: Floats | float) -> Floats:
        prices = self.owners.tariff[who] + self.unit_price * prices
        return self.owners.respond(who, prices, self.unit_kw / (self.unit_price * stiffness)) / self.unit_kw

    def exchange(self) -> None:
        peers = self.peers
        box = self._multipliers
        now = self.peers.channel.traffic.rounds
        who = np.flatnonzero(peers.awake & self._reached)
        alive = box.sent_in >= 0
        # The proximal step of each dual function, by way of the schedule. A link counts once it has carried a word.
        weight = (SHARE_PENALTY + PENALTY * peers.sum_in(1.0 * alive))[who]
        pull = (self._inner[0] + peers.sum_in(self._held))[who] / weight[:, None]
        self._power[who] = self._respond(who, pull, 1 / weight)
        self.prices[who] = pull + self._power[who] / weight[:, None]

        sending = self._two_way & self._reached[peers.sender]
        self._pass_share_on(sending & ~alive[peers.reverse])
        heard = box.send(2 * PENALTY * self.prices[peers.sender] - self._held[peers.reverse], sending)
        step = (heard - self._held) * box.fresh[:, None]
        self._held += 0.5 * step
        moved = peers.sum_in(np.abs(step).max(axis=1))
        moved[who] += self._meet_share(who)
        self._moved_in[(moved > 0.2 * self.tolerance) | ~peers.present] = now
        self.stopped = now - self._moved_in >= self.window

    def _pass_share_on(self, sending: Bools) -> None:
        heard = self._shares.send(self._share[self.peers.sender], sending)
        told = self.peers.receiver[self._shares.fresh]
        self._share[told] = heard[self._shares.fresh]
        self._reached[told] = True

    def _meet_share(self, who: Ints) -> Floats:
        at_vehicle, at_share = inner = self._inner[:, who]
        from_share = 2 * np.maximum(at_share - self._share[who], 0.0) - at_share
        step = np.array([from_share, 2 * SHARE_PENALTY * self.prices[who] - at_vehicle]) - inner
        self._inner[:, who] += 0.5 * step
        return np.abs(step).max(axis=(0, 2), initial=0.0)

    def schedules(self) -> Floats:
        return self.unit_kw * self._power

    def estimates(self) -> Floats:
        """The sum of the agents' dual functions, each at its own prices."""
        paid = np.vdot(self.prices, self._power - np.where(np.isfinite(self._share), self._share, self._power))
        cost = self.owners.cost(np.arange(len(self._power)), self.schedules()).sum()
        return np.array([cost + self.unit_price * self.unit_kw * paid])


class PeerAdmm(PeerMethod):
    protocol = PriceConsensus
