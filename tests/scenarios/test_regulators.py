"""Closed-loop runs with local and with planned tap changers, replayed by pandapower."""

import numpy as np
import pandapower as pp
import pytest
from feeders import crowd, feeder, scenario
from pandapower import control
from pandapower.control.controller.shunt_control import DiscreteShuntController
from regulated import regulated_feeder, replay_with_taps
from three_phase import feeder_file, opendss

import gridloop
from controllers.mpc.regulation.doubt import SignalDoubt
from grid_models.errors import InputError
from scenarios import run
from scenarios.report.run_pages import run_page

RURAL = {
    "time": {"start": "2016-07-25 00:00", "timezone": "Europe/Berlin", "duration": "24h", "horizon": "6h"},
    "grid": {"source": "simbench:1-MV-rural--2-sw", "vm_min_pu": 0.965, "vm_max_pu": 1.055},
    "price": {"per_mwh": 80},
    "pv": {"sgens": "all"},
}


def positions(results, element="trafo"):
    taps = results.table("taps")
    return taps[taps.element == element].position.to_numpy()


def assert_holds(net, results, vm_min_pu=0.95, vm_max_pu=1.05):
    """Returns the steps in which pandapower's controllers would move."""
    voltages, restless = replay_with_taps(net, results)
    recorded = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    np.testing.assert_allclose(recorded, voltages, atol=1e-6, rtol=0)
    assert vm_min_pu - 1e-4 <= voltages.min().min() and voltages.max().max() <= vm_max_pu + 1e-4
    assert results.summary["violation_steps"] == 0
    return restless


def test_frozen_is_the_default_and_the_summary_says_that_it_matters(tmp_path):
    results = run(scenario(tmp_path, regulated_feeder(1.01, 1.03), time={"duration": "1h"}))
    assert (results.summary["controls"], results.summary["regulators"]) == ("frozen", 1)
    assert any('grid.controls = "local"' in note for note in results.summary["notes"])
    assert positions(results).tolist() == [0] * 4


def test_recorded_taps_and_capacitor_steps_are_a_resting_state_for_run_control(tmp_path):
    net = regulated_feeder(0.99, 1.01)
    pp.create_shunt(net, 14, q_mvar=-0.01, step=0, max_step=3)
    DiscreteShuntController(net, 0, 0.98, tol=0.015)
    made = scenario(tmp_path, net, crowd(), grid={"controls": "local"}, time={"duration": "90min"})
    results = run(made, changes={"control.method": "uncontrolled"})
    voltages, restless = replay_with_taps(net, results)
    assert restless == 0
    np.testing.assert_allclose(results.buses.vm_pu, voltages.to_numpy().ravel(), atol=1e-6, rtol=0)
    both = np.array([positions(results), positions(results, "shunt")])
    assert np.ptp(both, axis=1).all()
    assert results.summary["tap_moves"] == np.abs(np.diff(both, prepend=0)).sum()
    assert not any("as saved" in note for note in results.summary["notes"])


@pytest.mark.parametrize("method", ["admm", "central"])
def test_a_plan_uses_the_room_that_its_own_power_makes_the_regulator_give(tmp_path, method):
    net = regulated_feeder(0.99, 1.01)
    made = scenario(tmp_path, net, crowd(), control={"method": method})
    frozen, local = (run(made, changes={"grid.controls": mode}) for mode in ("frozen", "local"))
    assert assert_holds(net, local) == 0
    assert positions(local).min() == -1
    assert local.summary["unserved_kwh"] < 0.01
    assert local.summary["device_cost"] < frozen.summary["device_cost"] - 0.1
    np.testing.assert_allclose(local.steps.planned_vm_min_pu, local.grid.vm_min_pu, atol=1e-6)


def test_a_plan_does_not_cause_a_move_that_breaks_a_limit_once_the_cars_have_left(tmp_path):
    """One step up leaves the idle busbar at 1.0097 pu: inside the regulator's band, and outside the grid's."""
    net = regulated_feeder(0.99, 1.012)
    made = scenario(tmp_path, net, crowd(kwh=3.0, leave=3), grid={"controls": "local", "vm_max_pu": 1.005})
    assert run(made, changes={"control.method": "uncontrolled"}).grid.vm_max_pu.iloc[-1] > 1.009
    results = run(made)
    assert assert_holds(net, results, vm_max_pu=1.005) == 0
    assert not positions(results).any()
    assert results.summary["unserved_kwh"] < 0.01


