"""Every registered method, on small seeded problems, against the central optimum."""

import numpy as np
import pytest
from feeders import scenario
from samples import SAMPLES

from controllers.methods.central import CentralMethod
from controllers.methods.registry import METHODS
from controllers.mpc.estimation import Measurement
from scenarios.scenario import read_scenario
from scenarios.study import prepare


def first_problem(folder, method, agent, objective, seed):
    """The problem that the closed loop would hand over first, with only those limits that the method knows."""
    rng = np.random.default_rng(seed)
    tables, changes = SAMPLES[agent](rng)
    grid = {} if METHODS[method].ac_checked else {"vm_min_pu": 0.5, "vm_max_pu": 1.5, "max_loading_percent": 1e4}
    price = {"tariff": {f"{hour}:{minute}": rng.uniform(40, 150) for hour in range(18, 22) for minute in ("00", "30")}}
    time = {"step": "30min", "horizon": "3h"}
    made = scenario(folder, grid=grid, price=price, time=time, control={"objective": objective}, **tables)
    study = prepare(read_scenario(made, changes))
    states = {str(k): {"agent": fleet.agent, **fleet.state_message(0)} for k, fleet in enumerate(study.devices)}
    seen = Measurement.none(study.plant.network)
    return lambda: study.controller.problem(0, states, seen)


def cases():
    for name, entry in METHODS.items():
        for agent in entry.devices or SAMPLES:
            for seed, objective in enumerate(entry.objectives or ("cost", "flatten")):
                # With a grid connection the cost has two stages, and its own tests.
                if entry.supports([agent], objective) and (agent != "connection" or name == "stochastic-primal"):
                    yield name, agent, objective, seed


@pytest.mark.parametrize(("method", "agent", "objective", "seed"), list(cases()))
def test_a_plan_is_physical_and_as_near_the_optimum_as_the_entry_claims(tmp_path, method, agent, objective, seed):
    entry = METHODS[method]
    build = first_problem(tmp_path, method, agent, objective, seed)
    problem = build()
    plan = entry.load()().plan(problem)
    for fleet, schedule in zip(problem.fleets, plan.schedules, strict=True):
        assert schedule.shape == (len(fleet), fleet.components, problem.slots)
        projected = fleet.idle()
        free = problem.by_node(np.zeros((problem.ports, problem.slots)))
        fleet.prox(
            np.ascontiguousarray(schedule), free, 1e9 * problem.shortfall_penalty, problem.shortfall_penalty, projected
        )
        assert projected == pytest.approx(schedule, abs=1e-3)
    if entry.ac_checked:
        totals = problem.totals(plan.schedules)
        assert problem.limits.correct(totals)
        assert problem.limits.hold(totals)
    if entry.optimality_tolerance_percent is not None:
        optimum = CentralMethod().plan(build()).objective
        assert problem.cost(plan.schedules) == pytest.approx(optimum, rel=entry.optimality_tolerance_percent / 100)
