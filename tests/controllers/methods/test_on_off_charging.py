"""Switched chargers under a grid's limits: single plans against a MILP, and closed loops against pandapower."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import crowd, feeder, power, replay, scenario
from scipy.optimize import LinearConstraint, milp

from controllers.communication.channel import Channel
from controllers.fleets.chargers.on_off import SwitchedVehicles
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost
from controllers.formulation.problem import Problem
from controllers.methods.admm.method import Admm
from controllers.methods.resource_contraction.closed_loop import ResourceContractionMethod
from controllers.rounding import round_plan
from scenarios import InputError, run

METHOD = "resource-contraction"
KINDS = {"on-off": {"ev.on_off": True}, "minimum": {"ev.min_kw": 4.14}, "v2g": {"ev.on_off": True, "ev.v2g": True}}


def whole_slots(seed, count=24, slots=8, room=0.4):
    """Vehicles that need whole slots, behind a transformer and a weak cable."""
    rng = np.random.default_rng(seed)
    rating_kw = rng.choice([3.7, 7.4, 11.0], count)
    node = np.arange(count) % 2
    upper_kw = np.outer(rating_kw, np.ones(slots))
    need_kwh = rating_kw * rng.integers(1, 4, count)
    fleet = SwitchedVehicles(list(map(str, range(count))), node, upper_kw, need_kwh, 1.0)
    matrix = np.array([[1, 1], [0.3, 1]])
    limits = Limits(matrix, room * matrix[:, node] @ upper_kw, np.full((2, 1), 1e-3))
    return Problem([fleet], 2, energy_cost(rng.uniform(40, 150, slots), 1.0, 2), limits)


def dual_value(problem):
    """HiGHS's bound, within 0.3 % of the optimum."""
    fleet = problem.fleets[0]
    limits = problem.limits
    each = np.eye(problem.slots)
    needs = LinearConstraint(np.kron(np.diag(fleet.rating_kw), np.ones(problem.slots)), fleet.need, fleet.need)
    rows = LinearConstraint(np.kron(limits.matrix[:, fleet.node] * fleet.rating_kw, each), ub=limits.bound.ravel())
    cost = (fleet.upper_kw * problem.objective.price[0]).ravel()
    found = milp(cost, constraints=[needs, rows], bounds=(0, 1), integrality=1, options={"mip_rel_gap": 3e-3})
    return found.mip_dual_bound, found.fun


@pytest.mark.parametrize("seed", range(2))
def test_plans_are_near_the_optimum_of_the_milp(seed):
    lowest, known = dual_value(whole_slots(seed))
    relaxed = whole_slots(seed)
    admm = Admm()
    for plan in (round_plan(relaxed, admm.plan(relaxed), admm), ResourceContractionMethod().plan(whole_slots(seed))):
        p_kw = plan.schedules[0][:, 0]
        fleet = relaxed.fleets[0]
        assert (np.isclose(p_kw, 0) | np.isclose(p_kw, fleet.upper_kw)).all()
        assert p_kw.sum(axis=1) == pytest.approx(fleet.need)
        assert relaxed.limits.hold(relaxed.totals(plan.schedules))
        assert plan.bound <= known
        assert lowest - 1e-9 <= plan.objective < 1.025 * lowest


@pytest.mark.parametrize("contraction", ["uniform", "rank", "largest", "drop"])
def test_a_large_fleet_has_room_for_the_published_contractions(contraction):
    problem = whole_slots(0, 400, 4, room=0.7)
    plan = ResourceContractionMethod(options={"contraction": contraction}).plan(problem)
    ours = ResourceContractionMethod().plan(whole_slots(0, 400, 4, room=0.7))
    assert plan.status == "rounded"
    assert problem.limits.hold(problem.totals(plan.schedules))
    assert plan.bound <= ours.objective < plan.objective


def test_known_prices_save_rounds():
    problem = whole_slots(1, 100, 40, room=0.08)
    cold = ResourceContractionMethod()
    warm = ResourceContractionMethod()
    first = cold.plan(problem)
    again = warm.plan(replace(problem, start=first.schedules))
    assert again.objective <= first.objective + 1e-9
    assert again.bound >= first.bound - 1e-9
    assert warm.channel.traffic.rounds < 0.75 * cold.channel.traffic.rounds


def test_relief_is_given_as_far_as_it_can_be():
    """A floor in the dearest slot that can be met, and one in the next dearest that cannot."""
    problem = whole_slots(0, 6)
    fleet = problem.fleets[0]
    second, dearest = np.argsort(problem.objective.price[0])[-2:]
    for slot, floor_kw in ((dearest, 12.0), (second, 999.0)):
        bound = np.where(np.arange(8) == slot, -floor_kw, np.inf)[None]
        plan = ResourceContractionMethod().plan(
            replace(problem, limits=Limits(-np.ones((1, 2)), bound, np.full((1, 1), 1e-3)))
        )
        assert plan.schedules[0][:, 0, slot].sum() >= min(floor_kw, fleet.rating_kw.sum()) - 1e-6
        assert plan.bound <= plan.objective + 1e-6


