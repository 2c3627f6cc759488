from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import LOAD_BUSES, START, at, crowd, feeder, replay, scenario
from pandapower import control
from regulated import regulated_feeder
from scipy.optimize import linprog
from three_phase import HOUSES, opendss, runpp_3ph, village

from controllers.formulation.envelopes.sharing import share
from gridloop import BatteryState, EvState, GridController, InputError, run
from scenarios.report.folders import page_of
from tests.households import bill, controller_for, least_bills, metered_kw, plan, seeded_houses

EACH = {"each": "load_bus"}
BAND = {"vm_min_pu": 0.95, "vm_max_pu": 1.05}
SIDES = np.array(list(product((0, 1), repeat=5)))


def step(net, site=EACH, devices=(), grid=None, event=(), **keys):
    tables = {"grid": {"source": net, **BAND, **(grid or {})}, "site": site, "event": list(event)}
    return GridController(tables | {"control": {"envelopes": True, **keys}}).step(START, devices)


def corner_kw(envelopes, exporting, wider=1.0):
    return wider * np.where(exporting, -envelopes.export_kw, envelopes.import_kw)


def stress(vm_pu, loading):
    """Above 1, a limit is broken."""
    return max(np.nanmax(abs(vm_pu - 1)) / 0.05, np.nanmax(loading) / 100)


def by_runpp(net, kw, solve=pp.runpp):
    """With the first loads at `kw`, and their reactive power as saved."""
    net.load.loc[net.load.index[: len(kw)], "p_mw"] = kw / 1e3
    solve(net, numba=False)
    return stress(net.res_bus.vm_pu, np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent])


def assert_tight(net, envelopes, corners=SIDES[[0, 5, 12, 26, 31]]):
    assert max(by_runpp(net, corner_kw(envelopes, sides)) for sides in corners) <= 1
    assert by_runpp(net, corner_kw(envelopes, False, 1.1)) > 1.002
    assert by_runpp(net, corner_kw(envelopes, True, 1.1)) > 1.002


def test_equal_and_total_envelopes_hold_in_runpp_and_wider_ones_do_not():
    net = feeder(load_kw=2.0)
    pp.create_sgen(net, 13, 0.006)
    site = [{"loads": [label]} for label in net.load.index]
    equal, total = (step(net, site, envelopes=sharing).envelopes for sharing in (True, "total"))
    assert equal.nunique().tolist() == [1, 1]
    assert (total.sum() > 1.2 * equal.sum()).all()
    assert (total.import_kw >= 2.0 - 1e-9).all()
    for envelopes in (equal, total):
        assert_tight(net, envelopes)


def test_what_a_sites_own_limit_leaves_goes_to_the_others():
    free = step(feeder()).envelopes
    limited = step(feeder(), [{"each": "load_bus", "buses": [14], "max_export_kw": 1}, EACH]).envelopes
    assert limited.export_kw["bus14"] == 1
    assert (limited.export_kw.drop("bus14") > 1.3 * free.export_kw.max()).all()
    assert_tight(feeder(), limited.loc[free.index])
    narrow = step(feeder(), EACH | {"max_import_kw": 5, "max_export_kw": 0}).envelopes
    assert narrow.drop_duplicates().to_numpy().tolist() == [[5, 0]]


def test_reactive_power_down_to_the_stated_power_factor_is_covered():
    net = feeder()
    envelopes = step(net, envelope_power_factor=0.8).envelopes
    for exporting, wider in product((False, True), (1.0, 1.1)):
        kw = corner_kw(envelopes, exporting, wider)
        net.load.q_mvar = (1.0 + 0.75 * kw) / 1e3
        assert (by_runpp(net, kw) <= 1) == (wider == 1)


def test_a_limit_that_others_break_closes_one_direction_and_is_reported():
    net = feeder()
    pp.create_sgen(net, 14, 0.045)
    result = step(net, [{"loads": [label]} for label in net.load.index])
    assert "every meter at zero" in result.notices["envelopes"]
    assert result.envelopes.export_kw.max() < 0.01
    assert result.envelopes.import_kw.min() > 10


