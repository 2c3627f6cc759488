"""The optimum of a whole run, against a model of its own and against the closed-loop methods."""

import cvxpy as cp
import numpy as np
import pytest
from feeders import feeder, scenario

import gridloop
from controllers.methods.central import CentralMethod
from grid_models.devices.vehicles.taper import Taper
from scenarios.figures import figure_rows
from scenarios.report.verdict import compared_verdicts

PRICES = np.repeat([140, 110, 60, 80], 4)
SITE = {
    "buses": [12],
    "max_import_kw": 20,
    "import_fee_per_mwh": 30,
    "export_per_mwh": 20,
    "demand_charge_per_kw": 0.05,
}
CARS = [("early", 12, 0, 4, 12.0, 11.0), ("late", 12, 2.1, 3, 9.0, 11.0), ("stays", 12, 1, 4.5, 8.0, 11.0)]


def optimum():
    """The site's least bill, with its 4 kW of load and a lossless battery that is half full."""
    edges_h = np.arange(17) / 4
    cars = cp.Variable((3, 16), nonneg=True)
    battery = cp.Variable(16, bounds=[-3, 3])
    net = 4 + cp.sum(cars, axis=0) + battery
    level = 3 + cp.cumsum(battery) / 4
    rules = [net <= 20, level >= 0, level <= 6]
    for car, (_, _, come, go, kwh, kw) in zip(cars, CARS, strict=True):
        rules += [car <= 4 * kw * np.diff(edges_h.clip(come, go)), cp.sum(car) / 4 >= kwh - kw * max(go - 4, 0)]
    bill = cp.sum(cp.maximum(cp.multiply(PRICES + 30, net), 20 * net)) / 4e3 + 0.05 * cp.max(net)
    return cp.Problem(cp.Minimize(bill), rules).solve(solver="HIGHS")


def test_it_reaches_the_optimum_in_one_plan_and_no_method_costs_less(tmp_path, monkeypatch):
    plans = []
    plan = CentralMethod.plan
    monkeypatch.setattr(CentralMethod, "plan", lambda self, problem: plans.append(1) or plan(self, problem))
    battery = {"bus": 12, "capacity_kwh": 6, "max_kw": 3, "soc": 0.5, "efficiency": 1, "wear_per_mwh": 0}
    made = scenario(tmp_path, sessions=CARS, site=[SITE], battery=[battery], control={"forecast": "noisy", "noise": 0})
    runs = gridloop.compare(made, ["hindsight", "admm", "llf"])
    mark, *others = summaries = [results.summary for results in runs.values()]
    assert mark["total_cost"] == pytest.approx(optimum(), rel=1e-4)
    assert (mark["unserved_kwh"], mark["site_limit_steps"], len(plans)) == (0, 0, 1)
    assert any("does not use control.forecast" in note for note in mark["notes"])
    more = [summary["total_cost"] - mark["total_cost"] for summary in others]
    assert min(more) > 0
    assert ["Cost above hindsight", "-", *(f"{amount:.2f}" for amount in more)] in figure_rows(summaries)
    answers = compared_verdicts(dict(zip(runs, summaries, strict=True)))["admm"]
    assert any("above hindsight" in remark for answer in answers for remark in answer.remarks)


def test_it_plans_the_taper_itself_and_so_beats_the_closed_loop(tmp_path):
    made = scenario(tmp_path, sessions=[("car", 12, 0, 6, 11.0, 11.0)], time={"duration": "6h", "horizon": "6h"})
    made["price"] = {"tariff": {"18:00": 100, "20:00": 60, "21:00": 200}}
    runs = gridloop.compare(made, ["hindsight", "admm"], changes={"ev.taper_kwh": 6})
    mark, closed = (results.summary for results in runs.values())
    assert mark["unserved_kwh"] == pytest.approx(0, abs=1e-3)
    # By enumeration of what remains when the cheap hour begins.
    before_kwh = np.linspace(0, 11, 10_001)
    after_kwh = Taper(*np.outer([11, 6, 1.1], np.ones(10_001))).after(before_kwh, np.ones(10_001))
    least = (100 * (11 - before_kwh) + 60 * (before_kwh - after_kwh) + 200 * after_kwh).min() / 1e3
    assert mark["total_cost"] == pytest.approx(least, rel=1e-3)
    assert mark["total_cost"] < closed["total_cost"]


def test_it_is_refused_where_the_run_is_not_known(tmp_path):
    with pytest.raises(gridloop.InputError, match="only a scenario"):
        gridloop.GridController({"grid": {"source": feeder()}, "control": {"method": "hindsight"}})
    with pytest.raises(gridloop.InputError, match="all 9,600 steps at once"):
        gridloop.run(scenario(tmp_path, time={"duration": "100d"}, control={"method": "hindsight"}))
