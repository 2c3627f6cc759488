"""The two microgrid algorithms as methods.

A. Cortés, Multi-agent coordination algorithms for control of distributed energy resources in smart grids, doctoral
thesis, UC San Diego, 2015, sections 5.3 (dual decomposition), 5.4 (projection) and 5.5 (voltage prediction).
"""

import time
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from controllers.errors import SolverError
from controllers.formulation.limits.warm_start import shifted
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.baselines import PriceOnly
from controllers.methods.device_steps import finish, fix_directions
from controllers.methods.method import Method
from controllers.methods.microgrid.control_problem import ControlProblem
from controllers.methods.microgrid.dual import DualAscent
from controllers.methods.microgrid.iteration import MicrogridIteration
from controllers.methods.microgrid.neighbourhood import Neighbourhood
from controllers.methods.microgrid.predictors import JacobiPredictor, PowerFlowLayer
from controllers.methods.microgrid.projection import Projection
from controllers.methods.microgrid.reduction import Reduction, reduce_to_agents
from grid_models.arrays import Floats
from grid_models.power_flow import balanced
from grid_models.state import State
from grid_models.tables.table import Lowered, Table, Whole

JUDGE_EVERY = 10


class MicrogridOptions(Table):
    predictor: Annotated[Literal["power-flow", "jacobi"], Lowered] = "power-flow"
    step_rule: Annotated[Literal["auto", "thesis"], Lowered] = "auto"
    iterations: Annotated[Whole, Field(ge=1)] = 2000
    sweeps: Annotated[Whole, Field(ge=1, le=10**9)] | None = None


class Microgrid(Method):
    Options = MicrogridOptions
    algorithm: ClassVar[type[MicrogridIteration]]
    _last: tuple[list[list[int]], dict[str, Floats]] | None = None
    """The last step's `_layout` and multipliers."""

    def state(self) -> State:
        return {"last": self._last}

    def restore(self, state: State) -> None:
        self._last = None if state["last"] is None else tuple(state["last"])

    def begin(self, problem: Problem) -> MicrogridIteration:
        """The algorithm before its first iteration."""
        task = ControlProblem(problem, _reduction(problem))
        layer = self.options.predictor == "power-flow"
        talk = Neighbourhood(self.channel, task.members(layer, self.channel.outages), task.grid, self.options.sweeps)
        predictor = (PowerFlowLayer if layer else JacobiPredictor)(task.grid_forecast, task.grid)
        run = self.algorithm(task, talk, predictor, self.options.step_rule == "thesis")
        if problem.start is not None and self._last is not None and self._last[0] == _layout(problem):
            run.multipliers = {name: _moved_on(name, kept, problem.slots) for name, kept in self._last[1].items()}
        return run

    def plan(self, problem: Problem) -> Plan:
        if not len(_reduction(problem)):
            return PriceOnly(self.channel).plan(problem)
        run = self.begin(problem)
        status = Status.ROUND_LIMIT
        gap_percent = np.nan
        for iteration in range(1, self.options.iterations + 1):
            if run.talk.spent:
                break
            run.advance()
            if iteration % JUDGE_EVERY == 0:
                gap_percent = _gap_percent(run)
                if gap_percent <= problem.gap_percent and not fix_directions(problem, run.schedules()):
                    status = Status.CONVERGED
                    break
            if time.monotonic() > problem.deadline:
                status = Status.DEADLINE
                break
        if status != Status.CONVERGED:
            gap_percent = _gap_percent(run)
        given_up = run.multipliers["voltage"] >= run.task.dearest
        # A price at its ceiling would take long to come down once the limit can be met again.
        self._last = _layout(problem), run.multipliers | {"voltage": run.multipliers["voltage"] * ~given_up}
        schedules = finish(problem, run.schedules())
        problem.objective.correct(problem.totals(schedules))
        plan = Plan(schedules, status, problem.cost(schedules), gap_percent=gap_percent, made_locally=True)
        if given_up.any():
            plan.notices["out-of-reach"] = "The devices cannot keep the voltage at their own buses within the band."
        return plan


class MicrogridDual(Microgrid):
    algorithm = DualAscent


class MicrogridProjection(Microgrid):
    algorithm = Projection


def _reduction(problem: Problem) -> Reduction:
    if problem.grid_forecast is None:
        raise SolverError("The microgrid algorithms need the grid behind the problem.")
    return reduce_to_agents(balanced(problem.grid_forecast.network), tuple(problem.grid_forecast.node_bus.tolist()))


def _layout(problem: Problem) -> list[list[int]]:
    """The lines that are out and the buses with devices. Multipliers carry over only while both stay the same."""
    assert problem.grid_forecast is not None
    return [sorted(problem.grid_forecast.network.lines_out), problem.grid_forecast.node_bus.tolist()]


def _gap_percent(run: MicrogridIteration) -> float:
    """NaN while a limit is broken."""
    if not np.isfinite(distance := run.distance()):
        return np.nan
    problem = run.problem
    schedules = run.schedules()
    return 100 * distance / problem.scale(problem.cost(schedules), problem.totals(schedules))


def _moved_on(name: str, multipliers: Floats, slots: int) -> Floats:
    moved = shifted(multipliers, slots)
    if name == "energy":
        # These add up over the later slots, so the one on the horizon's end must not be there twice.
        moved[..., max(multipliers.shape[-1] - 2, 0) : -1] = 0.0
    return moved
