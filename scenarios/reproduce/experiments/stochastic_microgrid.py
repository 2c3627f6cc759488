"""Camisa and Notarstefano's Section V-B: cost and imbalance by iteration, against the central MILP."""

import time
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.methods.milp_method import solve
from controllers.methods.stochastic_primal.method import Decomposition, PrimalOptions
from controllers.methods.stochastic_primal.rows import PricedRows
from controllers.milp.problem import Solution
from grid_models.errors import RunError
from scenarios.reproduce.reproduction import Chart, Reproduction, Row
from scenarios.reproduce.stochastic_case import StochasticCase, summer_days

SCENARIOS = 5
GAP_PERCENT = 0.3
PUBLISHED = "cost and imbalance fall; no optimum given"
Curves = dict[str, tuple[list[float], list[float]]]


def run(full: bool) -> Reproduction:
    size, iterations = (20, 500) if full else (3, 150)
    known, unseen = summer_days()
    grid = StochasticCase.drawn(size, seed=1)
    days = known[np.random.default_rng(1).choice(len(known), SCENARIOS, replace=False)]
    problem = grid.problem(days)
    case = f"{size} generators, {SCENARIOS} scenarios"
    central = solve(problem, gap_percent=GAP_PERCENT)
    assert central.solution is not None

    def imbalance_kw(solution: Solution) -> float:
        return float(np.abs(grid.shortage_kw(solution, days)).mean())

    more: dict[str, Any] = {"imbalance_kw": imbalance_kw(central.solution)}
    rows = [Row("central", case, central.objective, central.bound, 0, central.seconds, more=more)]
    costs: Curves = {"central": ([0, iterations], [central.objective] * 2)}
    imbalances: Curves = {"central": ([0, iterations], [more["imbalance_kw"]] * 2)}
    plans = {}
    for label, options in (
        ("published", PrimalOptions(mode="published", iterations=iterations)),
        ("settled", PrimalOptions(iterations=iterations // 5)),
        ("laps alone", PrimalOptions(iterations=0)),
    ):
        began = time.perf_counter()
        priced = PricedRows(problem)
        solver = Decomposition(priced, Channel(seed=1).peers(len(priced.agents)), options)
        result = solver.solve(certify=label == "published", trace_every=iterations // 10)
        if result.solution is None or problem.violations(result.solution):
            raise RunError(f"stochastic-primal ({label}) gave no feasible schedule.")
        more = {"imbalance_kw": imbalance_kw(result.solution), "messages": result.messages}
        more |= {f"{key}_kw": result.details.get(key) for key in ("violation", "violation_bound")}
        method = f"stochastic-primal, {label}"
        seconds = time.perf_counter() - began
        said = PUBLISHED if label == "published" else ""
        rows.append(Row(method, case, result.objective, central.bound, result.rounds, seconds, said, more))
        counts = [float(count) for count, _ in solver.trace]
        costs[label] = counts, [problem.cost(solution) for _, solution in solver.trace]
        imbalances[label] = counts, [imbalance_kw(solution) for _, solution in solver.trace]
        if label != "laps alone":
            plans[method] = result.solution, result.rounds, seconds

    for label, scenarios in ((f"all {len(known)} days", known), ("the mean day", known.mean(axis=0, keepdims=True))):
        result = solve(grid.problem(scenarios), gap_percent=GAP_PERCENT)
        assert result.solution is not None
        plans[f"central, {label}"] = result.solution, 0, result.seconds
    daily = {method: grid.cost_on(plan[0], unseen) for method, plan in plans.items()}
    for_mean = daily["central, the mean day"]
    for method, (_, rounds, seconds) in plans.items():
        cost = float(daily[method].mean())
        case = f"{len(unseen)} unseen days"
        rows.append(Row(method, case, cost, float(for_mean.mean()), rounds, seconds))

    notes = [
        f"The cost is that of (16) for the joint schedule. Its reference is HiGHS's bound, within {GAP_PERCENT} % "
        "of the optimum, so the gaps err on the high side. The imbalance is the mean over hours and scenarios.",
        "published is Algorithm 1, over the convex hulls. settled is ours: iterations over the relaxations, then "
        "laps of a token, each of which counts as one iteration in the charts. laps alone leaves the iterations out.",
        "violation_kw is the largest imbalance of any hour and scenario, and violation_bound_kw is Theorem 1's bound.",
        "On unseen days a schedule is fixed for 24 hours and pays its recourse. The reference plans for the mean.",
        "The paper gives no device data, so ours are invented. Sun and wind are SimBench's, and this is one instance "
        "where the paper averages 100.",
    ]
    charts = [
        Chart("Expected cost", "iteration", "cost of (16)", dict(costs)),
        Chart("Expected imbalance", "iteration", "kW", dict(imbalances)),
    ]
    return Reproduction("Stochastic microgrid dispatch", rows, notes, charts)