def test_faults_cost_rounds_and_every_message_is_logged():
    clean = ResourceContractionMethod()
    faulty = ResourceContractionMethod(Channel(loss=0.2, delay=0.2, log=True))
    assert faulty.plan(whole_slots(0)).objective == clean.plan(whole_slots(0)).objective
    assert faulty.channel.traffic.rounds > 2 * clean.channel.traffic.rounds
    assert len(faulty.channel.log) == faulty.channel.traffic.messages


def evening(folder, changes, **tables):
    # V2G plans use all of the feeder's room to buy back what they sold, which leaves none for a newcomer.
    stays = crowd(6, kwh=8.3, leave=3.8) + [("late", 14, 1.2, 4, 6.0, 7.4)] * ("ev.v2g" not in changes)
    return run(
        scenario(folder, sessions=stays, **{"time": {"step": "30min"}} | tables), changes=changes, out=folder / "out"
    )


def assert_served_within_limits(results):
    voltages, loading = replay(feeder(), results, steps=results.grid.vm_min_pu.argsort()[:2].to_numpy())
    assert voltages.min().min() >= 0.95
    assert loading.max() <= 100
    assert results.summary["violation_steps"] == 0
    assert results.summary["unserved_kwh"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "central", METHOD])
@pytest.mark.parametrize("kind", KINDS)
def test_a_closed_loop_serves_everyone_within_the_limits(tmp_path, method, kind):
    results = evening(tmp_path, KINDS[kind] | {"control.method": method})
    assert_served_within_limits(results)
    assert set(results.steps.status) <= {"optimal", "rounded", "idle"}
    for _, p_kw in power(results).filter(like="car").iloc[:-1].items():
        running_kw = abs(p_kw[p_kw != 0].to_numpy())
        assert (running_kw[:-1] >= (4.14 if kind == "minimum" else 11) - 1e-6).all()


def test_uncontrolled_chargers_break_the_limits(tmp_path):
    assert evening(tmp_path, KINDS["on-off"] | {"control.method": "uncontrolled"}).summary["violation_steps"] > 0


def test_ours_steps_in_where_the_published_contraction_leaves_no_room(tmp_path):
    results = evening(tmp_path, KINDS["on-off"], control={"method": METHOD, "options": {"contraction": "rank"}})
    assert_served_within_limits(results)
    assert "adapted" in set(results.steps.status)


@pytest.mark.parametrize("kind", KINDS)
def test_devices_on_a_finer_step_keep_the_limits(tmp_path, kind):
    results = evening(tmp_path, KINDS[kind], time={"step": "10min"}, control={"method": METHOD, "step": "30min"})
    assert_served_within_limits(results)


@pytest.mark.slow
@pytest.mark.parametrize("on_off", [False, True])
@pytest.mark.parametrize(("devices", "control"), [("10min", "30min"), ("30min", "10min")])
def test_a_held_set_point_sells_nothing_that_cannot_be_bought_back(tmp_path, on_off, devices, control):
    changes = {"ev.v2g": True, "ev.on_off": on_off}
    results = evening(tmp_path, changes, time={"step": devices}, control={"method": "admm", "step": control})
    assert_served_within_limits(results)
    assert results.summary["v2g_discharged_kwh"] > 0


@pytest.mark.parametrize("faults", [{"rounds": 12}, {"loss": 0.2, "outage": [{"buses": [23]}]}])
def test_the_limits_hold_with_few_rounds_or_a_silent_bus(tmp_path, faults):
    results = evening(tmp_path, KINDS["on-off"], control={"method": METHOD}, communication=faults)
    assert_served_within_limits(results)
    assert results.steps.rounds.max() <= faults.get("rounds", np.inf)
    assert ("partial" in set(results.steps.status)) == ("outage" in faults)


def test_all_kinds_of_charger_beside_a_battery(tmp_path):
    keys = [{}, {"on_off": True}, {"min_kw": 1.4}, {"v2g": True}, {"v2g": True, "on_off": True}]
    made = scenario(
        tmp_path,
        time={"step": "1h", "duration": "16h", "horizon": "6h"},
        ev=[{"count": 2, "energy_kwh": 9, "max_kw": 7.4, **more} for more in keys],
        battery=[{"bus": 14, "capacity_kwh": 10, "max_kw": 5}],
    )
    assert_served_within_limits(run(made, tmp_path / "out"))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"on_off": True, "min_kw": 2}, "Remove one"),
        ({"v2g": True, "min_kw": 2}, "do not feed back"),
        ({"min_kw": 12}, "above max_kw"),
        ({}, "cannot plan for ev devices"),
    ],
)
def test_keys_that_do_not_go_together(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        run(scenario(tmp_path, ev=[{"count": 2, **table}], control={"method": METHOD}), tmp_path / "out")
