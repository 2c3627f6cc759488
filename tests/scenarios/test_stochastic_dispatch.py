import itertools

import numpy as np
import pandas as pd
import pytest
from feeders import feeder, power, replay, scenario

from grid_models.devices.devices import Orders
from grid_models.errors import InputError
from grid_models.timeline import Timeline
from grid_models.weather.days import Days
from grid_models.weather.drawing import drawn_paths, resampled
from grid_models.weather.score import energy_score
from scenarios import run
from scenarios.scenario import read_scenario
from scenarios.study import prepare

HOURLY = {"step": "1h", "horizon": "2h", "duration": "7h"}
UNIT = {"name": "engine", "bus": 12, "min_kw": 5, "max_kw": 20, "cost_per_mwh": 100}


def ran(folder, method, **tables):
    results = run(scenario(folder, control={"method": method}, **tables), folder / method)
    assert "fallback" not in results.summary["statuses"], results.summary["notices"]
    return results


@pytest.mark.parametrize("method", ["stochastic-primal", "admm"])
def test_a_minimum_up_time_longer_than_the_horizon_is_planned_for(tmp_path, method):
    price = {"tariff": {"18:00": 900, "19:00": 20}}
    unit = UNIT | {"min_up": "5h", "start_cost": 1, "stop_cost": 0.1}
    results = ran(tmp_path, method, time=HOURLY | {"duration": "6h"}, price=price, generator=[unit])
    assert power(results)["engine"].tolist() == pytest.approx([-20, -5, -5, -5, -5, 0], abs=1e-3)
    assert results.summary["generator_cost"] == pytest.approx(4 + 1.1, abs=1e-3)


def test_a_generator_keeps_its_physics_whatever_it_is_told(tmp_path):
    unit = UNIT | {"ramp_kw_per_h": 6, "min_up": "3h", "min_down": "2h", "start_kw": 8, "stop_kw": 7}
    (engine,) = prepare(read_scenario(scenario(tmp_path, time=HOURLY, generator=[unit]))).devices
    orders = np.random.default_rng(1).choice([0, 0, 1, -1, -12, -99, np.nan], (400, 1))
    made = np.array([-engine.advance(0, Orders(kw, kw, True, False, np.ones(1, bool))).p_kw[0] for kw in orders])
    runs = [list(run) for _, run in itertools.groupby(made, key=bool)][1:-1]
    assert len(runs) > 20
    for kw in runs:
        assert len(kw) >= (3 if kw[0] else 2)
        assert not kw[0] or (
            kw[0] <= 8 and kw[-1] <= 7 and 5 <= min(kw) <= max(kw) <= 20 and max(abs(np.diff(kw))) <= 6
        )


def crowded(tmp_path, method):
    """Cheap generation at the far end would break the voltage band."""
    return ran(
        tmp_path,
        method,
        time={"step": "1h", "horizon": "3h", "duration": "3h"},
        generator=[UNIT | {"bus": 14, "max_kw": 80, "cost_per_mwh": 10}],
        wind=[{"bus": 13, "peak_kw": 20}],
        battery=[{"bus": 14}],
        curtailable=[{"name": "pump", "bus": 22, "peak_kw": 10, "cost_per_mwh": 70}],
        connection={"sell": {"per_mwh": 80}, "shortage_fee_per_mwh": 100, "surplus_fee_per_mwh": 10},
    )


def test_limits_hold_and_the_recourse_is_what_the_connection_really_makes_up(tmp_path):
    results = crowded(tmp_path, "stochastic-primal")
    assert 1.049 < replay(feeder(), results)[0].max(axis=None) <= 1.05
    meter = results.devices[results.devices.kind == "connection"]
    scheduled = meter.scheduled_kw.to_numpy()
    off = results.grid.import_kw.to_numpy() - meter.scheduled_kw.to_numpy()
    assert (scheduled < 0).all()
    assert 0.01 < abs(off).max() < 20
    assert results.summary["exchange_cost"] == pytest.approx(0.08 * scheduled.sum())
    shortage = results.grid.price_per_mwh.clip(lower=80).to_numpy() + 100
    assert results.summary["imbalance_cost"] == pytest.approx(np.maximum(shortage * off, -10 * off).sum() / 1e3)
    assert power(results)["pump"].iloc[0] == pytest.approx(5)
    central = crowded(tmp_path, "central")
    # The plan trades some 200 kWh at about 0.1 each, and its costs and earnings nearly cancel.
    assert results.steps.bound[0] <= central.steps.objective[0]
    assert results.steps.objective[0] == pytest.approx(central.steps.objective[0], abs=0.5)