def test_a_plan_allows_for_a_move_that_a_wrong_forecast_may_cause(monkeypatch):
    """Inverters that absorb reactive power take the busbar to the edge of its band, and a step up breaks the limit."""
    noon = {"time.start": "2016-07-25 09:00", "time.duration": "6h", "time.horizon": "1h"}
    changes = noon | {"grid.controls": "local", "control.forecast": "noisy", "seed": 2}
    assert run(RURAL, changes=changes).summary["violation_steps"] == 0
    monkeypatch.setattr(SignalDoubt, "learn", lambda self, grid: np.zeros(1))
    assert run(RURAL, changes=changes).summary["violation_steps"] > 0


def test_planned_taps_mend_the_unbalance_that_a_single_phase_regulator_makes(tmp_path):
    pytest.importorskip("dss")
    path = feeder_file(tmp_path, "New RegControl.r transformer=reg winding=2 ptratio=60 vreg=129")
    limits = {"vm_min_pu": 0.8, "vm_max_pu": 1.2, "max_loading_percent": 500, "max_unbalance_percent": 2.0}
    made = {"time": {"duration": "15min", "horizon": "15min"}, "grid": {"source": path, "unbalanced": True, **limits}}
    local, planned = (run(made, changes={"grid.controls": mode}).summary for mode in ("local", "planned"))
    assert local["max_unbalance_percent"] > 2.0 > planned["max_unbalance_percent"]


def test_a_continuous_controller_holds_its_set_point_under_a_plan(tmp_path):
    net = regulated_feeder()
    net.controller.drop(0, inplace=True)
    control.ContinuousTapControl(net, 0, 1.0, tol=1e-4)
    hour = {"duration": "1h", "horizon": "1h"}
    results = run(scenario(tmp_path, net, crowd(leave=1), grid={"controls": "local"}, time=hour))
    assert assert_holds(net, results) == 0
    np.testing.assert_allclose(results.buses.query("bus == 11").vm_pu, 1.0, atol=1.01e-4)
    assert results.summary["vm_min_pu"] < 0.9505


def test_the_page_draws_the_taps_that_moved(tmp_path):
    made = scenario(tmp_path, regulated_feeder(0.99, 1.01), crowd(kwh=4.0), time={"duration": "1h"})
    for mode in ("frozen", "local"):
        results = run(made, changes={"control.method": "uncontrolled", "grid.controls": mode})
        drawn = [plot for section in run_page(results).sections for plot in section.plots if plot.name == "taps"]
        assert len(drawn) == (mode == "local")
    (series,) = drawn[0].series
    assert series.label == "trafo 0" and np.ptp(series.y) > 0
    np.testing.assert_array_equal(series.y[:-1], positions(results))


@pytest.mark.parametrize("changes", [{}, {"grid.controls": "planned"}, {"control.model.unbalanced": False}])
def test_single_phase_regulators_are_recorded_by_name_and_replay_in_opendss(tmp_path, changes):
    pytest.importorskip("dss")
    path = feeder_file(tmp_path, "New RegControl.r transformer=reg winding=2 ptratio=60 vreg=121 band=1.5 r=3 x=6")
    (tmp_path / "load.csv").write_text("time,factor\n2024-01-16 18:00,0.3\n2024-01-16 18:15,2\n2024-01-16 18:30,2\n")
    made = {
        "time": {"start": "2024-01-16 18:00", "duration": "30min", "horizon": "15min"},
        "grid": {"source": str(path), "unbalanced": True, "vm_min_pu": 0.95, "max_loading_percent": 500},
        "load": {"file": str(tmp_path / "load.csv")},
    }
    results = run(made, changes=changes)
    taps = results.table("taps")
    assert taps.name.tolist() == ["reg", "reg"]
    phases = results.table("phases").query("bus_name == 'b' and phase == 'a'")
    for position, factor, vm_pu in zip(taps.position, (0.3, 2), phases.vm_pu, strict=True):
        circuit = opendss(path, f"regcontrol.r.tapnum={position:g}", f"set loadmult={factor}")
        circuit.SetActiveBus("b")
        assert vm_pu == pytest.approx(circuit.ActiveBus.puVmagAngle[0], abs=1e-5)
    assert "grid.controls" in changes or taps.position.nunique() == 2


def test_hunting_is_reported(tmp_path):
    made = scenario(tmp_path, regulated_feeder(1.001, 1.002), grid={"controls": "local"}, time={"duration": "1h"})
    summary = run(made).summary
    assert summary["hunting_steps"] == 4
    assert "trafo 0 hunts" in summary["notices"]["hunting"]["message"]


