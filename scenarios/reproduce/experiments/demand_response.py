"""Cortés, Multi-agent coordination algorithms for control of distributed energy resources, section 4.5."""

import time
from collections.abc import Callable
from typing import Any

from controllers.formulation.problem import Plan, Problem
from controllers.methods.adal_threshold.method import AdalThreshold
from controllers.methods.admm.method import Admm
from controllers.methods.central import CentralMethod
from controllers.methods.method import Method
from controllers.rounding import round_plan
from grid_models.arrays import Floats
from scenarios.reproduce.building_event import BuildingEvent, integer_optimum
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

ERROR = 0.2
RACE_ROUNDS = 1000
NOTES = [
    "Each building has one load of each of the four kinds, and all may draw 30 % of their ratings for 12 slots. The "
    "thesis's data are not available, so these are our own seeded houses; it prints no figures to compare with.",
    "The objective is discomfort: weighted kelvins outside the band, and weighted kW shed, summed over the slots.",
    "'relaxation' rows are measured against the relaxation's optimum by HiGHS. A negative gap comes from a violation.",
    "'on/off' rows are measured against the same optimum, which is a lower bound for them.",
    "'MILP' rows are measured against the lower bound that HiGHS proves on the integer problem.",
    f"'error' rows give the discomfort in simulated rooms whose parameters, like the weather forecast, are off by "
    f"{100 * ERROR:.0f} %. Their reference is the open-loop plan's.",
]


def run(full: bool = False) -> Reproduction:
    sizes = (10, 20, 30, 40, 50)
    small = (3, 5, 10) if full else (3, 5)
    rows = list[Row]()
    curves = dict[str, Any]()
    for count in sizes if full else (10, 50):
        rows += _race(BuildingEvent(count), f"{count} buildings, relaxation", curves if count == 10 else {})
    for count in sizes if full else (10, 50):
        event = BuildingEvent(count)
        rows += _rounded(event, f"{count} buildings, on/off", CentralMethod().plan(event.problem()).objective, full)
    for count in small:
        event = BuildingEvent(count)
        began = time.process_time()
        problem = event.problem()
        best = integer_optimum(problem, 60 if full else 3)
        case = f"{count} buildings, MILP"
        unit = problem.shortfall_penalty
        rows.append(Row("highs", case, best.objective / unit, best.bound / unit, 0, time.process_time() - began))
        rows += _rounded(event, case, best.bound, full)
    for count in sizes if full else (10, 20):
        rows += _under_error(count, full)
    chart = Chart("The relaxation for 10 buildings", "round", "largest violation of the cap, kW", curves, log_y=True)
    return Reproduction("Demand response with thermal and on/off loads (Cortés, chapter 4)", rows, NOTES, [chart])


def _adal(full: bool, **options: Any) -> AdalThreshold:
    return AdalThreshold(options={"max_rounds": 1000 if full else 150, **options})


def _race(event: BuildingEvent, case: str, curves: dict[str, Any]) -> list[Row]:
    rows = []
    optimum = CentralMethod().plan(event.problem()).objective
    for relaxation, name in (("adal", "adal"), ("dual", "dual decomposition")):
        method = AdalThreshold(options={"relaxation": relaxation})
        problem = event.problem()
        began = time.process_time()
        manager = method.manager(problem)
        manager.solve(RACE_ROUNDS)
        violations = manager.violations
        unit = problem.shortfall_penalty
        curves[name] = range(1, len(violations) + 1), [max(violation, 1e-6) for violation in violations]
        figures = problem.cost(manager.buildings.schedules) / unit, optimum / unit, len(violations)
        published = "far faster than dual decomposition" if relaxation == "adal" else ""
        rows.append(Row(name, case, *figures, time.process_time() - began, published, {"violation_kw": violations[-1]}))
    return rows


def _rounded(event: BuildingEvent, case: str, reference: float, full: bool) -> list[Row]:
    def row(name: str, method: Method, plan: Callable[[Problem], Plan]) -> Row:
        began = time.process_time()
        problem = event.problem()
        schedules = plan(problem).schedules
        unit = problem.shortfall_penalty
        more = {"violation_kw": max(float(problem.totals(schedules).max()) - event.cap_kw, 0.0)}
        figures = problem.cost(schedules) / unit, reference / unit, method.channel.traffic.rounds
        return Row(name, case, *figures, time.process_time() - began, more=more)

    adal = _adal(full, open_loop=True)
    admm = Admm()
    return [
        row("adal-threshold", adal, adal.plan),
        row("admm with rounding", admm, lambda problem: round_plan(problem, admm.plan(problem), admm)),
    ]


def _under_error(count: int, full: bool) -> list[Row]:
    rows: list[Row] = []
    for name, open_loop in (("open loop", True), ("receding horizon", False)):
        began = time.process_time()
        method = _adal(full, open_loop=open_loop)
        discomfort, kelvin_hours = _live(BuildingEvent(count, ERROR), method)
        figures = discomfort, rows[0].objective if rows else discomfort, method.channel.traffic.rounds
        published = "" if open_loop else "below open loop at every size"
        seconds = time.process_time() - began
        rows.append(
            Row(name, f"{count} buildings, error", *figures, seconds, published, {"kelvin_hours": kelvin_hours})
        )
    return rows


def _live(event: BuildingEvent, method: Method) -> tuple[float, float]:
    last: list[Floats] = []

    def planner(step: int) -> list[Floats]:
        last[:] = method.plan(event.problem(step, [x[:, :, 1:] for x in last] or None)).schedules
        return last

    return event.live(planner)