def test_devices_outside_the_sites_count_as_planned_and_a_cap_bounds_those_inside():
    net = feeder()
    store = BatteryState(name="store", bus=11, capacity_kwh=100, max_kw=40, soc=0.5)
    tables = {"grid": {"source": net}, "site": EACH, "control": {"envelopes": True}}
    result = GridController(tables).step(START, [store], price_per_mwh=[1, 500])
    assert result.set_points["store"].p_kw > 39
    pp.create_load(net, 11, result.set_points["store"].p_kw / 1e3)
    for wider in (1.0, 1.1):
        by_runpp(net, corner_kw(result.envelopes, False, wider))
        assert (net.res_trafo.loading_percent[0] <= 100) == (wider == 1)
    stores = [BatteryState(name=f"s{bus}", bus=bus, capacity_kwh=10, max_kw=9, soc=0.5) for bus in LOAD_BUSES]
    capped = step(feeder(), devices=stores, event=[{"kind": "power_cap", "p_kw": 6, "at": at(0), "until": at(1)}])
    assert (capped.envelopes.import_kw - 4).sum() == pytest.approx(6)


def test_corners_hold_where_they_leave_the_regulator():
    # Its band is so high that export on one cable breaks the limit once import has raised the tap.
    net = regulated_feeder(1.02, 1.04)
    envelopes = step(net, grid={"controls": "local"}).envelopes
    control.run_control(net, numba=False)
    start = net.trafo.tap_pos[0]
    positions = set()
    for sides in SIDES[[0, 3, 28, 31]]:
        net.trafo.tap_pos = start
        assert by_runpp(net, corner_kw(envelopes, sides)) <= 1
        assert by_runpp(net, corner_kw(envelopes, sides), control.run_control) <= 1
        positions.add(net.trafo.tap_pos[0])
    assert len(positions) > 1


def test_taps_that_are_set_for_a_heavy_load_do_not_close_the_envelopes():
    net = regulated_feeder(1.03, 1.045)
    net.line.length_km = 0.01
    net.load[["p_mw", "q_mvar"]] = [0.016, 0.0]
    net.trafo[["vkr_percent", "tap_pos"]] = [3.5, -4]
    assert by_runpp(net, np.zeros(5)) > 1
    net.load.p_mw = 0.016
    result = step(net, grid={"controls": "local"})
    assert "envelopes" not in result.notices
    assert result.envelopes.min().min() > 1
    for sides in SIDES[[0, 3, 31]]:
        net.trafo.tap_pos = -4
        assert by_runpp(net, corner_kw(result.envelopes, sides), control.run_control) <= 1


@pytest.mark.slow
def test_on_an_unbalanced_grid_the_worst_corner_is_mixed():
    net = village()
    envelopes = step(net, grid={"unbalanced": True}).envelopes

    def by_phase(sides, wider):
        for label, (phase, kw) in enumerate(zip(HOUSES.values(), corner_kw(envelopes, sides, wider), strict=True)):
            net.asymmetric_load.loc[label, f"p_{phase}_mw"] = kw / 1e3
        return stress(runpp_3ph(net), net.res_line_3ph.loading_percent)

    stresses = [by_phase(sides, 1.0) for sides in SIDES]
    assert max(stresses) <= 1
    assert max(stresses[0], stresses[-1]) < 0.9
    assert by_phase(SIDES[np.argmax(stresses)], 1.1) > 1.05


def test_a_site_on_several_buses_is_covered_at_its_loads_together_and_at_its_device():
    net = feeder()
    net.load.loc[0, "p_mw"] = 0.012
    site = {"loads": [0, 1], "devices": "store"}
    store = BatteryState(name="store", bus=23, capacity_kwh=10, soc=0.5)
    alone, both = (step(net, site, devices).envelopes.import_kw.item() for devices in ([], [store]))
    assert both < alone
    for wider in (1.0, 1.1):
        assert (by_runpp(net, np.array([0.75, 0.25, 0, 0, 0]) * wider * alone + [0, 0, 4, 4, 4]) <= 1) == (wider == 1)
        assert (by_runpp(net, np.array([12, 4, 4, 4, 4 + wider * both - 16])) <= 1) == (wider == 1)