def test_planned_taps_move_when_it_pays_and_are_paid_for(tmp_path):
    net = regulated_feeder()
    made = scenario(tmp_path, net, crowd(), grid={"controls": "planned"})
    cheap, dear = (run(made, changes={"grid.tap_move_cost": cost}) for cost in (0.02, 5.0))
    assert_holds(net, cheap)
    assert cheap.summary["device_cost"] == pytest.approx(8 * 9 * 0.06, rel=2e-3)  # All in the cheapest hour.
    assert cheap.summary["switching_cost"] == pytest.approx(0.02 * np.abs(np.diff(positions(cheap), prepend=0)).sum())
    assert cheap.summary["total_cost"] == pytest.approx(cheap.summary["device_cost"] + cheap.summary["switching_cost"])
    assert cheap.summary["total_cost"] < dear.summary["total_cost"] - 0.2
    assert dear.summary["tap_moves"] == 0 == dear.summary["violation_steps"]


def test_the_daily_limit_holds_and_is_renewed_at_local_midnight(tmp_path):
    """With no device at all, the base load needs three steps."""
    net = regulated_feeder()
    limits = {"controls": "planned", "vm_min_pu": 0.99, "max_tap_moves_per_day": 2}
    net.load[["p_mw", "q_mvar"]] *= 3
    results = run(scenario(tmp_path, net, grid=limits, time={"start": "2024-01-16 23:00", "duration": "2h"}))
    assert positions(results).tolist() == [-2] * 4 + [-3] * 4
    assert results.grid.violated.tolist() == [True] * 4 + [False] * 4


def test_a_capacitor_without_a_controller_is_planned_too(tmp_path):
    net = feeder(8.0)
    pp.create_shunt(net, 14, q_mvar=-0.015, step=0, max_step=3)
    results = run(scenario(tmp_path, net, grid={"controls": "planned", "vm_min_pu": 0.97}, time={"duration": "30min"}))
    assert_holds(net, results, vm_min_pu=0.97)
    net.shunt["step"] = positions(results, "shunt")[0] - 1
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() < 0.97


def test_a_method_that_checks_no_limits_leaves_planned_taps_to_their_local_controls(tmp_path):
    made = scenario(tmp_path, regulated_feeder(1.01, 1.03), grid={"controls": "planned"}, time={"duration": "30min"})
    results = run(made, changes={"control.method": "uncontrolled"})
    assert positions(results).all() and replay_with_taps(regulated_feeder(1.01, 1.03), results)[1] == 0
    assert any("plans no taps" in note for note in results.summary["notes"])


def test_a_grid_without_regulators_says_so_and_an_unknown_mode_is_refused(tmp_path):
    made = scenario(tmp_path, grid={"controls": "local"}, time={"duration": "15min"})
    summary = run(made).summary
    assert "taps" not in summary["tables"] and any("changes nothing" in note for note in summary["notes"])
    with pytest.raises(InputError, match="'frozen', 'local' or 'planned'"):
        run(made, changes={"grid.controls": "auto"})


@pytest.mark.slow
def test_on_simbenchs_rural_grid_planned_taps_curtail_and_move_no_more_than_local_ones():
    local, planned = (run(RURAL, changes={"grid.controls": mode}) for mode in ("local", "planned"))
    assert local.summary["violation_steps"] == 0 == planned.summary["violation_steps"]
    assert planned.summary["curtailed_kwh"] <= local.summary["curtailed_kwh"]
    assert planned.summary["tap_moves"] <= local.summary["tap_moves"]
    assert local.summary["tap_moves"] > 0
    for results in (local, planned):
        assert (results.table("taps").groupby("time").position.nunique() == 1).all()


def test_the_public_controller_orders_taps_and_takes_them_as_made():
    net = regulated_feeder()
    net.load[["p_mw", "q_mvar"]] *= 3
    grid = {"source": net, "vm_min_pu": 0.99, "controls": "planned", "max_tap_moves_per_day": 2}
    controller = gridloop.GridController({"grid": grid, "time": {"horizon": "1h"}})
    times = ["2024-01-16 23:30", "2024-01-16 23:30", "2024-01-16 23:45", "2024-01-17 00:00"]
    assert [controller.step(time).tap_pos for time in times] == [{0: -2}] * 3 + [{0: -3}]


def test_wide_margins_do_not_drive_planned_taps_past_a_limit(tmp_path):
    net = regulated_feeder()
    net.load["p_mw"] *= 6
    grid = {"controls": "planned", "vm_min_pu": 0.94, "vm_max_pu": 1.02, "max_loading_percent": 1000}
    made = scenario(tmp_path, net, crowd(), grid=grid, time={"duration": "1h"}, metering={"buses": []})
    assert_holds(net, run(made), 0.94, 1.02)
