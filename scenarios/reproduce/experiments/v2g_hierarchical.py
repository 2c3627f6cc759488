"""Cortés, section 3.5: 20 to 200 bidirectional vehicles on the tree of Figure 3.3, with two limited lines."""

import time

import cvxpy as cp
import numpy as np

from controllers.fleets.vehicles.bidirectional import BidirectionalVehicles
from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import valley_filling
from controllers.formulation.problem import Problem
from controllers.methods.v2g_hierarchical.method import Hierarchical
from controllers.methods.v2g_hierarchical.tree import Tree
from grid_models.arrays import Floats
from scenarios.reproduce.reproduction import Reproduction, Row

SLOTS = 24
PARENT = np.array([-1, 0, 0, 1, 1])
LIMIT_KW = np.array([np.inf, np.inf, np.inf, 8.5, 14.5])
"""The thesis's, for 20 vehicles. We scale the limits and the other load with the fleet."""


def run(full: bool) -> Reproduction:
    rows = [_row(count, seed) for count in (20, 80, 140, 200) for seed in range(5 if full else 1)]
    notes = [
        "The thesis's vehicles and loads are not published, so these are our own, on its tree and with its limits. "
        "The objective is J, the sum of the squared total load, and the reference is Problem 1 in cvxpy, with hard "
        "limits. A round is one sweep up and down the tree.",
        "vehicles_gap_percent is the same gap as a share of what the vehicles add to J. loading_percent is the worst "
        "of the two lines.",
        "theorem_gap_percent is the gap after up to 3,000 rounds at the step of Theorem 3.1. proposition_gap_percent "
        "takes the penalty weight of Proposition 3.1 as well, which makes the step so short that vehicles stop moving "
        "once the lines hold.",
    ]
    return Reproduction("Hierarchical vehicle-to-grid charging (Cortés, chapter 3)", rows, notes)


def instance(count: int, seed: int) -> tuple[Problem, Tree]:
    """A day from noon, in hours. Every vehicle must be full when it leaves."""
    rng = np.random.default_rng([seed, count])
    hour = np.arange(SLOTS)
    scale = count / 20
    shape = 0.35 + 0.65 * np.exp(-(((hour - 3) / 4.5) ** 2)) + 0.3 * np.exp(-(((hour - 24) / 3) ** 2))
    load_kw = scale * (np.outer([0.0, 30.0, 30.0, 1.5, 3.0], shape) + np.array([[0.0, 0.0, 0.0, 3.7, 9.0]]).T)
    most_kw = scale * np.repeat(LIMIT_KW[:, None], SLOTS, axis=1)
    tree = Tree(PARENT, np.arange(5), np.arange(1, 5), load_kw, -most_kw, most_kw)
    capacity_kwh = rng.uniform(16, 24, count)
    efficiency = rng.uniform(0.9, 0.96, count)
    stored_kwh = capacity_kwh * rng.uniform(0.35, 0.6, count)
    upper_kw = np.where(hour < rng.integers(18, 23, count)[:, None], 3.3, 0.0)
    need_kwh = (capacity_kwh - stored_kwh) / efficiency
    node = np.arange(count) % 4
    charging = EvFleet([f"car {k}" for k in range(count)], node, upper_kw, need_kwh, 1.0)
    fleet = BidirectionalVehicles(charging, stored_kwh, capacity_kwh, efficiency, 0.1 * capacity_kwh)
    return Problem([fleet], 4, valley_filling(tree.base_kw[0], 1.0, 4), Limits.none(4, SLOTS)), tree


def central_optimum(problem: Problem, tree: Tree) -> float:
    """Problem 1 without (3.5h), which Lemma 3.3 allows."""
    (fleet,) = problem.fleets
    assert isinstance(fleet, BidirectionalVehicles)
    u, v = (cp.Variable((len(fleet), SLOTS), bounds=[0.0, fleet.charging.upper_kw]) for _ in range(2))
    gain = cp.multiply(fleet.efficiency[:, None], u) - cp.multiply(1 / fleet.efficiency[:, None], v)
    stored = fleet.stored_kwh[:, None] + cp.cumsum(gain, axis=1)
    demand = tree.base_kw + tree.below[:, tree.bus_of_node[fleet.node]] @ (u - v)
    limited = np.flatnonzero(np.isfinite(tree.most_kw[:, 0]))
    unit_kw = tree.base_kw[0].mean()
    rules = [stored >= fleet.min_kwh[:, None], stored <= fleet.max_kwh[:, None], stored[:, -1] == fleet.max_kwh]
    rules += [demand[limited] <= tree.most_kw[limited], demand[limited] >= tree.least_kw[limited]]
    return unit_kw**2 * cp.Problem(cp.Minimize(cp.sum_squares(demand[0] / unit_kw)), rules).solve(solver="CLARABEL")


def _row(count: int, seed: int) -> Row:
    problem, tree = instance(count, seed)
    optimum = central_optimum(problem, tree)
    idle = float(np.square(tree.base_kw[0]).sum())

    def outcome(method: Hierarchical) -> tuple[float, float]:
        """J with the price of any missed energy, and the worst loading in percent."""
        schedules = method.plan_on(problem, tree).schedules
        demand_kw: Floats = tree.base_kw + tree.below[:, tree.bus_of_node] @ problem.totals(schedules)
        return idle + problem.cost(schedules), float(100 * np.abs(demand_kw / tree.most_kw).max())

    method = Hierarchical()
    began = time.process_time()
    cost, loading = outcome(method)
    seconds = time.process_time() - began
    traffic = method.channel.traffic
    theorem = outcome(Hierarchical(options={"step_rule": "thesis"}))
    proposition = outcome(Hierarchical(options={"step_rule": "thesis", "penalty_rule": "thesis"}))
    more = {
        "messages": traffic.messages,
        "loading_percent": loading,
        "vehicles_gap_percent": 100 * (cost - optimum) / (optimum - idle),
        "theorem_gap_percent": 100 * (theorem[0] / optimum - 1),
        "proposition_gap_percent": 100 * (proposition[0] / optimum - 1),
    }
    case = f"{count} vehicles" + (f", seed {seed}" if seed else "")
    return Row("v2g-hierarchical", case, cost, optimum, traffic.rounds, seconds, "4 % after 3,000 rounds", more)