def test_with_a_perfect_forecast_alone_the_schedule_is_met_losses_and_all(tmp_path):
    tables = {"generator": [UNIT], "connection": {"draw": "forecast"}, "time": {"step": "1h", "duration": "2h"}}
    summary = ran(tmp_path, "stochastic-primal", **tables).summary
    assert summary["imbalance_kwh"] < 0.3 * summary["losses_kwh"]


def test_left_alone_a_generator_holds_and_nothing_is_shed_or_scheduled(tmp_path):
    tables = {"generator": [UNIT | {"initial_kw": 9}], "curtailable": [{"loads": [0]}]}
    results = ran(tmp_path, "uncontrolled", time=HOURLY, connection={"draw": "forecast"}, **tables)
    assert power(results).drop_duplicates().iloc[0].to_dict() == {"connection": 0, "engine": -9, "load0": 4}
    assert results.summary["imbalance_cost"] == results.summary["shed_kwh"] == 0
    assert results.summary["exchange_cost"] == pytest.approx(results.grid.import_kw @ results.grid.price_per_mwh / 1e3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"connection": {}}, r"admm cannot plan for connection.*central.*stochastic-primal"),
        ({"generator": [UNIT | {"min_kw": 30}]}, r"generator\[1\]: min_kw"),
        ({"generator": [UNIT | {"initial_kw": 1}]}, "initial_kw must be 0, or between 5 and 20"),
        ({"generator": [{"cost_curve": [[1, 1], [2, 5], [3, 6]]}]}, "not convex"),
        ({"connection": [{}, {}], "control": {"method": "central"}}, "one table"),
    ],
)
def test_faults_are_named_before_the_run(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        prepare(read_scenario(scenario(tmp_path, **tables)))


def test_scenarios_come_from_the_users_history_by_the_local_clock_but_never_from_the_day_itself(tmp_path):
    times = pd.date_range("2023-12-01", "2024-03-01", freq="30min", tz="Europe/Berlin", inclusive="left")
    history = pd.DataFrame({"time": times, "wind": np.where(times.dayofyear.isin([16, 17]), 1.0, times.hour / 100)})
    history.to_csv(tmp_path / "wind.csv", index=False)
    tables = {"connection": {"wind_history": {"file": str(tmp_path / "wind.csv")}, "scenarios": 90}}
    made = scenario(tmp_path, time=HOURLY, control={"method": "central"}, **tables)
    (connection,) = prepare(read_scenario(made)).devices
    assert np.unique(connection.paths["wind"].round(9), axis=0).tolist() == [
        [0.18, 0.19, 0.2, 0.21, 0.22, 0.23, 0, 0.01, 0.02]
    ]
    history.assign(wind=5.0).to_csv(tmp_path / "wind.csv", index=False)
    with pytest.raises(InputError, match=r"wind_history.*wind.csv.*Divide it"):
        prepare(read_scenario(made))


def test_resampled_days_follow_one_another_and_a_short_history_is_refused():
    days = Days(np.arange(365), np.arange(365.0)[:, None].repeat(24, axis=1))
    drawn = resampled(days, np.array([100, 101]), 30, seed=0)[:, :, 0]
    assert len(set(drawn[:, 0])) == 30
    assert 3 < abs(drawn[:, 0] - 100).min() < abs(drawn[:, 0] - 100).max() <= 45
    assert np.mean(np.diff(drawn) == 1) > 0.8
    with pytest.raises(InputError, match="longer history"):
        drawn_paths(days[np.arange(3)], Timeline(pd.Timestamp(0, tz="UTC"), 3600, 24), 5, "days", 0)


def test_the_energy_score_prefers_the_true_distribution():
    rng = np.random.default_rng(0)
    observed, draws = rng.normal(size=(2, 300, 24))
    scores = [energy_score(other, observed).mean() for other in (draws, draws / 2, draws * 2, draws + 0.5)]
    assert np.argmin(scores) == 0


def test_the_gan_learns_the_shape_of_a_day():
    pytest.importorskip("torch")
    from grid_models.weather.gan import Gan

    shape = np.maximum(np.sin(np.linspace(-1.5, 4.6, 24)), 0)
    days = shape * np.random.default_rng(0).uniform(0.4, 0.8, (40, 1))
    untrained, trained = (energy_score(Gan(days, 0, updates).draw(50), days).mean() for updates in (0, 50))
    assert trained < 0.8 * untrained
