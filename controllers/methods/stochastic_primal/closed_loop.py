"""`stochastic-primal` in closed loop, and the central solution of the same two-stage problem."""

import time
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from controllers.errors import SolverError
from controllers.formulation.duality import set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.central_options import CentralOptions
from controllers.methods.method import Method
from controllers.methods.milp_central import Central
from controllers.methods.stochastic_primal.method import Decomposition, Effort, PrimalOptions
from controllers.methods.stochastic_primal.model import TwoStage
from controllers.methods.stochastic_primal.rows import PricedRows
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult
from grid_models.arrays import Floats
from grid_models.tables.table import Positive

MOST_PASSES = 10
NEAR = 40
"""In tolerances: limits that have moved no further than this need only a repair of the last plan."""
WIDE_GAP = 0.1


def _scale(problem: Problem, cost: float, totals: Floats) -> float:
    """Payments and earnings often cancel in a microgrid, so a gap is a share of the devices' turnover at least."""
    turnover = float(np.abs(totals[: problem.nodes] * problem.objective.price[: problem.nodes]).sum())
    return max(abs(cost), turnover, 1e-9)


class TwoStageMethod(Method):
    """Solves, corrects the limits by the AC flow of the plan, and solves again until they hold."""

    among_peers: ClassVar[bool] = False

    def plan(self, problem: Problem) -> Plan:
        model = TwoStage(problem)
        limits = problem.limits
        schedules = list(problem.start or [fleet.safe() for fleet in problem.fleets])
        limits.correct(totals := problem.totals(schedules))
        last = None
        solved_for = np.zeros(0)
        status = Status.ROUND_LIMIT
        for _ in range(MOST_PASSES):
            near = solved_for.shape == limits.bound.shape and bool(
                np.isclose(solved_for, limits.bound, rtol=0, atol=NEAR * limits.tolerance).all()
            )
            solved_for = limits.bound.copy()
            blocks = model.blocks(totals)
            last, finished = self._solve(model, blocks, schedules, last if near else None)
            if last.solution is None:
                raise SolverError("The two-stage problem was not solved in time.")
            schedules = model.schedules(last.solution)
            expected_kw = model.base_kw(totals)
            totals = problem.totals(schedules)
            # The next step corrects the later slots again, so only the losses of the first must be right.
            losses_known = abs(model.base_kw(totals)[0] - expected_kw[0]) <= 0.005 * np.abs(totals[:, 0]).sum() + 0.01
            holds = limits.correct(totals) and limits.hold(totals)
            if time.monotonic() > problem.deadline:
                status = Status.DEADLINE
            elif finished and holds and losses_known:
                status = Status.ROUNDED
            elif finished and not self.channel.spent:
                continue
            break
        limits.multipliers[:] = np.where(limits.excess(totals) > -4 * limits.tolerance, problem.price_level, 0.0)
        assert last is not None and last.solution is not None
        cost = blocks.cost(last.solution)
        plan = Plan(schedules, status, cost, integral=True, made_locally=self.among_peers)
        if status == Status.ROUNDED and np.isfinite(last.bound):
            set_bound(plan, last.bound, _scale(problem, cost, totals))
            plan.status = Status.OPTIMAL if plan.gap_percent <= problem.gap_percent else status
        return plan

    @abstractmethod
    def _solve(
        self, model: TwoStage, blocks: BlockProblem, guess: list[Floats], last: BlockResult | None
    ) -> tuple[BlockResult, bool]:
        """The result, and whether the method finished. `last` was for these rows, at nearly these limits."""


class TwoStageCentral(TwoStageMethod):
    """What `central` is beside a grid connection: one MILP, which always goes to HiGHS."""

    Options = CentralOptions

    def _solve(
        self, model: TwoStage, blocks: BlockProblem, guess: list[Floats], last: BlockResult | None
    ) -> tuple[BlockResult, bool]:
        left_s = model.problem.deadline - time.monotonic()
        limit_s = max(left_s, 1e-3) if np.isfinite(left_s) else None
        return Central(gap_percent=model.problem.gap_percent, time_limit_s=limit_s).run(blocks), True


class LoopOptions(PrimalOptions):
    """Each step starts from the last plan, and so needs less."""

    iterations: Effort = 20
    step: Positive = 0.3
    laps: Effort = 20


class StochasticPrimalMethod(TwoStageMethod):
    """Camisa and Notarstefano, "A Distributed Mixed-Integer Framework to Stochastic Optimal Microgrid Control", IV."""

    Options = LoopOptions
    among_peers = True
    _prices: Floats
    """Of the last pass. Each step's first pass sets them anew, so a checkpoint needs none."""

    def _solve(
        self, model: TwoStage, blocks: BlockProblem, guess: list[Floats], last: BlockResult | None
    ) -> tuple[BlockResult, bool]:
        solver = Decomposition(PricedRows(blocks), self.channel.peers(model.members), self.options)
        deadline = time.perf_counter() + 0.7 * (model.problem.deadline - time.monotonic())
        if last is None or last.solution is None or self.options.mode == "published":
            result = solver.solve(deadline, model.guess(blocks, guess), certify=False)
            scale = _scale(model.problem, result.objective, model.problem.totals(guess))
            if solver.finished and np.inf > result.objective - result.bound > WIDE_GAP * scale:
                # The plan had far to move from the last one, and the penalty rose before it arrived.
                solver.options = self.options.model_copy(update={"laps": 3 * self.options.laps})
                again = solver.solve(deadline, model.guess(blocks, guess), certify=False)
                result = min(result, again, key=lambda found: found.objective)
        else:
            agents = blocks.blocks[: len(model.members)]
            vectors = [block.vector(last.solution[block.name]) for block in agents]
            result = solver.repair(vectors, self._prices, deadline)
        self._prices = solver.prices
        return result, solver.finished
