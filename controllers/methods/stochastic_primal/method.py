"""`stochastic-primal`: blocks share out their common rows among themselves, with no coordinator."""

import time
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from controllers.communication.peers import Peers
from controllers.methods.milp_method import DistributedMethod
from controllers.methods.stochastic_primal.agent import EmptyBlockError, PrimalAgent
from controllers.methods.stochastic_primal.allocating import Allocations
from controllers.methods.stochastic_primal.messaging import Tour
from controllers.methods.stochastic_primal.rows import PricedRows
from controllers.methods.stochastic_primal.token_passing import Settlement
from controllers.milp.problem import BlockProblem, Solution
from controllers.milp.result import BlockResult, Progress
from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.tables.table import Lowered, Positive, Table, Whole

HALVINGS = 5
"""The step is halved after each such part of the iterations, as the paper's is after 100 of 500."""
HULL_POINTS = 2
Effort = Annotated[Whole, Field(ge=0, le=1_000_000)]


class PrimalOptions(Table):
    mode: Annotated[Literal["settled", "published"], Lowered] = "settled"
    iterations: Effort = 100
    step: Positive = 3.0
    laps: Effort = 30


class StochasticPrimal(PrimalOptions, DistributedMethod):
    """Camisa and Notarstefano, "A Distributed Mixed-Integer Framework to Stochastic Optimal Microgrid Control", IV.

    The mode "published" is Algorithm 1. "settled" is ours: it solves (20) over the linear relaxation, and then passes
    a token for `laps` laps (see settling.py).
    """

    def run(self, problem: BlockProblem) -> BlockResult:
        if not (np.isfinite(problem.lower) | np.isfinite(problem.upper)).any():
            raise InputError("stochastic-primal shares out the limits of shared rows, and there are none. Use central.")
        rows = PricedRows(problem)
        try:
            return Decomposition(rows, self.channel().peers(len(rows.agents)), self).solve(self.deadline())
        except EmptyBlockError as error:
            return BlockResult(None, bound=np.inf, notes=[f"Block '{error}' has no feasible point."])


class Decomposition:
    """One problem, whose agents are those of `peers` in the same order."""

    def __init__(self, rows: PricedRows, peers: Peers, options: PrimalOptions) -> None:
        if (peers.reverse < 0).any():
            raise InputError("stochastic-primal needs links that work both ways. Remove communication.directed.")
        self.rows = rows
        self.peers = peers
        self.options = options
        self.tour = Tour(peers)
        names = [rows.problem.blocks[k].name for k in rows.agents]
        self.agents = [PrimalAgent(*parts) for parts in zip(names, rows.milps, rows.matrices, strict=True)]
        self.finished = True
        """False if the rounds, the time or the links gave out first."""
        self.prices = np.zeros_like(rows.price)
        """Those behind the bound."""
        self.trace: list[tuple[int, Solution]] = []
        """An observer's record: the joint schedule after so many iterations and laps."""
        self._began = time.perf_counter()
        self._history = list[Progress]()

    def solve(
        self,
        deadline: float = np.inf,
        start: Sequence[Floats] | None = None,
        certify: bool = True,
        trace_every: int = 0,
    ) -> BlockResult:
        """`start` is a guess at each agent's vector. `certify` asks for Theorem 1's bound."""
        options = self.options
        channel = self.peers.channel
        settling = self.options.mode == "settled"
        allocations = Allocations(
            self.rows, self.agents, self.peers, self._shares(start), 0 if settling else HULL_POINTS
        )
        part = 0.25 if settling else 0.9
        budget = channel.conditions.rounds
        now = time.perf_counter()
        iterations = options.iterations
        until = now + part * (deadline - now)
        if budget is not None:
            iterations = min(iterations, int((part if settling else 1) * (budget - channel.traffic.rounds)))
        done = 0
        while done < iterations and time.perf_counter() < until:
            if trace_every and done % trace_every == 0:
                self._observe(done, allocations.schedules())
            allocations.iterate(options.step / 2 ** (HALVINGS * done // iterations))
            done += 1
        self.finished = settling or done == options.iterations
        schedules = allocations.schedules()
        self._observe(done, schedules)
        details: dict[str, Any] = {"iterations": done}
        if certify:
            bound = allocations.violation_bound(schedules, now + 1.1 * part * (deadline - now))
            excess = self.rows.excess(np.sum([a.matrix @ x for a, x in zip(self.agents, schedules, strict=True)], 0))
            details["violation"] = float(excess.max(initial=0.0))
            details["violation_bound"] = None if bound is None else float(bound.max())
        if not settling:
            return self._result(schedules, -np.inf, details)
        return self._settled(schedules, allocations.multipliers, options.laps, deadline, details, bool(trace_every))

    def repair(self, schedules: list[Floats], prices: Floats, deadline: float = np.inf) -> BlockResult:
        """Only the exact laps, for feasible `schedules` of a problem whose limits have moved a little.

        `prices` are those of that problem. They serve the bound, for which any will do.
        """
        prices = np.minimum(prices, self.rows.price) if prices.shape == self.prices.shape else self.prices
        return self._settled(schedules, np.repeat(prices[None], len(schedules), axis=0), 0, deadline, {}, False)

    def _shares(self, start: Sequence[Floats] | None) -> Floats:
        """Each agent gets what it needs for its guess, and an equal part of what the guesses leave."""
        rows = self.rows
        count = len(self.agents)
        if start is not None:
            own = np.array([agent.matrix @ x for agent, x in zip(self.agents, start, strict=True)])
            total = self.tour.lap(np.zeros(own.shape[1]), lambda k, total: total + own[k])
            if total is not None and self.tour.lap(total, lambda _, total: total) is not None:
                return rows.sign * own[:, :, None] - rows.excess(total) / count
        return np.repeat(rows.limit[None] / count, count, axis=0)

    def _settled(
        self, schedules: list[Floats], prices: Floats, laps: int, deadline: float, details: dict[str, Any], traced: bool
    ) -> BlockResult:
        settlement = Settlement(self.rows, self.agents, self.tour, schedules)
        count = details.get("iterations", 0)

        def on_lap() -> None:
            nonlocal count
            count += 1
            if traced:
                self._observe(count, settlement.kept)

        self.finished = settlement.run(prices, laps, deadline, on_lap)
        self.prices = settlement.bounding_prices
        self._observe(count + 1, settlement.kept)
        return self._result(settlement.kept, settlement.bound, details)

    def _observe(self, count: int, schedules: list[Floats]) -> None:
        problem = self.rows.problem
        seconds = time.perf_counter() - self._began
        self.trace.append((count, solution := problem.named(self.rows.completed(schedules))))
        cost = np.inf if self.rows.hard.any() and problem.violations(solution) else problem.cost(solution)
        self._history.append(Progress(self.peers.channel.traffic.rounds, seconds, cost, -np.inf))

    def _result(self, schedules: list[Floats], bound: float, details: dict[str, Any]) -> BlockResult:
        traffic = self.peers.channel.traffic
        solution = self.rows.problem.named(self.rows.completed(schedules))
        history = [*self._history[:-1], self._history[-1]._replace(bound=bound)]
        notes = [] if self.finished else ["The agents were stopped early, and this is the schedule that they had."]
        return BlockResult(
            solution, self.rows.problem.cost(solution), bound, traffic.rounds, history, notes, details, traffic.messages
        )
