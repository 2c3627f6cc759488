"""What `cutting-plane` and `peer-admm` share: the rounds, the joining, the end, and an observer's verdict."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from controllers.communication.conditions import Conditions
from controllers.communication.peers import Peers
from controllers.formulation.duality import set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.peers.feeder_head import room_kw
from controllers.methods.peers.owners import Owners
from grid_models.arrays import Floats
from grid_models.tables.table import Share, Table, Whole

INFORMED = 0
"""The one agent that the operator tells the feeder's room: the paper's i*."""
SMOOTHING = 1e-6
"""The quadratic term that makes each cost strongly convex (Assumption 2), for prices and powers of order one."""
MOST_ROUNDS = 5000


def rounds_to_cross(conditions: Conditions, hops: int) -> int:
    """The rounds within which a word that is repeated gets over `hops` links, all but once in a thousand times."""
    repeats = conditions.burst * math.log(1e-3) / math.log(min(conditions.loss, 0.95)) if conditions.loss else 0.0
    per_hop = conditions.slowest_clock + conditions.delay + conditions.jitter
    return math.ceil(max(hops, 1) * per_hop + repeats * conditions.slowest_clock)


class PeerAlgorithm(ABC):
    """The agents of one plan. All know the tariff, the units and the stopping window beforehand."""

    def __init__(self, problem: Problem, peers: Peers, room: Floats) -> None:
        self.owners = Owners(problem)
        self.peers = peers
        self.unit_kw = float(np.mean(np.concatenate([fleet.rating_kw for fleet in problem.fleets])))
        self.unit_price = problem.price_level
        self.room = room / self.unit_kw
        self.tolerance = problem.gap_percent / 100
        self.window = peers.period * rounds_to_cross(peers.channel.conditions, peers.diameter)
        self.prices = np.zeros((len(self.owners), problem.slots))
        """Each agent's own idea of the price of the feeder's room, in `unit_price`."""
        self.stopped = np.zeros(len(self.owners), bool)
        """Whose local stopping rule holds."""

    @abstractmethod
    def exchange(self) -> None:
        """One round: those who are awake read, compute and write."""

    @abstractmethod
    def schedules(self) -> Floats:
        """`(vehicles, slots)`: what each would draw if the talk ended now, in kW."""

    @abstractmethod
    def estimates(self) -> Floats:
        """The dual objective, as each agent has it or as all have it together. For observers only."""


class PeerOptions(Table):
    late_share: Share = 0.0
    """The share of the vehicles, the last in their order, that join each step's talk midway."""
    late_round: Annotated[Whole, Field(ge=1, le=MOST_ROUNDS // 2)] = 16
    """The round in which they do."""


class PeerMethod(Method):
    Options = PeerOptions
    protocol: ClassVar[type[PeerAlgorithm]]
    watch: Callable[[PeerAlgorithm], None] | None = None
    """Called after every round, for experiments."""

    def plan(self, problem: Problem) -> Plan:
        channel = self.channel
        room = room_kw(problem)
        peers = channel.peers(problem)
        agents = self.protocol(problem, peers, room)
        status = Status.ROUND_LIMIT
        peers.present[max(peers.agents - round(self.options.late_share * peers.agents), 1) :] = False
        for count in range(1, MOST_ROUNDS + 1):
            if channel.spent:
                break
            channel.begin_round()
            peers.present |= count >= self.options.late_round
            agents.exchange()
            if self.watch is not None:
                self.watch(agents)
            if agents.stopped.all():
                status = Status.UNCHECKED
                break
            if time.monotonic() > problem.deadline:
                status = Status.DEADLINE
                break
        schedules = agents.owners.by_fleet(agents.schedules())
        return _judged(
            problem, Plan(schedules, status, made_locally=True), room, agents.unit_price * agents.prices[INFORMED]
        )


def _judged(problem: Problem, plan: Plan, room: Floats, price: Floats) -> Plan:
    """Add the cost and a bound by weak duality. That takes an observer who sees all; no agent acts on it."""
    totals = problem.totals(plan.schedules)
    price = np.where(np.isfinite(room), np.maximum(price, 0.0), 0.0)
    prices = problem.by_node(problem.objective.price + price)
    plan.objective = problem.cost(plan.schedules)
    least = sum(fleet.dual_value(prices, problem.shortfall_penalty) for fleet in problem.fleets)
    drawn = totals.sum(axis=0)
    # A plan that passes the room can cost less than any that keeps it, so the bound is for the room that it takes.
    bound = least - float(price[price > 0] @ np.maximum(room, drawn)[price > 0])
    # With next to nothing left to charge, the gap would be a percentage of rounding errors.
    set_bound(plan, bound, max(problem.scale(plan.objective, totals), 0.01 * problem.price_level))
    if (excess := float((drawn - room).max())) > max(problem.gap_percent / 100 * drawn.max(), 0.05):
        plan.notices["no-agreement"] = (
            f"The vehicles did not agree: their plans exceed the feeder's room by up to {excess:.2f} kW."
        )
        plan.gap_percent = np.nan
    return plan
