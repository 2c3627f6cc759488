"""Few large on/off devices in a narrow room: plans and bounds against enumeration, and loops against pandapower."""

from itertools import product

import numpy as np
import pytest
from feeders import feeder, replay, scenario

from controllers.communication.channel import Channel
from controllers.fleets.chargers.on_off import SwitchedVehicles
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost, valley_filling
from controllers.formulation.problem import Problem
from controllers.methods.admm.method import Admm
from controllers.methods.central import CentralMethod
from controllers.rounding import round_plan
from controllers.rounding.branching import WIDE_GAP
from grid_models.operating_limits import VM_TOLERANCE_PU
from scenarios import run

SLOTS = 3
RATING_KW = np.array([11.0, 11.0, 7.4])


def narrow(seed, flatten=False):
    """Three vehicles that want two slots each, where no two fit at once but the relaxation serves nearly all."""
    rng = np.random.default_rng(seed)
    fleet = SwitchedVehicles(list("abc"), np.zeros(3, int), np.outer(RATING_KW, np.ones(SLOTS)), 2 * RATING_KW, 1.0)
    limits = Limits(np.ones((1, 1)), rng.uniform(9, 18, (1, SLOTS)), np.full((1, 1), 1e-3))
    series = rng.uniform(40, 150, SLOTS)
    return Problem([fleet], 1, (valley_filling if flatten else energy_cost)(series, 1.0, 1), limits)


def optimum(problem):
    patterns = [on for on in product((0, 1), repeat=SLOTS) if sum(on) <= 2]
    plans = ([(RATING_KW[:, None] * chosen)[:, None]] for chosen in product(patterns, repeat=3))
    return min(problem.cost(plan) for plan in plans if problem.limits.hold(problem.totals(plan)))


def rounded(problem, method, **options):
    return round_plan(problem, method.plan(problem), method, **options)


@pytest.mark.parametrize(("seed", "method"), list(enumerate([Admm, Admm, Admm, CentralMethod])))
def test_the_optimum_lies_between_the_bound_and_a_plan_near_it(seed, method):
    problem = narrow(seed, flatten=seed % 2)
    plan = rounded(problem, method())
    assert problem.limits.hold(problem.totals(plan.schedules))
    assert plan.bound <= optimum(problem) <= plan.objective * (1 + 1e-12)
    assert 0 <= plan.gap_percent <= WIDE_GAP
    assert "branch-and-bound" in plan.notices


@pytest.mark.parametrize(("conditions", "may_branch"), [({}, False), ({"rounds": 500}, True), ({"loss": 0.05}, True)])
def test_no_model_is_sent_if_that_is_forbidden_or_the_channel_is_limited(conditions, may_branch):
    problem = narrow(0)
    plan = rounded(problem, Admm(Channel(**conditions)), may_branch=may_branch)
    assert "branch-and-bound" not in plan.notices
    assert plan.bound <= optimum(problem)
    assert plan.gap_percent > 20


@pytest.mark.parametrize("method", ["admm", "central"])
def test_a_charger_that_fits_nowhere_is_known_not_to(tmp_path, method):
    cap = [{"kind": "power_cap", "p_kw": 8}]
    made = scenario(tmp_path, sessions=[("car", 14, 0, 1, 5.5, 11.0)], event=cap, time={"duration": "30min"})
    changes = {"ev.on_off": True, "control.method": method}
    assert run(made, changes=changes).steps.gap_percent.max() <= WIDE_GAP
    by_prices = run(made, changes=changes | {"control.branch_and_bound": False})
    assert by_prices.steps.gap_percent.max() > 50
    assert "branch-and-bound" not in by_prices.summary["notices"]


@pytest.mark.parametrize("method", ["admm", "central"])
@pytest.mark.parametrize("past", [0.5, 0.97])
def test_a_base_load_just_within_tolerance_is_not_tipped(tmp_path, method, past):
    """The far bus is nearly in violation, and chargers on the other cable reach it through the transformer."""
    stays = [("a", 22, 0, 1, 0.05, 0.1), ("b", 23, 0, 1, 4, 11.0), ("c", 12, 0, 1, 0.02, 0.04)]
    rooms = [{"count": 2, "order": 2, "preset": "heat_pump", "initial_c": 19}]
    made = scenario(tmp_path, sessions=stays, thermal=rooms, time={"duration": "45min", "horizon": "1h"})
    idle = run({key: made[key] for key in ("time", "grid", "price")}, changes={"control.method": "uncontrolled"})
    limit_pu = idle.summary["vm_min_pu"] + past * VM_TOLERANCE_PU
    results = run(made, changes={"ev.on_off": True, "control.method": method, "grid.vm_min_pu": limit_pu})
    assert set(results.steps.status) <= {"optimal", "rounded"}
    assert results.summary["violation_steps"] == 0
    assert replay(feeder(), results)[0].min(axis=None) >= limit_pu - VM_TOLERANCE_PU
