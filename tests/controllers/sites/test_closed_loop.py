"""Sites from step to step: a day's bills, the peak so far, three phases, and agents that run apart."""

import numpy as np
import pandas as pd
import pytest

import gridloop
from tests.households import HOURS, House, by_hour, controller_for, least_bills, plan
from tests.streets import scenario, street

PRICE = 80 + 40 * np.sin(HOURS / 24 * 2 * np.pi)
TARIFF = {"import_fee_per_mwh": 200, "export_per_mwh": 30}


def village(**tables):
    net = street()
    net.sgen = net.sgen.iloc[:0]
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = [0.83, 0.32, 0.0]
    made = scenario(
        grid={"source": net},
        price={"tariff": by_hour(PRICE)},
        battery=[{"bus": bus, "capacity_kwh": 10, "max_kw": 5, "soc": 0.5, "efficiency": 0.95} for bus in (1, 2, 3)],
        pv=[{"bus": bus, "peak_kw": 9, "kva_ratio": 2} for bus in (1, 2, 3)],
        site=[{"each": "load_bus", "max_export_kw": 2.5} | TARIFF],
    )
    made["time"]["start"] = "2024-06-03 00:00"
    return made | tables


def test_a_days_bills_are_within_a_thousandth_of_the_least():
    """The other model knows the whole day, and must leave the batteries as full."""
    results = gridloop.run(village())
    devices = results.devices
    sun_kw = devices[devices.kind == "pv"].pivot(index="time", columns="bus", values="available_kw")
    end_soc = devices[devices.kind == "battery"].groupby("bus").soc.last()
    houses = [House(np.full(24, bus), sun_kw[bus].to_numpy(), 10, TARIFF | {"max_export_kw": 2.5}) for bus in (1, 2, 3)]
    assert results.summary["bills_cost"] == pytest.approx(least_bills(houses, PRICE, end_soc=list(end_soc)), rel=1e-3)
    assert results.summary["site_limit_steps"] == 0
    assert results.sites.export_kw.max() > 2.49


