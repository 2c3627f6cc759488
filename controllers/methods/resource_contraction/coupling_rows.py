"""A step's limits, as they stand after the latest AC flow, laid out for `controllers.methods.resource_contraction`."""

import time
from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy import sparse

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet
from controllers.communication.star import Star
from controllers.fleets.chargers.on_off import SwitchingVehicles
from controllers.formulation.problem import SOFT_LIMIT_FACTOR, Problem
from controllers.methods.resource_contraction.coupling import Coupling
from controllers.methods.resource_contraction.exchange import Exchange
from controllers.methods.resource_contraction.fleet_subproblems import ChargerGroup, Waivers
from controllers.methods.resource_contraction.subproblem import Subproblems
from grid_models.arrays import Bools, Floats


class CouplingRows:
    """The `present` devices, holding `schedules`, under a shared row for each limit and slot that they could break."""

    def __init__(
        self, problem: Problem, schedules: Sequence[Floats], present: Bools, channel: Channel, star: Star | None
    ) -> None:
        self.problem = problem
        self._others = schedules
        limits = problem.limits
        rising = np.maximum(limits.matrix, 0)
        falling = np.minimum(limits.matrix, 0)
        least, most = problem.power_bounds
        self.kept = (rising @ most + falling @ least > limits.bound) & limits.matrix.any(axis=1, keepdims=True)
        """`(limits, slots)`: those that have a shared row."""
        limit, slot = np.nonzero(self.kept)
        bound = limits.bound[self.kept]
        picked = sparse.csr_array(limits.matrix)[limit].tocoo()
        entries = (picked.data, (picked.row, picked.col * problem.slots + slot[picked.row]))
        rows = sparse.csr_array(entries, (len(limit), problem.ports * problem.slots))
        self._chargers: dict[int, ChargerGroup] = {}
        places = []
        numbers = by_fleet(np.arange(len(present)), problem.fleets)
        for k, mask in enumerate(by_fleet(present, problem.fleets)):
            if mask.any():
                fleet = cast(SwitchingVehicles, problem.fleets[k])
                self._chargers[k] = ChargerGroup(problem, fleet, np.flatnonzero(mask), schedules[k], rows)
                places.append(numbers[k][mask])
        agent_groups: list[Subproblems] = list(self._chargers.values())
        self.dearest = SOFT_LIMIT_FACTOR * problem.shortfall_penalty
        """The price of a kW of relief, which is the highest in the problem."""
        if len(soft := np.flatnonzero(bound < 0)):
            steepest = abs(limits.matrix).max(axis=1)[limit[soft]]
            waived = sparse.csr_array((-steepest, (soft, np.arange(len(soft)))), (len(limit), len(soft)))
            agent_groups.append(Waivers(waived, -bound[soft] / steepest, self.dearest))
            places.append(np.zeros(0, np.int64))
        self.coupling = Coupling(agent_groups, np.full(len(bound), -np.inf), bound)
        deadline = problem.deadline - time.monotonic() + time.perf_counter()
        self.exchange = Exchange(channel, agent_groups, deadline, star, places)
        self.least = np.minimum((rising @ least + falling @ most)[self.kept], 0.0) + np.minimum(bound, 0.0)
        """The lowest that each shared row's total can be."""

    @property
    def prices(self) -> Floats:
        """On the coupling's rows. They are kept with the limits, which hand them on to the next step."""
        return self.problem.limits.multipliers[self.kept] * self.coupling.scale

    @prices.setter
    def prices(self, prices: Floats) -> None:
        self.problem.limits.multipliers[:] = 0.0
        self.problem.limits.multipliers[self.kept] = prices / self.coupling.scale

    def schedules(self, vectors: Sequence[Floats] | None = None) -> list[Floats]:
        """At the agent groups' `vectors`, or else at the points that they hold."""
        schedules = [x.copy() for x in self._others]
        for number, (k, agent_group) in enumerate(self._chargers.items()):
            schedules[k][agent_group.index, 0] = agent_group.vector() if vectors is None else vectors[number]
        return schedules

    def bound(self) -> float:
        """The dual function at the present prices, neither contracted nor perturbed."""
        replies = self.exchange.ask("least", self.coupling.at_ports(self.prices))
        return float(sum(reply.sum() for reply in replies.values()) - self.prices @ self.coupling.upper)
