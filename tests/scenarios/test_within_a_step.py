"""Limits hold although loads and sun differ from the mean that a control step was planned for."""

import numpy as np
import pandas as pd
import pytest
from feeders import START, crowd, feeder, replay, scenario

from scenarios import run


def profile(folder, values):
    times = pd.date_range(START, periods=48, freq="15min")
    pd.DataFrame({"time": times, "factor": np.resize(values, 48)}).to_csv(folder / "profile.csv", index=False)
    return {"file": str(folder / "profile.csv"), "column": "factor"}


@pytest.mark.parametrize(("method", "step"), [("admm", "30min"), ("central", "1h"), ("admm", "20min")])
def test_a_load_that_swings_within_the_control_step_breaks_no_limit(tmp_path, method, step):
    tables = {"load": profile(tmp_path, [1.4, 0.6]), "control": {"method": method, "step": step}}
    results = run(scenario(tmp_path, sessions=crowd(8, 12.0), **tables), tmp_path / "out")
    lowest_pu = replay(feeder(4.0 * 1.4), results, slice(0, None, 2))[0].min().min()
    assert 0.95 <= lowest_pu < 0.951
    assert results.summary["violation_steps"] == 0


def test_sun_that_swings_within_the_control_step_breaks_no_limit(tmp_path):
    pv = [{"bus": 14, "peak_kw": 70, **profile(tmp_path, [0.9, 0.3])}]
    results = run(scenario(tmp_path, pv=pv, control={"step": "30min"}, time={"duration": "1h"}), tmp_path / "out")
    assert 1.049 < replay(feeder(), results)[0].max().max() <= 1.05


def test_sun_that_was_not_forecast_is_fed_in_as_far_as_the_limits_allow(tmp_path):
    pv = [{"bus": 14, "peak_kw": 90, **profile(tmp_path, [0.1, 0.1, 1.0])}]
    tables = {"pv": pv, "control": {"forecast": "persistence"}, "time": {"duration": "45min"}}
    results = run(scenario(tmp_path, **tables), tmp_path / "out")
    assert 1.04 < replay(feeder(), results)[0].max().max() <= 1.05
    assert results.devices.p_kw.min() < -30


@pytest.mark.parametrize("leaves", [1.5, 2])
@pytest.mark.parametrize(
    ("method", "limit"),
    [
        ("admm", {}),
        ("admm", {"site": [{"buses": [14], "max_import_kw": 12}]}),
        ("edf", {"event": [{"kind": "power_cap", "p_kw": 8}]}),
    ],
    ids=["voltage", "site", "cap"],
)
def test_a_vehicle_that_leaves_within_the_control_step_breaks_no_limit(tmp_path, leaves, method, limit):
    tables = {"time": {"duration": "2h"}, "control": {"method": method, "step": "1h"}} | limit
    results = run(scenario(tmp_path, sessions=[("car", 14, 0, leaves, 70.0, 40.0)], **tables))
    assert results.summary["violation_steps"] == 0
    drawn_kw = results.devices.p_kw
    # It wants more than it can get, so it still uses the room that there is.
    assert drawn_kw.min() > 0.9 * drawn_kw.max()
    if limit:
        assert drawn_kw.max() == pytest.approx(8, abs=0.01)


@pytest.mark.parametrize("v2g", [False, True])
@pytest.mark.parametrize(("cap_kw", "drawn_kw"), [(8, 0), (12, 11)])
def test_an_on_off_charger_that_leaves_within_the_control_step_runs_only_if_its_rating_fits(
    tmp_path, cap_kw, drawn_kw, v2g
):
    tables = {"time": {"duration": "1h"}, "control": {"step": "1h"}, "event": [{"kind": "power_cap", "p_kw": cap_kw}]}
    made = scenario(tmp_path, sessions=[("car", 14, 0, 0.5, 5.5, 11.0)], **tables)
    assert run(made, changes={"ev.on_off": True, "ev.v2g": v2g}).devices.p_kw.tolist() == pytest.approx([drawn_kw] * 2)
