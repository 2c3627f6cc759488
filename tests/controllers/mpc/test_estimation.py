"""The controller against a plant that differs from its model, and against bad readings."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import crowd, feeder, scenario

from controllers.fleets.registry import parse_state
from controllers.formulation.problem import Plan
from controllers.formulation.status import Status
from controllers.methods.admm.method import Admm
from controllers.mpc.estimation import Measurement
from grid_models.forecasts import FORECASTS
from grid_models.messages.power import FleetPower
from mosaik_adapters.devices import FleetEntity
from scenarios import run
from scenarios.scenario import read_scenario
from scenarios.study import prepare


def drive(made, plant_from=None, corrupt=lambda step, seen: seen):
    """The loop by hand. Returns each step's lowest voltage, fleet power and notices."""
    study = prepare(read_scenario(made))
    plant = prepare(read_scenario(plant_from)).plant if plant_from else study.plant
    fleet = FleetEntity(study.devices[0], "cars")
    seen = Measurement.none(plant.network)
    rows = []
    for step in range(plant.timeline.steps):
        set_points, report = study.controller.horizon.step(
            step, {"cars": parse_state(fleet.state_message(), "cars")}, corrupt(step, seen)
        )
        fleet.advance(step, [set_points["cars"]], [], [])
        device_kva = np.zeros(len(plant.network.buses), complex)
        plant.buses.add_powers(FleetPower.parse(fleet.power, "cars"), device_kva)
        flow, power_kva = plant.solve(step, device_kva)
        readings = (flow.vm_pu[:, 0], flow.va_degree[:, 0], power_kva, flow.loading_percent[:, 0])
        seen = Measurement(*readings, np.ones_like(seen.expected))
        rows.append((flow.vm_pu.min(), device_kva.real.sum(), report.notices))
    lowest, total, notices = zip(*rows, strict=True)
    return np.array(lowest), np.array(total), notices


@pytest.mark.parametrize(
    ("field", "value"),
    [("vm_pu", v) for v in (np.nan, np.inf, 0.0, 230.0, 1.04)] + [("power_kva", v) for v in (np.nan, 1e9, -4000, 90)],
)
def test_one_bad_reading_is_set_aside_and_logged(tmp_path, field, value):
    def corrupt(step, seen):
        values = getattr(seen, field).copy()
        values[4] = value if step == 9 else values[4]
        return replace(seen, **{field: values})

    made = scenario(tmp_path, sessions=crowd())
    _, clean, quiet = drive(made)
    lowest, total, notices = drive(made, corrupt=corrupt)
    assert not any(quiet)
    assert [step for step, said in enumerate(notices) if said] == [9]
    assert "bus 14" in notices[9]["measurement"]
    assert lowest.min() >= 0.95
    assert total == pytest.approx(clean, abs=0.01)


def test_measured_voltages_correct_a_wrong_model(tmp_path):
    sagging = feeder()
    sagging.ext_grid.vm_pu = 0.992
    made, real = (scenario(tmp_path / name, net, crowd(kwh=6)) for name, net in (("model", None), ("real", sagging)))
    blind = drive(made, real, lambda step, seen: replace(seen, vm_pu=seen.vm_pu * np.nan))[0]
    lowest, total, _ = drive(made, real)
    assert blind.min() < 0.945
    assert lowest.min() == pytest.approx(0.95, abs=5e-4)
    assert total.sum() / 4 == pytest.approx(48)


@pytest.mark.parametrize("fault", ["raises", "nan"])
def test_a_failing_method_falls_back_to_the_safe_rule_and_then_to_its_last_plan(tmp_path, monkeypatch, fault):
    made = scenario(tmp_path, sessions=crowd())
    plan = Admm.plan
    calls = []

    def failing(self, problem):
        calls.append(None)
        if len(calls) in (3, 4):
            return plan(self, problem)
        if fault == "nan":
            return Plan([fleet.idle() * np.nan for fleet in problem.fleets])
        raise ZeroDivisionError("broken")

    monkeypatch.setattr(Admm, "plan", failing)
    results = run(made)
    assert results.steps.status.tolist() == ["fallback"] * 2 + ["optimal"] * 2 + ["fallback"] * 12
    said = results.notices.query("code == 'fallback'").message
    assert "safe rule" in said.iloc[0]
    assert "last good plan" in said.iloc[-1]
    assert results.grid.device_kw[0] == pytest.approx(72 / 4)
    assert results.summary["violation_steps"] == 0
    assert results.summary["unserved_kwh"] == pytest.approx(0, abs=0.01)


def test_a_plan_that_is_not_known_to_hold_is_cut_back_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(
        Admm, "plan", lambda _, problem: Plan([f.uncontrolled() for f in problem.fleets], Status.DEADLINE)
    )
    results = run(scenario(tmp_path, sessions=crowd()))
    assert results.summary["violation_steps"] == 0
    assert results.grid.vm_min_pu[0] == pytest.approx(0.95, abs=2e-3)
    assert "cut-back" in results.summary["notices"]


def test_a_margin_learned_from_forecast_errors_keeps_most_violations_away(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    times = [f"2024-01-16 {12 + k // 12}:{5 * (k % 12):02d}" for k in range(132)]
    (tmp_path / "load.csv").write_text("time,f\n" + "".join(f"{t},{rng.uniform(0.7, 1.3):.3f}\n" for t in times))
    time = {"start": "2024-01-16 14:00", "duration": "8h", "step": "5min", "horizon": "4h"}
    load = {"file": tmp_path / "load.csv"}
    control = {"forecast": "persistence"}
    made = scenario(tmp_path, sessions=crowd(kwh=8), time=time, load=load, control=control)
    careful = run(made).summary
    monkeypatch.setattr("controllers.mpc.estimation.Margin.learn", lambda self, error: None)
    assert careful["violation_steps"] <= 1 < 4 <= run(made).summary["violation_steps"]
    assert careful["unserved_kwh"] < 0.01


def forecaster(kind):
    return FORECASTS[kind](3600, 0.2, np.random.default_rng(0))


def test_persistence_knows_only_the_past():
    forecast = forecaster("persistence")
    day = np.sin(np.arange(24.0))
    for value in np.tile(day, 2):
        forecast.observe(np.array([value]), np.array([99.0]))
    predicted = forecast.predict(np.full((1, 30), 99.0))[0]
    assert predicted[0] == pytest.approx(day[-1])
    assert predicted[14:] == pytest.approx(np.tile(day, 2)[14:30], abs=0.01)


def test_noise_is_unbiased_and_grows_to_its_stated_size():
    forecast = forecaster("noisy")
    errors = np.array([forecast.predict(np.ones((3, 12))) - 1 for _ in range(3000)])
    assert errors.mean() == pytest.approx(0, abs=0.015)
    assert errors[..., 0].std() < 0.85 * errors[..., -1].std() == pytest.approx(0.85 * 0.2, rel=0.1)