def test_a_site_on_several_phases_has_one_meter_and_two_sites_share_a_terminal():
    """The battery on phase b takes what the roof on phase a may not export. The other roof on that phase exports."""
    made = village(
        battery=[{"name": "store", "bus": 1, "phases": "b", "capacity_kwh": 60, "max_kw": 9, "soc": 0.0}],
        pv=[
            {"name": "roof", "bus": 1, "phases": "a", "peak_kw": 9},
            {"name": "other", "bus": 1, "phases": "a", "peak_kw": 4},
        ],
        site=[{"loads": 10, "devices": ["store", "roof"], "max_export_kw": 0} | TARIFF, {"devices": "other"} | TARIFF],
    )
    made["grid"]["unbalanced"] = True
    made["time"] |= {"start": "2024-06-03 11:00", "duration": "2h", "horizon": "4h"}
    results = gridloop.run(made)
    p_kw = results.devices.pivot(index="time", columns="device", values="p_kw")
    assert (results.steps.status == "optimal").all()
    assert results.summary["curtailed_kwh"] < 0.02
    assert p_kw.store.to_numpy() == pytest.approx(-p_kw.roof - 1, abs=0.02)
    assert results.steps.planned_vm_max_pu.to_numpy() == pytest.approx(results.grid.vm_max_pu, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("communication", [{"transport": "processes", "groups": 2}, {"loss": 0.2}])
def test_agents_apart_or_on_a_lossy_channel_reach_the_same_bills(communication):
    changes = {"time.start": "2024-06-03 11:00", "time.duration": "2h", "time.horizon": "6h"}
    near, apart = (
        gridloop.run(village(**tables), changes=changes) for tables in ({}, {"communication": communication})
    )
    assert apart.steps.objective[0] == pytest.approx(near.steps.objective[0], rel=2e-3)
    assert apart.summary["site_limit_steps"] == 0


def test_the_peak_so_far_is_the_measured_one():
    """The house was expected to draw 1 kW, and drew 9."""
    houses = [House(np.ones(24), np.zeros(24), 0, TARIFF | {"demand_charge_per_kw": 10}, car=(1, 9, 16))]
    price = np.where((HOURS == 3) | (HOURS == 4), 20, 100)
    controller = controller_for(houses)
    plan(controller, houses, price)
    result = plan(controller, houses, price, hour=1, measurements=gridloop.Measurements(p_kw={1: 9.0}))
    assert result.schedules["car0"].p_kw.to_numpy() == pytest.approx([0, 0, 8, 8, 0, 0, 0, 0], abs=0.05)


def test_a_new_month_has_a_new_peak():
    """The first car sets June's peak. The second takes all it can before midnight, and spreads the rest."""
    site = {"buses": 1, "demand_charge_per_kw": 10, "billing_period": "month"}
    controller = gridloop.GridController({"grid": {"source": street()}, "time": {"step": "1h"}, "site": [site]})
    july = pd.Timestamp("2024-07-01", tz="UTC")
    for hour, leaves, need_kwh in ((-2, -1, 8), (-1, 2, 12)):
        departure = july + pd.Timedelta(hours=leaves)
        car = gridloop.EvState(name=f"car{hour}", bus=1, max_kw=11, remaining_kwh=need_kwh, departure=departure)
        given = {"devices": [car], "load_kw": {1: 1.0}, "price_per_mwh": 100}
        result = controller.step(july + pd.Timedelta(hours=hour), **given)
    assert result.schedules["car-1"].p_kw.to_numpy() == pytest.approx([8, 2, 2], abs=0.02)


@pytest.mark.parametrize("method", ["admm", "envelopes", "edf"])
def test_a_sites_limit_holds_in_each_interval_of_a_longer_slot(tmp_path, method):
    times = pd.date_range("2024-06-03", periods=96, freq="30min", name="time")
    pd.DataFrame({"factor": np.resize([0.5, 1.5], 96)}, times).to_csv(tmp_path / "load.csv")
    sessions = tmp_path / "sessions.csv"
    sessions.write_text("bus,arrival,departure,energy_kwh,max_kw\n2,2024-06-03 12:00,2024-06-03 20:00,80,22\n")
    made = scenario(
        time={"start": "2024-06-03 16:00", "duration": "2h", "step": "30min", "horizon": "4h"},
        load={"file": str(tmp_path / "load.csv")},
        ev=[{"sessions": str(sessions)}],
        pv=[{"bus": 2, "peak_kw": 5}],
        site=[{"buses": [2], "max_import_kw": 6}],
        control={"method": method, "step": "1h"},
    )
    results = gridloop.run(made)
    assert results.summary["site_limit_steps"] == 0
    # The load is higher and the sun lower in each second half hour, and that is where the room is used up.
    assert results.sites["import_kw"].to_numpy()[1::2] == pytest.approx([6, 6], abs=0.01)


def test_a_site_that_may_not_export_does_so_in_no_interval_of_a_longer_slot(tmp_path):
    times = pd.date_range("2024-06-03", periods=96, freq="30min", name="time")
    pd.DataFrame({"factor": np.resize([0.5, 1.5], 96)}, times).to_csv(tmp_path / "load.csv")
    made = scenario(
        time={"start": "2024-06-03 12:00", "duration": "1h", "step": "30min", "horizon": "2h"},
        load={"file": str(tmp_path / "load.csv")},
        pv=[{"bus": 2, "peak_kw": 10}],
        site=[{"buses": [2], "max_export_kw": 0}],
        control={"step": "1h"},
    )
    meter = gridloop.run(made).sites
    assert (meter["import_kw"] - meter["export_kw"]).to_numpy() == pytest.approx([0, 2], abs=0.01)
    assert meter["export_kw"].max() < 1e-3