@pytest.mark.parametrize("sharing", ["equal", pytest.param("total", marks=pytest.mark.slow)])
def test_on_the_european_feeder_opendss_finds_no_broken_corner_until_they_are_wider(shared, sharing):
    pytest.importorskip("dss")
    file = shared("data/feeders/opendss/LVTestCase/Master.dss")
    grid = {"source": str(file), "unbalanced": True, "vm_min_pu": 0.95, "max_loading_percent": 1000}
    tables = {"grid": grid, "time": {"duration": "15min"}, "site": EACH | {"max_import_kw": 15, "max_export_kw": 15}}
    results = run(tables | {"control": {"envelopes": sharing, "method": "uncontrolled"}})
    names = results.table("phases").drop_duplicates("bus").set_index("bus_name").bus
    circuit = opendss(file, "batchedit load..* vminpu=0.1 vmaxpu=2", "set mode=snap")
    sites = [f"bus{names[circuit.ActiveCktElement.BusNames[0].split('.')[0]]}" for _ in circuit.Loads]
    envelopes = results.table("envelopes").set_index("site").loc[sites]
    kvar = np.tan(np.arccos(0.95)) * results.sites.set_index("site").import_kw[sites].to_numpy()

    def voltages(kw):
        for number, load in enumerate(circuit.Loads):
            load.kW = kw[number]
            load.kvar = kvar[number]
        circuit.Solution.Solve()
        return np.array(circuit.AllBusVmagPu)

    idle = voltages(np.zeros(55))
    rises = np.array([voltages(kw) - idle for kw in np.eye(55)]).T
    reach = np.maximum(rises * envelopes.import_kw.to_numpy(), -rises * envelopes.export_kw.to_numpy()).sum(axis=1)
    worst = np.unique(rises[np.argsort(reach)[-1500::15]] < 0, axis=0)
    corners = [*worst, *~worst, *np.random.default_rng(0).integers(0, 2, (20, 55))]
    for wider in (1.0, 1.1):
        found = np.array([voltages(corner_kw(envelopes, sides, wider)) for sides in corners])
        assert (found.min() >= 0.95 and found.max() <= 1.1) == (wider == 1)


def test_a_run_has_a_row_for_each_site_and_interval_that_holds_while_other_loads_vary(tmp_path):
    net = feeder()
    pp.create_load(net, 14, 0.001, name="mill")
    factors = [1, 12, 3, 3, 5, 1, 1, 1]
    pd.DataFrame({"time": [at(k / 4) for k in range(8)], "mill": factors}).to_csv(tmp_path / "mill.csv", index=False)
    made = scenario(
        tmp_path,
        net,
        time={"duration": "2h", "horizon": "1h"},
        load={"file": str(tmp_path / "mill.csv"), "per_load": True},
        site=[{"loads": [label]} for label in range(5)],
        event=[{"kind": "line_out", "line": 4, "at": at(1)}],
        control={"envelopes": True, "step": "30min"},
    )
    results = run(made)
    table = results.table("envelopes")
    assert table.columns.tolist() == ["time", "site", "import_kw", "export_kw"]
    by_time = [rows for _, rows in table.groupby("time")]
    assert [len(rows) for rows in by_time] == [5] * 8
    for rows, factor in zip(by_time[:4], factors, strict=False):
        net.load.loc[5, "p_mw"] = factor / 1e3
        assert max(by_runpp(net, corner_kw(rows, exporting)) for exporting in (False, True)) <= 1
    assert (by_time[-1].import_kw > 0).tolist() == [True] * 4 + [False]
    assert "envelopes" in [plot.name for plot in page_of(results.folder).plots]


