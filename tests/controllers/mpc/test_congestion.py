"""Congestion prices, against what a small extra load adds to the cost of the plan."""

import numpy as np
import pandas as pd
import pytest

import gridloop
from scenarios.report.run_pages import run_page
from tests.streets import scenario, street

START = pd.Timestamp("2024-06-03 00:00", tz="UTC")
EXTRA_KW = 0.3


def weak_street():
    net = street()
    net.sgen = net.sgen.iloc[:0]
    net.line["length_km"] = 0.25
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = [0.83, 0.32, 0.0]
    return net


def step(method, grid, load_kw, phases=None, **control):
    """Two vehicles would like to take all their energy in the first hour, which is 60 per MWh cheaper."""
    control |= {"method": method, "gap_percent": 0.001}
    tables = {"grid": {"source": weak_street()} | grid, "time": {"step": "1h"}, "control": control}
    stay = {"max_kw": 60 if phases is None else 22, "departure": START + pd.Timedelta(hours=6), "phases": phases}
    cars = [gridloop.EvState(name=f"car{bus}", bus=bus, remaining_kwh=stay["max_kw"], **stay) for bus in (1, 3)]
    return gridloop.GridController(tables).step(START, devices=cars, price_per_mwh=[40, 100], load_kw=load_kw)


def added_cost_per_mwh(grid, place, base_kw, phases=None):
    costs = [
        step("central", grid, {place: [base_kw + extra_kw, base_kw]}, phases).figures["objective"]
        for extra_kw in (-EXTRA_KW, EXTRA_KW)
    ]
    return 1e3 * (costs[1] - costs[0]) / (2 * EXTRA_KW)


@pytest.mark.parametrize(
    ("grid", "limit"),
    [
        ({"vm_min_pu": 0.96}, "low voltage at bus 3"),
        ({"vm_min_pu": 0.8, "max_loading_percent": 45}, "loading of line 0"),
    ],
)
def test_the_price_is_the_cost_of_a_small_extra_load(grid, limit):
    expected = [added_cost_per_mwh(grid, bus, bus) for bus in (1, 2, 3)]
    assert min(expected) > 10
    for method in ("admm", "central"):
        prices = step(method, grid, {}).congestion
        assert prices.price_per_mwh[[1, 2, 3]].to_numpy() == pytest.approx(expected, rel=0.03)
        assert set(prices.limit) == {limit}


def test_each_phase_has_its_price_in_an_unbalanced_grid():
    grid = {"unbalanced": True, "vm_min_pu": 0.94}
    expected = [added_cost_per_mwh(grid, (2, phase), 2 / 3, "a") for phase in "abc"]
    assert min(expected) < 0 < 10 < expected[0]
    for method in ("admm", "central"):
        row = step(method, grid, {}, "a").congestion.loc[2]
        assert [row.a_per_mwh, row.b_per_mwh, row.c_per_mwh] == pytest.approx(expected, abs=0.03 * expected[0])
        assert row.price_per_mwh == pytest.approx(np.mean(expected), abs=0.03 * expected[0])
        assert row.limit == "low voltage at bus 3 on a"


def test_there_is_no_price_without_a_binding_limit_and_none_is_stated_without_money():
    assert step("admm", {"vm_min_pu": 0.8}, {}).congestion.empty
    assert step("admm", {"vm_min_pu": 0.96}, {}, objective="flatten").congestion is None


def test_a_run_has_a_row_for_every_step_and_bus_and_a_map_of_them():
    """The price of high voltage is negative: a load there lets PV earn 100 per MWh, and saves its premium of 2 to 3."""
    made = scenario(grid={"source": weak_street(), "vm_max_pu": 1.02}, pv=[{"bus": 3, "peak_kw": 60, "kva_ratio": 3}])
    made["grid"]["source"].line["x_ohm_per_km"] = 1e-4
    results = gridloop.run(made, changes={"time.duration": "10h"})
    prices = results.table("congestion")
    assert len(prices) == 10 * 4
    curtailed = results.devices.curtailed_kw.to_numpy() > 0.1
    at_the_end = prices[prices.bus == 3]
    assert curtailed.any() and not curtailed.all()
    assert at_the_end.price_per_mwh[curtailed].between(-103.1, -101.9).all()
    assert set(at_the_end.limit[curtailed]) == {"high voltage at bus 3"}
    assert at_the_end.price_per_mwh.iloc[-1] == 0 and pd.isna(at_the_end.limit.iloc[-1])
    section = run_page(results).sections[0]
    panel = section.feeder.panels[2]
    assert panel.values[:, section.feeder.topology.buses.index(3)] == pytest.approx(at_the_end.price_per_mwh)
    assert panel.causes[0] == section.listings[0].rows[0][0] == "high voltage at bus 3"
