"""Meter readings and bills, against a calculation of their own from the inputs and the recorded powers."""

import numpy as np
import pandas as pd
import pytest
from streets import scenario, street

import gridloop
from scenarios.report.run_pages import comparison_page, run_page
from scenarios.report.verdict import verdict

HOURS = 0.5
TIME = {"start": "2024-05-31 09:00", "duration": "24h", "step": "30min", "timezone": "Europe/Berlin"}
FEES = {"00:00": 40, "17:00": 150}


def houses(folder, unbalanced=False, **site):
    """Three houses, of which the first has the grid's own PV. One battery belongs to none."""
    times = pd.date_range(TIME["start"], periods=96, freq="30min", tz=TIME["timezone"])
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"factor": rng.uniform(0.2, 6, 96), "price": rng.uniform(-20, 200, 96)}, times.rename("time"))
    data["export"] = data["price"] - rng.uniform(0, 30, 96)
    data.to_csv(folder / "data.csv")
    series = {name: {"file": str(folder / "data.csv"), "column": name} for name in data}
    terms = {"import_fee_per_mwh": FEES, "export_per_mwh": series["export"], "demand_charge_per_kw": 3}
    made = scenario(
        time=TIME,
        grid={"source": street(), "unbalanced": unbalanced},
        load=series["factor"],
        price=series["price"],
        pv=[{"bus": 2, "peak_kw": 20}],
        battery=[{"bus": 2}, {"name": "outside", "bus": 0}],
        ev=[{"count": 2, "buses": [3]}],
        site=[{"each": "load_bus", **terms, **site}],
        control={"method": "price-only"},
    )
    return made, data[:48]


@pytest.mark.parametrize(("unbalanced", "period"), [(False, "run"), (True, "month")])
def test_bills_equal_a_separate_calculation(tmp_path, unbalanced, period):
    made, data = houses(tmp_path, unbalanced, billing_period=period)
    results = gridloop.run(made)
    drawn = (
        results.devices.pivot_table("p_kw", "time", "bus", "sum").fillna(0.0).reindex(columns=range(4), fill_value=0)
    )
    fee = np.where(data.index.hour >= 17, 150, 40)
    bills = results.bills.set_index("site")
    for bus in (1, 2, 3):
        net_kw = bus * data["factor"] - 4 * (bus == 1) + drawn[bus].to_numpy()
        bought = net_kw.clip(lower=0)
        sold = (-net_kw).clip(lower=0)
        meter = results.sites.query(f"site == 'bus{bus}'")
        assert meter["import_kw"].tolist() == pytest.approx(bought.tolist())
        assert meter["export_kw"].tolist() == pytest.approx(sold.tolist())
        parts = {
            "energy_cost": bought @ data["price"] * HOURS / 1e3,
            "fee_cost": bought @ fee * HOURS / 1e3,
            "demand_cost": 3 * (bought.groupby(data.index.month).max().sum() if period == "month" else bought.max()),
        }
        revenue = sold @ data["export"] * HOURS / 1e3
        expected = parts | {"export_revenue": revenue, "total": sum(parts.values()) - revenue}
        expected |= {"import_kwh": bought.sum() * HOURS, "export_kwh": sold.sum() * HOURS}
        assert bills.loc[f"bus{bus}", list(expected)].to_dict() == pytest.approx(expected)
    assert bills.loc["bus1", "self_consumption_percent"] == pytest.approx(100 * (1 - bills["export_kwh"]["bus1"] / 96))
    assert np.isnan(bills.loc["bus3", "self_consumption_percent"])
    outside = drawn[0].to_numpy() @ data["price"] * HOURS / 1e3
    assert outside < 0 < bills["export_kwh"]["bus2"]
    total = bills["total"].sum() + outside + results.summary["wear_cost"]
    assert results.summary["total_cost"] == pytest.approx(total)
    assert results.grid["cost"].sum() == pytest.approx(total)
    # All that the meters count crosses the grid's own connection.
    metered = results.sites.eval("import_kw - export_kw").groupby(results.sites["time"]).sum() + drawn[0]
    assert results.grid.eval("import_kw - losses_kw").tolist() == pytest.approx(metered.tolist(), abs=1e-3)


def test_an_extra_load_is_billed_and_a_site_without_supply_is_not():
    events = [{"kind": "line_out", "line": 2, "at": "2024-06-03 13:00"}]
    events += [{"kind": "load", "bus": bus, "p_kw": 2, "at": "2024-06-03 12:30"} for bus in (2, 3)]
    time = scenario()["time"] | {"duration": "3h"}
    results = gridloop.run(scenario(time=time, event=events, site=[{"each": "load_bus"}]))
    assert results.bills["import_kwh"].tolist() == pytest.approx([0, 6 + 5, 3 + 1])


def test_excesses_are_in_the_verdict_and_bills_in_pages_and_exports(tmp_path):
    sites = [{"name": "=shop", "loads": [12], "max_import_kw": 2.5}, {"each": "load_bus", "max_export_kw": 1}]
    made = scenario(time=scenario()["time"] | {"duration": "2h"}, site=sites)
    runs = gridloop.compare(made, ["uncontrolled", "price-only"], tmp_path / "out")
    summary = runs["uncontrolled"].summary
    assert (summary["site_limit_steps"], summary["site_limit_kwh"]) == (2, pytest.approx(2 * (0.5 + 2)))
    (answer,) = (answer for answer in verdict(summary) if "sites" in answer.question)
    assert answer.tone == "bad"
    assert "bus1 exports 3.00 kW, against 1 kW" in answer.detail
    for page in (run_page(runs["uncontrolled"]), comparison_page(runs, list(runs), [])):
        (section,) = (section for section in page.sections if section.title == "Sites")
        assert section.listings[-1].rows[0][:2] == ["=shop", "0.60"]
    gridloop.export(tmp_path / "out", formats=["csv"])
    assert pd.read_csv(tmp_path / "out/export/uncontrolled/bills.csv")["site"][0] == "'=shop"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "rule", "changes"), [("car-park", "edf", {}), ("households", "uncontrolled", {"time.duration": "2d"})]
)
def test_in_the_examples_a_plan_beats_the_rule_and_not_hindsight(example, rule, changes):
    runs = gridloop.compare(example, ["hindsight", "admm", rule], changes=changes)
    mark, planned, ruled = (results.summary for results in runs.values())
    assert mark["total_cost"] < planned["total_cost"] < ruled["total_cost"]
    for summary in (mark, planned):
        assert not summary["notices"]
        assert summary["unserved_kwh"] < 1e-3
