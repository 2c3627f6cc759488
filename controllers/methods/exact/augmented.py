"""The augmented Lagrangian dual (7) of Feizollahi, "Large-scale unit commitment" (2015), chapter 2.

The penalty ties the blocks together, so this is a central calculation, for studying the duality gap of small problems.
"""

import math
import time
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from controllers.methods.exact.programmes import tolerance
from controllers.methods.exact.rows import Rows
from controllers.methods.milp_central import Central
from controllers.methods.milp_method import BlockMethod
from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult, Progress
from grid_models.arrays import Floats
from grid_models.tables.table import NonNegative, Whole


class AugmentedLagrangian(BlockMethod):
    """The solution is the central one and the bound is the dual's, so the result's gap is the duality gap.

    Cutting planes find the best prices: each relaxed point bounds the dual from above, and its value from below.
    """

    penalty: NonNegative = 1.0
    augmenting: Literal["norm", "square"] = "norm"
    iterations: Annotated[Whole, Field(ge=1)] = 300

    def run(self, problem: BlockProblem) -> BlockResult:
        began = time.perf_counter()
        deadline = self.deadline()
        central = Central(time_limit_s=self.time_limit_s and self.time_limit_s / 2, gap_percent=0).run(problem)
        if central.solution is None:
            return central
        milp = problem.milp()
        cost = problem.cost(central.solution)
        count = len(problem.lower)
        rows = Rows(problem.lower, problem.upper, np.ones(count))
        linear = HighsModel(replace(milp, integer=np.zeros_like(milp.integer)))
        lower = linear.solve(deadline - time.perf_counter()).bound
        upper = cost
        best = prices = rows.allowed(linear.row_prices()[len(milp.row_lower) - count :])
        relaxation = _Relaxation(milp, count, self.penalty, self.augmenting == "square")
        planes = _planes(rows, cost)
        history: list[Progress] = []
        while upper - lower > 10 * tolerance(upper) and len(history) < self.iterations:
            if time.perf_counter() > deadline:
                break
            bound, point = relaxation.solve(prices, deadline - time.perf_counter())
            if bound > lower:
                lower = bound
                best = prices
            history.append(Progress(len(history) + 1, time.perf_counter() - began, cost, lower))
            if point is None:
                prices = (prices + best) / 2
                continue
            planes.add_columns(np.array([point[0]]), 0.0, np.inf, entries=sparse.csr_array([np.append(point[1], 1)]))
            upper = planes.solve().objective
            prices = rows.allowed(planes.row_prices()[:-1])
            if len(history) % 3:  # The planes' prices swing widely, so most steps go only part of the way.
                prices = 0.3 * prices + 0.7 * best
        notes = ["The solution is the central one. The bound is the augmented Lagrangian dual.", *central.notes]
        if upper - lower > 10 * tolerance(upper):
            notes.append(f"Stopped early: the dual lies between {lower:.10g} and {upper:.10g}.")
        details = {"dual_at_most": upper, "prices": best.tolist()}
        return BlockResult(
            central.solution, bound=lower, rounds=len(history), history=history, notes=notes, details=details
        )


def _planes(rows: Rows, cost: float) -> HighsModel:
    """The cheapest mix of relaxed points whose misses cancel. Its first point is a solution, which misses nothing."""
    count = len(rows.lower)
    one = np.ones(1)
    lower, upper = (np.append(np.where(np.isfinite(side), 0.0, side), 1.0) for side in (rows.lower, rows.upper))
    column = sparse.csr_array(np.append(np.zeros(count), 1.0)[:, None])
    return HighsModel(Milp(cost * one, 0 * one, np.inf * one, one < 0, column, lower, upper))


class _Relaxation:
    """Problem (6), with a free miss in each shared row, and its penalty held up by tangents.

    Two tangents are the absolute value. The square gains one at each miss found, and is never overstated, so that the
    bound holds although HiGHS has no mixed-integer quadratic solver.
    """

    def __init__(self, milp: Milp, count: int, penalty: float, square: bool) -> None:
        self._milp = milp
        self._penalty = penalty
        self._square = square
        self._model = HighsModel(milp)
        shared = -sparse.eye_array(count, len(milp.row_lower), k=len(milp.row_lower) - count) if count else None
        self._misses = self._model.add_columns(np.zeros(count), -np.inf, np.inf, entries=shared)
        self._model.add_columns(np.ones(count), 0.0, np.inf)
        for slope in () if square else (-1.0, 1.0):
            self._support(np.full(count, slope), np.zeros(count))

    def solve(self, prices: Floats, seconds: float) -> tuple[float, tuple[float, Floats] | None]:
        """A bound, and the point found, as its cost with the true penalty and its misses."""
        self._model.set_cost(prices, self._misses)
        if self._square and self._penalty:
            self._support(-prices / self._penalty, (prices / self._penalty / 2) ** 2)
        answer = self._model.solve(seconds)
        if answer.x is None:
            return (-math.inf if answer.status == "infeasible" else answer.bound), None
        misses = answer.x[self._misses]
        milp = self._milp
        if self._square:
            self._support(2 * misses, misses**2)
        size = (misses**2 if self._square else np.abs(misses)).sum()
        return answer.bound, (milp.cost @ answer.x[: len(milp.cost)] + milp.constant + self._penalty * size, misses)

    def _support(self, slopes: Floats, drops: Floats) -> None:
        """Each row's term is at least `penalty * (slope * miss - drop)`."""
        # In units of cost, so that a large penalty does not multiply the solver's tolerance.
        slopes = self._penalty * slopes
        drops = self._penalty * drops
        if count := len(slopes):
            parts = [
                sparse.csr_array((count, len(self._milp.cost))),
                sparse.diags_array(-slopes),
                sparse.eye_array(count),
            ]
            self._model.add_rows(sparse.hstack(parts, format="csr"), -drops, np.inf)
