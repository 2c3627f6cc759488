"""Algorithm 1 and Theorem 1 of Camisa and Notarstefano.

From "A Distributed Mixed-Integer Framework to Stochastic Optimal Microgrid Control", Section IV.
"""

import time

import numpy as np

from controllers.communication.peers import Peers
from controllers.methods.stochastic_primal.agent import PrimalAgent
from controllers.methods.stochastic_primal.curves import Allocation
from controllers.methods.stochastic_primal.hull import Hull
from controllers.methods.stochastic_primal.messaging import Transfers
from controllers.methods.stochastic_primal.rows import PricedRows
from grid_models.arrays import Floats

MOST_CONSENSUS_ROUNDS = 2000
AGREEMENT = 1e-4


class Allocations:
    """Each agent's share `y` of the rows' limits, `(agents, amounts, rows)`. The shares add up to the limits.

    With `points`, (20) is over the convex hull, to which each iteration adds that many points at most. With none, it
    is over the linear relaxation.
    """

    def __init__(self, rows: PricedRows, agents: list[PrimalAgent], peers: Peers, start: Floats, points: int) -> None:
        self.rows = rows
        self.agents = agents
        self.peers = peers
        self.points = points
        self.start = self.shares = start
        self.multipliers = np.zeros_like(start)
        self._transfers = Transfers(peers, "multipliers", start.shape[1:])
        self._hulls = [Hull(agent, start.shape[2]) for agent in agents] if points else []
        # A step of 1 moves a share by a typical agent's range, if its price is the highest and all neighbours' zero.
        typical = np.array([np.median(w[w > 0]) if w.any() else 0.0 for w in rows.width.T])
        self._unit = typical[:, None] / np.maximum(rows.working_price, 1e-300) * (rows.sign != 0)
        self._unit /= max(peers.degree.mean(), 1)

    def _allocation(self, agent: int) -> Allocation:
        return Allocation(self.rows.sign, self.shares[agent], self.rows.working_price)

    def iterate(self, step: float) -> None:
        """(20) and (21). An agent that sleeps keeps its multipliers."""
        for k in np.flatnonzero(self.peers.awake).tolist():
            own = self._allocation(k)
            slope = (
                self._hulls[k].slope(own.curve, self.points) if self.points else self.agents[k].relaxed(own.curve)[1]
            )
            self.multipliers[k] = own.multipliers(slope)
        self.shares = self.start + self._transfers.exchange(step * self._unit * self.multipliers)

    def schedules(self) -> list[Floats]:
        """(22), which each agent can solve after any iteration."""
        return [agent.respond(self._allocation(k).curve) for k, agent in enumerate(self.agents)]

    def violation_bound(self, schedules: list[Floats], deadline: float) -> Floats | None:
        """Theorem 1's bound on each row's excess under `schedules`, by consensus. None if the agents do not agree."""
        terms = np.array([self._term(k, x) for k, x in enumerate(schedules)])
        # Transfers that are still under way leave the sum of the shares off the limits by this much.
        return averaged(self.peers, len(terms) * (terms + self.shares - self.start), deadline)

    def _term(self, k: int, x: Floats) -> Floats:
        """One agent's part. Any `l` below its share will do, so the bounds of its variables stand in for (29)'s."""
        rows = self.rows
        agent = self.agents[k]
        own = self._allocation(k)
        relaxed = agent.relaxed(own.curve)[0]
        cost, least = (agent.cost(point) + own.curve.value(agent.matrix @ point) for point in (x, relaxed))
        if cost <= least + 1e-7 * max(abs(least), 1.0):
            return np.maximum(rows.excess(agent.matrix @ x, self.shares[k]), 0.0)
        lowest = np.where(rows.sign > 0, rows.reach[k, 0, :, None], -rows.reach[k, 1, :, None])
        lowest = np.minimum(np.where(np.isfinite(lowest), lowest, np.inf), self.shares[k])
        worst = agent.respond(Allocation(rows.sign, lowest, rows.working_price).curve)
        recourse = np.vdot(rows.working_price, np.maximum(rows.excess(agent.matrix @ worst, lowest), 0.0))
        cheapest = rows.working_price[rows.sign != 0].min()
        return (agent.cost(worst) - agent.cost(x) + recourse) / cheapest * (rows.sign != 0)


def averaged(peers: Peers, values: Floats, deadline: float = np.inf) -> Floats | None:
    """The mean by average consensus, as the highest of the estimates. None if the agents do not agree in time."""
    given = peers.channel.conditions
    transfers = Transfers(peers, "consensus", values.shape[1:])
    # Late news acts like a longer step.
    lateness = (1 + given.delay + given.jitter) * given.burst * peers.period * given.slowest_clock
    weight = max(1 - given.loss, 0.01) / (peers.degree.max() + 1) / lateness
    estimates = values
    for _ in range(MOST_CONSENSUS_ROUNDS):
        if np.ptp(estimates, axis=0).max() <= AGREEMENT * np.abs(estimates).max():
            return estimates.max(axis=0)
        if peers.channel.spent or time.perf_counter() > deadline:
            break
        estimates = values - transfers.exchange(weight * estimates)
    return None
