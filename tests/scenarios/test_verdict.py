"""The first screen: each figure against sums made here from the tables, and no answer that claims too much."""

import json
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import at, crowd, feeder, power, scenario

from scenarios import Results, run
from scenarios.figures import figure_rows
from scenarios.report.caveats import caveats
from scenarios.report.folders import page_of

PRICES = np.repeat([140, 110, 60, 80], 4)
STORE = {"name": "store", "bus": 12, "capacity_kwh": 40, "max_kw": 10, "soc": 0.9, "wear_per_mwh": 7}
UNIT = {"name": "unit", "bus": 11, "min_kw": 5, "max_kw": 40, "cost_per_mwh": 30, "initial_kw": 40}
OVERLOAD = {"kind": "load", "bus": 14, "p_kw": 1e4, "at": at(1), "until": at(1.5)}
UNCONTROLLED = {"method": "uncontrolled"}


def as_released(results, folder):
    """A copy without what the first release did not write."""
    shutil.copytree(results.folder, folder)
    new = ("total_cost", "stored_energy_value", "stored_energy_price_per_mwh", "unbilled_steps")
    (folder / "summary.json").write_text(json.dumps({k: v for k, v in results.summary.items() if k not in new}))
    for part in folder.glob("grid.parquet/part-*"):
        pd.read_parquet(part).drop(columns="cost").to_parquet(part)
    return Results(folder)


@pytest.fixture(scope="module")
def exporting(tmp_path_factory):
    """A generator that makes twice the load, and sells the rest below the buying price."""
    folder = tmp_path_factory.mktemp("exporting")
    made = scenario(folder, generator=[UNIT], connection={"sell": {"per_mwh": 20}, "draw": "forecast"})
    return run(made | {"control": UNCONTROLLED}, folder / "out")


def test_the_total_is_fuel_less_what_the_export_earns_at_the_selling_price(exporting, tmp_path):
    net = feeder()
    pp.create_sgen(net, 11, 0.04)
    pp.runpp(net, numba=False)
    expected = 4 * (0.04 * 30 + net.res_ext_grid.p_mw.sum() * 20)
    assert exporting.summary["device_cost"] < 0 < expected
    assert exporting.grid.cost.sum() == pytest.approx(expected, abs=1e-5)
    for results in (exporting, as_released(exporting, tmp_path / "old")):
        assert results.summary["total_cost"] == pytest.approx(expected, abs=1e-5)
        page = page_of(results.folder)
        assert page.verdicts[""][2].answer == f"{expected:.2f}"
        total, *parts = figure_rows([results.summary])[:3]
        assert total == ["Total cost", f"{expected:.2f}"]
        assert sum(float(text) for _, text in parts) == pytest.approx(expected, abs=0.011)
        assert f"{results.summary['device_cost']:.2f}" not in str([page.verdicts, figure_rows([results.summary])])
    assert "cost" not in [plot.name for plot in page.plots]


def test_a_drained_battery_is_valued_beside_the_cost(tmp_path):
    results = run(scenario(tmp_path, battery=[STORE | {"end_soc": 0.2}]))
    kwh = power(results).store.to_numpy() / 4
    drained_kwh = 36 - results.devices.stored_kwh.iloc[-1]
    assert drained_kwh > 5
    for one in (results, as_released(results, tmp_path / "old")):
        assert one.summary["total_cost"] == pytest.approx((kwh @ PRICES - 7 * kwh.clip(max=0).sum()) / 1e3)
        assert one.summary["stored_energy_value"] == pytest.approx(-drained_kwh * 97.5 / 1e3)
        remark = page_of(one.folder).verdicts[""][2].remarks[0]
        assert f"{drained_kwh:.1f} kWh less, worth -{drained_kwh * 0.0975:.2f} at the mean price of 97.50" in remark


def test_commuters_cars_are_stores_too(tmp_path):
    cars = {"count": 2, "capacity_kwh": 40, "soc": 0.25}
    results = run(scenario(tmp_path, commuter=[cars], control=UNCONTROLLED))
    gained_kwh = 40 * (results.devices.soc.iloc[-2:] - 0.25).sum()
    assert results.summary["stored_energy_value"] == pytest.approx(gained_kwh * 97.5 / 1e3) != 0


def test_steps_without_a_solution_leave_service_and_a_connections_bill_unknown(tmp_path):
    made = scenario(tmp_path, event=[OVERLOAD], connection={"draw": "forecast"}, control=UNCONTROLLED)
    results = run(made)
    for one in (results, as_released(results, tmp_path / "old")):
        _, served, cost = page_of(one.folder).verdicts[""]
        assert (served.answer, served.tone, "In 2 step(s)" in served.detail) == ("Unknown", "bad", True)
        assert (one.summary["total_cost"], cost.answer) == (None, "Unknown")
        assert figure_rows([one.summary])[0] == ["Total cost", "unknown"]


def test_the_terminal_leads_with_the_total_and_quotes_the_worst_step(gridloop, tmp_path):
    sessions = crowd(3, kwh=30, buses=(14,)) + [(f"late{k}", 14, 2, 4, 5, 11) for k in range(3)]
    results = run(scenario(tmp_path, sessions=sessions, control=UNCONTROLLED), tmp_path / "first")
    _, out, _ = gridloop("run", tmp_path / "first", "--out", tmp_path / "again")
    assert out.index("Total cost") < out.index("of which devices' energy") < out.index("Steps")
    assert results.summary["notices"]["violation"]["first"] == at(0)
    assert f"worst at 2024-01-16 20:00: A limit is broken: bus 14 is down to {results.buses.vm_pu.min():.4f}" in out


def test_a_verdict_on_a_balanced_equivalent_says_so(gridloop, tmp_path):
    net = feeder()
    pp.create_asymmetric_load(net, 14, p_a_mw=0.002)
    results = run(scenario(tmp_path, net, control=UNCONTROLLED), tmp_path / "out")
    limits = page_of(results.folder).verdicts[""][0]
    assert (limits.answer, limits.tone) == ("Yes, with a caveat", "plain")
    assert "Caveat.</b> The grid is a balanced equivalent" in (results.folder / "report.html").read_text()
    assert "Caveat: The grid is a balanced equivalent" in gridloop("run", results.folder, "--out", tmp_path / "b")[1]
    assert caveats(results.summary | {"notes": []}), "it rests on a fact, whatever the notes say"
    assert not caveats(results.summary | {"balanced_equivalent": False})
    assert caveats({"notes": ["asymmetric_load 0: the phases are summed."]}), "a released folder has only its notes"


@pytest.mark.parametrize(
    ("summary", "frozen"),
    [
        ({"regulators": 2, "controls": "frozen"}, True),
        ({"regulators": 2, "controls": "local"}, False),
        ({"regulators": 0, "controls": "frozen"}, False),
        ({"notes": ["controller 0: not run; taps and set-points stay as saved."]}, True),
        ({}, False),
    ],
)
def test_frozen_regulators_are_a_caveat(summary, frozen):
    assert any("were frozen" in text for text in caveats(summary)) == frozen