def test_sharing_keeps_its_bounds_and_leaves_no_room_unused():
    rng = np.random.default_rng(0)
    for _ in range(60):
        slopes = rng.random((6, 2, 5)) * (rng.random((6, 2, 5)) < 0.6)
        room = rng.uniform(0.5, 10, 6)
        caps = rng.choice([0.0, 1.0, 3.0, 1e6], (2, 5))
        needs = rng.random((2, 5)) * rng.choice([0, 0.01, 2])
        equal, total = (share(sharing, slopes, room, needs, caps) for sharing in ("equal", "total"))
        for widths in (equal, total):
            assert (np.tensordot(slopes, widths) <= room * (1 + 1e-6)).all()
            assert ((widths >= 0) & (widths <= caps)).all()
        for side in np.eye(2)[:, :, None]:
            wider = np.minimum(equal + 0.01 * side * (1 + equal), caps)
            assert (wider == equal).all() or (np.tensordot(slopes, wider) > room).any()
        best = linprog(-np.ones(10), slopes.reshape(6, 10), room, bounds=[(0, cap) for cap in caps.ravel()])
        assert equal.sum() - 1e-6 <= total.sum() <= -best.fun + 1e-6
        assert needs.any() or total.sum() == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    ("site", "keys", "message"),
    [
        ([], {}, "no site"),
        (EACH, {"envelopes": "fair"}, '"equal" or "total"'),
        (EACH, {"envelope_power_factor": 2}, "1"),
    ],
)
def test_bad_settings_are_refused(site, keys, message):
    with pytest.raises(InputError, match=rf"control\.envelope.*{message}"):
        step(feeder(), site, **keys)


def test_within_envelopes_each_site_has_its_own_least_bill():
    houses = seeded_houses(3, 3)
    controller = controller_for(houses, grid={"vm_min_pu": 0.9993, "vm_max_pu": 1.0005}, method="envelopes")
    price_per_mwh = 100 + 60 * np.cos(np.arange(24) / 3)
    result = plan(controller, houses, price_per_mwh)
    assert (result.figures["rounds"], result.figures["gap_percent"]) == (1, None)
    dearer = []
    for house, net_kw, limits in zip(houses, metered_kw(result, houses), result.envelopes.itertuples(), strict=True):
        free = least_bills([house], price_per_mwh)
        assert -limits.export_kw <= net_kw[0] <= limits.import_kw
        # The grid has no other load, so all later slots have one envelope, which is a little narrower.
        house.site |= {"max_import_kw": limits.import_kw, "max_export_kw": limits.export_kw}
        least = least_bills([house], price_per_mwh)
        house.site |= {"max_import_kw": 0.97 * limits.import_kw, "max_export_kw": 0.97 * limits.export_kw}
        dearer.append(least - free)
        assert least - 0.01 <= bill(house, price_per_mwh, net_kw) <= least_bills([house], price_per_mwh) + 0.01
    assert max(dearer) > 0.1


@pytest.mark.slow
def test_the_method_keeps_the_limits_that_prices_alone_break_and_costs_more_than_admm(tmp_path):
    made = scenario(tmp_path, sessions=crowd(kwh=8), site=EACH, time={"step": "30min"})
    runs = {name: run(made, changes={"control.method": name}) for name in ("price-only", "envelopes", "admm")}
    assert runs["price-only"].summary["violation_steps"]
    results = runs["envelopes"]
    vm_pu, loading = replay(feeder(), results)
    assert stress(vm_pu.to_numpy(), loading) <= 1
    assert results.summary["unserved_kwh"] < 0.005
    assert (results.sites.import_kw <= results.table("envelopes").import_kw).all()
    assert results.summary["total_cost"] > 1.01 * runs["admm"].summary["total_cost"]


def test_the_method_refuses_devices_without_a_site_or_else_names_them(tmp_path):
    made = scenario(tmp_path, sessions=crowd(), site={"buses": 14}, control={"method": "envelopes"})
    with pytest.raises(InputError, match="6 have none, first car1"):
        run(made)
    store = BatteryState(name="store", bus=11, capacity_kwh=10, soc=0.5)
    assert "store" in step(feeder(), devices=[store], method="envelopes").notices["no-envelope"]


def test_a_site_that_is_stopped_early_still_keeps_its_envelope(monkeypatch):
    monkeypatch.setattr("controllers.methods.admm.method.MOST_ROUNDS", 1)
    leaving = START + pd.Timedelta(hours=2)
    car = EvState(name="car", bus=14, max_kw=50, remaining_kwh=90, departure=leaving)
    result = step(feeder(), devices=[car], method="envelopes")
    assert (result.status, "cut-back" in result.notices) == ("round limit", True)
    assert 4 + result.set_points["car"].p_kw == pytest.approx(result.envelopes.import_kw["bus14"], rel=1e-3)
