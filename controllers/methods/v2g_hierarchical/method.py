"""The V2G hierarchical algorithm.

A. Cortés, Multi-agent coordination algorithms for control of distributed energy resources in smart grids, doctoral
thesis, UC San Diego, 2015, section 3.4.1.
"""

import time
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from controllers.communication.members import Members
from controllers.errors import SolverError
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.device_steps import finish, fix_directions, step_each
from controllers.methods.method import Method
from controllers.methods.v2g_hierarchical.penalties import PATIENCE, Penalties, theorem_step
from controllers.methods.v2g_hierarchical.sweeps import Sweeps, VehiclePrices
from controllers.methods.v2g_hierarchical.tree import Tree, feeder_tree
from grid_models.arrays import Floats
from grid_models.state import State
from grid_models.tables.table import Lowered, Positive, Table, Whole

FIRST_PRICE = 0.02
"""Of the price level: what a line charges at its limit when it is first overloaded."""
LAST_PRICE = 25.0
"""Of the price of a missed need: enough for a limit to win against any vehicle."""
LONGEST_STEP = 5.0
"""In ratings per price level, for where a linear cost and idle penalties set no bound."""
QUIET_ROUNDS = 100
"""After so many rounds in which no vehicle moves, those that can be reached have settled."""


class HierarchicalOptions(Table):
    step_rule: Annotated[Literal["auto", "thesis"], Lowered] = "auto"
    penalty_rule: Annotated[Literal["auto", "thesis"], Lowered] = "auto"
    tolerance_percent: Annotated[Positive, Field(ge=1e-3, le=50)] = 1.0
    iterations: Annotated[Whole, Field(ge=1)] = 3000


class Hierarchical(Method):
    """Vehicles take proximal steps at the root's marginal cost plus the penalties of the lines above them."""

    Options = HierarchicalOptions
    _weights: dict[int, float] = {}  # noqa: RUF012 (replaced, never changed)

    def state(self) -> State:
        return {"weights": list(self._weights.items())}

    def restore(self, state: State) -> None:
        self._weights = dict(state["weights"])

    def plan(self, problem: Problem) -> Plan:
        if problem.grid_forecast is None:
            raise SolverError("v2g-hierarchical needs the grid behind the problem.")
        return self.plan_on(problem, feeder_tree(problem.grid_forecast))

    def plan_on(self, problem: Problem, tree: Tree) -> Plan:
        run = _Run(self, problem, tree)
        status = Status.ROUND_LIMIT
        moved_in = 0
        penalties = run.penalties
        adapts = self.options.penalty_rule == "auto"
        if adapts:
            penalties.inherit(
                np.array([self._weights.get(bus, 0.0) for bus in tree.position.tolist()]), run.first_price
            )
        else:
            penalties.weight[np.isfinite(penalties.margin_kw)] = penalties.proposition_weight(run.most_cost())
        for iteration in range(1, self.options.iterations + 1):
            if self.channel.spent or iteration > moved_in + QUIET_ROUNDS:
                break
            demand_kw = run.sweeps.up(run.power_kw)
            if adapts:
                penalties.review(demand_kw, run.first_price, LAST_PRICE * problem.shortfall_penalty, run.sweeps.age)
            if run.respond(run.sweeps.down(run.prices(demand_kw), run.slopes())):
                moved_in = iteration
            if iteration % PATIENCE == 0 and run.judge()[0] and not fix_directions(problem, run.schedules):
                status = Status.CONVERGED
                break
            if time.monotonic() > problem.deadline:
                status = Status.DEADLINE
                break
        self._weights = dict(zip(tree.position.tolist(), penalties.weight.tolist(), strict=True))
        run.power_kw = np.concatenate(finish(problem, run.schedules))[:, 0]
        _, cost, gap, scale = run.judge()
        plan = Plan(run.schedules, status, cost, gap_percent=100 * gap / scale, made_locally=True)
        if tree.meshed:
            plan.notices["meshed"] = "v2g-hierarchical takes each mesh as one bus, and keeps no limit on its branches."
        return plan


