"""Every registered method on small seeded problems, judged by the plant's devices, pandapower and `central`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import feeder, scenario, sites_for
from samples import SAMPLES

from controllers.methods.central import CentralMethod
from controllers.methods.registry import METHODS
from controllers.mpc.estimation import Measurement
from grid_models.devices.devices import Orders
from scenarios.scenario import read_scenario
from scenarios.study import prepare

SLOT_H = 0.5
TOLERANCE_KW = 1e-3


def sample_study(folder, method, agent, objective, seed):
    """A sample on the small feeder, with only those limits that the method knows."""
    rng = np.random.default_rng(seed)
    tables, changes = SAMPLES[agent](rng)
    tables |= sites_for(METHODS[method])
    grid = {} if METHODS[method].ac_checked else {"vm_min_pu": 0.5, "vm_max_pu": 1.5, "max_loading_percent": 1e4}
    price = {"tariff": {f"{hour}:{minute}": rng.uniform(40, 150) for hour in range(18, 22) for minute in ("00", "30")}}
    time = {"step": "30min", "horizon": "3h"}
    made = scenario(folder, grid=grid, price=price, time=time, control={"objective": objective}, **tables)
    return prepare(read_scenario(made, changes))


def first_problem(study):
    """The problem that the closed loop would hand over first."""
    states = {str(k): fleet.state_message(0) for k, fleet in enumerate(study.devices)}
    return study.controller.horizon.problem(0, states, Measurement.none(study.plant.network))


def replayed(devices, names, schedule):
    """`(devices, 2, slots)`: the kW and kvar that the plant's devices draw when told the schedule slot by slot."""
    assert list(devices.names) == list(names)
    told = np.zeros((len(devices), 2, schedule.shape[2]))
    told[:, : schedule.shape[1]] = schedule
    drawn = np.zeros_like(told)
    supplied = np.ones(len(devices), bool)
    for slot in range(schedule.shape[2]):
        orders = Orders(*told[:, :, slot].T, controlled=True, zero_order_hold=False, supplied=supplied)
        outcome = devices.advance(slot, orders)
        drawn[outcome.index, :, slot] = np.column_stack([outcome.p_kw, outcome.q_kvar])
    return drawn


def assert_followed(devices, names, schedule):
    """Devices keep to their physics whatever they are told, so they follow a schedule only if it is feasible."""
    drawn = replayed(devices, names, schedule)
    assert drawn[:, : schedule.shape[1]] == pytest.approx(schedule, abs=TOLERANCE_KW)
    return drawn


def assert_in_generator_range(seed, schedule):
    """A relaxed generator keeps its rating, and the ramp and minimum up time that follow from its present state."""
    units = SAMPLES["generator"](np.random.default_rng(seed))[0]["generator"]
    end_h = SLOT_H * np.arange(1, schedule.shape[2] + 1)
    for unit, made_kw in zip(units, -schedule[:, 0], strict=True):
        least_kw = np.zeros(len(end_h))
        most_kw = np.full(len(end_h), unit["cost_curve"][-1][0])
        if "initial_kw" in unit:
            must_run_h = (pd.Timedelta(unit["min_up"]) - pd.Timedelta(unit["initial_for"])) / pd.Timedelta("1h")
            ramp_kw = unit["ramp_kw_per_h"] * end_h
            least_kw = np.maximum(unit["cost_curve"][0][0] * (end_h <= must_run_h), unit["initial_kw"] - ramp_kw)
            most_kw = np.minimum(most_kw, unit["initial_kw"] + ramp_kw)
        assert made_kw == pytest.approx(np.clip(made_kw, least_kw, most_kw), abs=TOLERANCE_KW)
    return np.concatenate([schedule, np.zeros_like(schedule)], axis=1)


def assert_grid_holds(study, drawn):
    """By pandapower's power flow in each slot, with `drawn` as `replayed` gives it."""
    net = feeder()
    net.load.loc[study.without.get("load", []), "in_service"] = False
    added = pp.create_loads(net, study.devices[0].bus, 0.0)
    for slot in range(drawn.shape[2]):
        net.load.loc[added, ["p_mw", "q_mvar"]] = drawn[:, :, slot] / 1e3
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.between(0.95, 1.05).all()
        assert max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) <= 100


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
    study = sample_study(tmp_path, method, agent, objective, seed)
    problem = first_problem(study)
    planner = entry.load()()
    plan = planner.plan(problem)
    (fleet,) = problem.fleets
    (schedule,) = plan.schedules
    assert schedule.shape == (len(fleet), fleet.components, problem.slots)
    if entry.optimality_tolerance_percent is not None:
        optimum = CentralMethod().plan(first_problem(study)).objective
        assert problem.cost(plan.schedules) == pytest.approx(optimum, rel=entry.optimality_tolerance_percent / 100)

    relaxed = fleet.discrete and not (planner.handles_integers or plan.integral)
    if not relaxed:
        drawn = assert_followed(study.devices[0], fleet.names, schedule)
    elif agent == "generator":
        drawn = assert_in_generator_range(seed, schedule)
    else:
        # The same seed gives the same devices, able to draw any power up to their rating.
        continuous = sample_study(tmp_path, "central", agent.removesuffix("-on-off"), "cost", seed)
        drawn = assert_followed(continuous.devices[0], fleet.names, schedule)
    if entry.ac_checked:
        assert_grid_holds(study, drawn)
        totals = problem.totals(plan.schedules)
        assert problem.limits.correct(totals)
        assert problem.limits.hold(totals)


@pytest.mark.parametrize(
    ("agent", "p_kw", "q_kvar"),
    [
        pytest.param("ev", [7, 7, 7, 7], 0, id="more energy than a vehicle takes"),
        pytest.param("ev", [-1], 0, id="discharging a one-way charger"),
        pytest.param("v2g-on-off", [3], 0, id="part power on a switched charger"),
        pytest.param("battery", [11.1], 0, id="above the rating"),
        pytest.param("battery", [-11] * 6, 0, id="below empty"),
        pytest.param("commuter", [1] * 6, 0, id="charging on a trip"),
        pytest.param("pv", [-22], 0, id="more than the sun gives"),
        pytest.param("pv", [0], 40, id="more reactive power than the inverter has"),
        pytest.param("generator", [-10, -40], 0, id="faster than the ramp"),
    ],
)
def test_the_replay_refuses_an_impossible_schedule(tmp_path, agent, p_kw, q_kvar):
    (devices,) = sample_study(tmp_path, "central", agent, "cost", 0).devices
    schedule = np.zeros((len(devices), 2, len(p_kw)))
    schedule[:, 0] = p_kw
    schedule[:, 1] = q_kvar
    with pytest.raises(AssertionError):
        assert_followed(devices, devices.names, schedule)


@pytest.mark.parametrize("made_kw", [0, 31])
def test_the_generator_range_refuses_an_early_stop_and_a_fast_ramp(made_kw):
    assert_in_generator_range(0, np.full((3, 1, 1), -20.0))
    with pytest.raises(AssertionError):
        assert_in_generator_range(0, np.full((3, 1, 1), -made_kw))


def test_the_power_flow_refuses_what_the_feeder_cannot_carry(tmp_path):
    study = sample_study(tmp_path, "central", "battery", "cost", 0)
    drawn = np.zeros((len(study.devices[0]), 2, 1))
    assert_grid_holds(study, drawn)
    drawn[:, 0] = 11
    with pytest.raises(AssertionError):
        assert_grid_holds(study, drawn)
