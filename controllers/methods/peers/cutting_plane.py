"""Cutting-plane consensus ("Asynchronous Distributed Charging Protocol for Plug-in Electric Vehicles", IV and V).

Ours: the regulariser covers the prices alone; an owner without a cut is left out of (16), in place of the bound (18);
and a vehicle's schedule is the mix of its own cuts, in place of (11). docs/peer-to-peer.md gives the reasons.
"""

import numpy as np

from controllers.communication.peers import Peers
from controllers.formulation.problem import Problem
from controllers.methods.peers.algorithm import INFORMED, SMOOTHING, PeerAlgorithm, PeerMethod
from controllers.methods.peers.cuts import CutSet, combine
from grid_models.arrays import Floats, Ints


class CutExchange(PeerAlgorithm):
    """Algorithm 1 at every agent. One that has stopped is silent, but listens, and takes up work again on news."""

    def __init__(self, problem: Problem, peers: Peers, room: Floats) -> None:
        super().__init__(problem, peers, room)
        self.sets = [CutSet.empty(problem.slots, self.room if i == INFORMED else None) for i in range(peers.agents)]
        self.satisfied = np.zeros(peers.agents, bool)
        """Condition 2: the agent's own dual function bears out its solution."""
        self._changed_in = np.zeros(peers.agents, np.int64)

    def exchange(self) -> None:
        peers = self.peers
        now = self.peers.channel.traffic.rounds
        awake = np.flatnonzero(peers.awake)
        behind = np.zeros(peers.agents, bool)
        for i in awake.tolist():
            before = self.sets[i]
            heard = [message.payload for message in peers.receive(i)]
            self.sets[i] = after = combine([before, *heard], self.tolerance)
            behind[i] = any(cuts.rank != after.rank for cuts in heard)
            if after.rank != before.rank:
                self.prices[i] = after.price
                self._changed_in[i] = now
                self.satisfied[i] = False
        self._cut(awake[~self.satisfied[awake]], now)
        # Condition 1. No cut is made within epsilon, so J comes to rest altogether.
        self.stopped[awake] = (self.satisfied & (now - self._changed_in >= self.window))[awake]
        for i in awake[(behind | ~self.stopped)[awake]].tolist():
            peers.tell_neighbours(i, "cuts", self.sets[i])

    def _cut(self, who: Ints, now: int) -> None:
        """Equation (19)."""
        schedules = self._respond(who)
        slopes = schedules / self.unit_kw
        intercepts = self.owners.cost(who, schedules) / (self.unit_price * self.unit_kw)
        intercepts += 0.5 * SMOOTHING * np.square(slopes).sum(axis=1)
        for i, intercept, slope in zip(who.tolist(), intercepts, slopes, strict=True):
            cuts = self.sets[i]
            self.satisfied[i] = cuts.allows(i) < intercept + slope @ cuts.price + cuts.epsilon(self.tolerance)
            if not self.satisfied[i]:
                self.sets[i] = cuts.with_cut(i, now, intercept, slope)

    def _respond(self, who: Ints) -> Floats:
        """Equation (11)."""
        prices = self.owners.tariff[who] + self.unit_price * self.prices[who]
        return self.owners.respond(who, prices, self.unit_kw / (SMOOTHING * self.unit_price))

    def responses(self) -> Floats:
        """`(vehicles, slots)`: the schedules that the paper would take, each the best at its agent's prices."""
        return self._respond(np.arange(len(self.sets)))

    def schedules(self) -> Floats:
        schedules = self.responses()
        for i, cuts in enumerate(self.sets):
            if (mix := cuts.mix(i)) is not None:
                schedules[i] = self.unit_kw * mix
        return schedules

    def estimates(self) -> Floats:
        return self.unit_price * self.unit_kw * np.array([cuts.value for cuts in self.sets])


class CuttingPlane(PeerMethod):
    protocol = CutExchange