class _Run:
    """One plan. `power_kw` is `(vehicles, slots)`, fleet after fleet."""

    def __init__(self, method: Hierarchical, problem: Problem, tree: Tree) -> None:
        self.problem = problem
        self.tree = tree
        self.options = method.options
        cars = Members.of(problem)
        assert cars.bus is not None
        names = [*(f"bus {position}" for position in tree.position), *cars.names]
        members = Members(names, np.append(tree.position, cars.bus), cars.network)
        bus = tree.bus_of_node[np.concatenate([fleet.node for fleet in problem.fleets])]
        self.sweeps = Sweeps(method.channel, members, tree, bus)
        self.penalties = Penalties(tree, self.sweeps.vehicles, self.options.tolerance_percent / 100)
        self.first_price = FIRST_PRICE * problem.price_level
        self._curvature = float(np.square(problem.objective.curvature[:, 0]).sum())
        self._edges = np.cumsum([len(fleet) for fleet in problem.fleets])[:-1]
        self._longest = np.concatenate([f.rating_kw for f in problem.fleets]) * LONGEST_STEP / problem.price_level
        self._free = problem.by_node(np.zeros((problem.ports, problem.slots)))
        self.power_kw = np.concatenate([x[:, 0] for x in problem.start or [f.safe() for f in problem.fleets]])
        self.power_kw = self._nearest(self.power_kw, self._longest * 1e-9)

    @property
    def schedules(self) -> list[Floats]:
        return [part[:, None, :].copy() for part in np.split(self.power_kw, self._edges)]

    def prices(self, demand_kw: Floats) -> Floats:
        """`(buses, slots)`: what each bus adds to the price, given the flow that it knows."""
        price = self.penalties.price(demand_kw)
        price[0] += self.problem.objective.price[0] + self._curvature * (demand_kw[0] - self.tree.base_kw[0])
        return price

    def slopes(self) -> Floats:
        slopes = 2 * self.penalties.weight
        slopes[0] += self._curvature
        return slopes

    def respond(self, signal: VehiclePrices) -> bool:
        """Problem (3.14) at every vehicle that has a new price. True if any of them moved."""
        if self.options.step_rule == "thesis":
            bound = theorem_step(self.tree, self.sweeps.vehicles, self.penalties.weight, self._curvature)
            steps = np.minimum(bound, self._longest)
        else:
            # Ours: inequality (3.24) asks no more than this of each vehicle.
            steps = 1 / np.maximum(signal.stiffness, 1 / self._longest)
        steps = steps / (1 + signal.age)
        before = self.power_kw
        answer = self._nearest(self.power_kw - steps[:, None] * signal.price, steps)
        self.power_kw = np.where(signal.fresh[:, None], answer, before)
        return bool(np.abs(self.power_kw - before).max() > 1e-7)

    def judge(self) -> tuple[bool, float, float, float]:
        """As an observer: whether Problem 2 is solved, the cost, its gap to Problem 1 (NaN if overloaded), a scale."""
        problem = self.problem
        schedules = self.schedules
        demand_kw = self.sweeps.true_demand_kw(self.power_kw)
        totals = problem.totals(schedules)
        prices = (self.tree.above @ self.prices(demand_kw))[self.tree.bus_of_node]
        own = sum(fleet.cost(x, problem.shortfall_penalty) for fleet, x in zip(problem.fleets, schedules, strict=True))
        least = sum(fleet.dual_value(problem.by_node(prices), problem.shortfall_penalty) for fleet in problem.fleets)
        cost = problem.objective.value(totals) + own
        regret = own + float(np.vdot(prices, totals)) - least
        scale = problem.scale(cost, totals)
        if self.penalties.overload_kw(demand_kw).any():
            return False, cost, np.nan, scale
        gap = regret + self.penalties.slack_value(demand_kw)
        return 100 * regret <= problem.gap_percent * scale, cost, gap, scale

    def most_cost(self) -> float:
        """J_max: the root's cost at the most that it may be asked for."""
        base_kw = self.tree.base_kw[0]
        price = self.problem.objective.price[0]
        most_kw = np.abs(np.minimum(base_kw + self.problem.power_bounds[1].sum(axis=0), self.tree.most_kw[0]))
        return float(np.abs(price - self._curvature * base_kw) @ most_kw + self._curvature / 2 * most_kw @ most_kw)

    def _nearest(self, target_kw: Floats, steps: Floats) -> Floats:
        problem = self.problem
        parts = zip(problem.fleets, np.split(target_kw, self._edges), np.split(steps, self._edges), strict=True)
        shortfall_penalty = problem.shortfall_penalty
        if self.options.penalty_rule == "thesis":
            # Proposition 3.1 takes needs as hard, and its weights would outbid the price of missing one.
            shortfall_penalty = max(shortfall_penalty, 1e3 * problem.price_level * float((self._longest / steps).max()))
        answers = [step_each(fleet, x[:, None, :], self._free, step, shortfall_penalty) for fleet, x, step in parts]
        return np.concatenate(answers)[:, 0]
