"""Running an open-loop method by its name, and checking what it returns."""

import math
import time
from abc import abstractmethod
from dataclasses import replace
from pkgutil import resolve_name
from typing import Annotated, Any

from pydantic import Field

from controllers.communication.channel import Channel
from controllers.methods.milp_registry import MILP_METHODS
from controllers.milp.problem import BlockProblem
from controllers.milp.result import SOLVER_ACCURACY, BlockResult
from grid_models.errors import InputError, RunError, suggest
from grid_models.tables.table import NonNegative, Positive, Share, Table, Whole


class BlockMethod(Table):
    """A method's fields are its options."""

    time_limit_s: Positive | None = None
    gap_percent: NonNegative = 0.01

    def deadline(self) -> float:
        """When the time limit ends if it starts now, by `time.perf_counter`."""
        return time.perf_counter() + (self.time_limit_s or math.inf)

    @abstractmethod
    def run(self, problem: BlockProblem) -> BlockResult:
        """`solve` fills in the result's objective, status and seconds."""


class DistributedMethod(BlockMethod):
    """A method whose blocks talk through a channel."""

    loss: Annotated[Share, Field(lt=1)] = 0.0
    delay: Annotated[NonNegative, Field(le=100)] = 0.0
    seed: Annotated[Whole, Field(ge=0)] = 0

    def channel(self, **conditions: Any) -> Channel:
        return Channel(seed=self.seed, loss=self.loss, delay=self.delay, **conditions)


def configured(method: str, options: dict[str, Any]) -> BlockMethod:
    if method not in MILP_METHODS:
        raise InputError(f"'{method}' is not a method for mixed-integer problems. {suggest(method, MILP_METHODS)}")
    return resolve_name(MILP_METHODS[method]).parse(options, f"{method}, option ")


def solve(problem: BlockProblem, method: str = "central", **options: Any) -> BlockResult:
    """Solve a mixed-integer problem once. A solution is returned only if it passes `problem.violations`.

    Args:
        problem: The blocks and their shared rows.
        method: The method's name. "central" hands the whole problem to HiGHS.
        **options: Every method takes `time_limit_s`, in seconds, and `gap_percent`, the gap at which it stops, in % of
            the objective. docs/mixed-integer.md lists the methods and their other options.
    """
    return checked_run(problem, configured(method, options))


def checked_run(problem: BlockProblem, method: BlockMethod) -> BlockResult:
    """The method's result, with a solution only if it is feasible, and with that solution's true cost."""
    began = time.perf_counter()
    path = f"{type(method).__module__}:{type(method).__name__}"
    for name, options in problem.defaults.items():
        if MILP_METHODS[name] == path:
            method = method.model_copy(update={k: v for k, v in options.items() if k not in method.model_fields_set})
    result = method.run(problem)
    if result.solution is not None and (faults := problem.violations(result.solution)):
        note = f"The method's last point is not feasible, and is withheld: {'; '.join(faults[:3])}."
        result = replace(result, solution=None, notes=[*result.notes, note])
    if result.solution is None:
        result = replace(result, objective=math.inf, status="infeasible" if result.bound == math.inf else "unsolved")
    else:
        objective = problem.cost(result.solution)
        if result.bound > objective + SOLVER_ACCURACY * max(abs(objective), 1):
            raise RunError(f"The bound {result.bound:g} exceeds a feasible cost, {objective:g}. Check the scaling.")
        result = replace(result, objective=objective, bound=min(float(result.bound), objective))
        result = replace(result, status="optimal" if result.gap_percent <= method.gap_percent + 1e-6 else "feasible")
    return replace(result, seconds=time.perf_counter() - began)
