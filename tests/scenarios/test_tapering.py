"""Chargers with losses, and vehicles whose power falls near full charge."""

import numpy as np
import pandas as pd
import pytest
from feeders import at, crowd, feeder, power, scenario

import gridloop
from grid_models.devices.vehicles.taper import Taper

TAPER = {"ev.taper_kwh": 6, "ev.charger_efficiency": 0.9}
FALLING = {"tariff": {"18:00": 200, "19:00": 150, "20:00": 100, "21:00": 60, "21:30": 50}}


def stepped(remaining_kwh, hours, max_kw=11.0, taper_kwh=6.0, end_kw=1.1):
    """What remains after `hours` at the most power, by small Euler steps."""
    for _ in range(4000):
        kw = np.minimum(max_kw, end_kw + (max_kw - end_kw) * remaining_kwh / taper_kwh)
        remaining_kwh = np.maximum(remaining_kwh - kw * hours / 4000, 0.0)
    return remaining_kwh


def test_the_closed_forms_match_small_steps():
    remaining_kwh, hours, max_kw, taper_kwh = np.random.default_rng(0).uniform([0, 0, 2, 1], [20, 2, 22, 9], (200, 4)).T
    taper = Taper(max_kw, taper_kwh, np.full(200, 1.1))
    assert taper.after(remaining_kwh, hours) == pytest.approx(
        stepped(remaining_kwh, hours, max_kw, taper_kwh), abs=5e-3
    )
    assert taper.after(taper.before(remaining_kwh, hours), hours) == pytest.approx(remaining_kwh)


def test_left_alone_a_vehicle_follows_the_curve_and_the_meter_pays_the_losses(tmp_path):
    made = scenario(tmp_path, sessions=[("car", 12, 0, 4, 9.0, 11.0)], control={"method": "uncontrolled"})
    results = gridloop.run(made, changes=TAPER)
    remaining_kwh = stepped(10.0, np.arange(1, 17) / 4, taper_kwh=6 / 0.9)
    assert 10 - power(results)["car"].cumsum().to_numpy() / 4 == pytest.approx(remaining_kwh, abs=5e-3)
    assert results.summary["charger_loss_kwh"] == pytest.approx(1.0)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"control.method": "central"},
        {"control.method": "price-only", "time.horizon": "45min"},
        {"time.step": "5min", "control.step": "15min"},
    ],
    ids=str,
)
def test_vehicles_that_put_off_charging_are_still_full(tmp_path, changes):
    # The last one has no time to wait for a plan, nor for a charger that holds its power for a whole slot.
    sessions = crowd(3, leave=3.9) + [("late", 12, 2.05, 3.95, 8.0, 11.0)] * ("control.step" not in changes)
    results = gridloop.run(scenario(tmp_path, sessions=sessions, price=FALLING), changes=TAPER | changes)
    assert results.summary["unserved_kwh"] == pytest.approx(0, abs=1e-3)
    assert power(results)["car0"][at(3.5) :].max() > 1


def test_the_public_controller_plans_for_losses_and_taper():
    controller = gridloop.GridController({"grid": {"source": feeder()}})
    keys = {"charger_efficiency": 0.8, "taper_kwh": 4.8, "departure": at(3), "max_kw": 11, "remaining_kwh": 8}
    cars = [
        gridloop.EvState(name="car", bus=12, **keys),
        gridloop.EvState(name="plain", bus=12, **keys | {"taper_kwh": 0}),
    ]
    result = controller.step(at(0), cars, price_per_mwh=np.linspace(200, 50, 12))
    planned = pd.DataFrame({name: schedule["p_kw"] for name, schedule in result.schedules.items()})
    assert planned.sum().tolist() == pytest.approx([40, 40])
    assert planned["plain"].iloc[-1] == pytest.approx(11, abs=0.01)
    assert stepped(planned["car"].iloc[-4:].sum() / 4, 1.0) == pytest.approx(0, abs=5e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"efficiency": 0.9}, "Use charger_efficiency"),
        ({"v2g": True, "charger_efficiency": 0.9}, "use efficiency"),
        ({"on_off": True, "taper_kwh": 3}, "taper_kwh is for chargers without"),
        ({"taper_end_kw": 2}, "needs taper_kwh"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(tmp_path, keys, message):
    with pytest.raises(gridloop.InputError, match=message):
        gridloop.run(scenario(tmp_path, ev=[{"count": 1, **keys}]))
