"""Closed loops on unbalanced grids, judged by runpp_3ph and OpenDSS."""

import json
import runpy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import at, scenario, sites_for
from samples import SAMPLES
from three_phase import HOUSES, feeder_file, replayed, runpp_3ph, village

from controllers import Controller
from controllers.methods.registry import METHODS
from mosaik_adapters import GridSimulator
from scenarios import InputError, run
from scenarios.report.folders import page_of

VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
CARS = [(14, "a"), (14, "a"), (13, "a"), (13, "b"), (23, "ca"), (23, "abc"), (12, "")]


def study(folder, cars=CARS, grid=(), **tables):
    """Four hours in the village. Cars stand at named buses."""
    made = scenario(folder, village(), grid={"unbalanced": True, **dict(grid)}, **tables)
    if cars:
        rows = [(f"car{k}", f"yard {bus}", phases, at(0), at(4), 5.0, 7.4) for k, (bus, phases) in enumerate(cars)]
        columns = ["id", "bus_name", "phases", "arrival", "departure", "energy_kwh", "max_kw"]
        pd.DataFrame(rows, columns=columns).to_csv(folder / "cars.csv", index=False)
        made["ev"] = [{"sessions": str(folder / "cars.csv")}]
    return made


def check_worst_step(results, column="vm_min_pu", sign=-1):
    """The replay of the step in which `column` is worst, once it is known to agree with the results."""
    row = results.grid.loc[(sign * results.grid[column]).idxmax()]
    net = replayed(results, row.time)
    phases = results.table("phases").query("time == @row.time").pivot(index="bus", columns="phase", values="vm_pu")
    np.testing.assert_allclose(phases, net.res_bus_3ph.loc[phases.index, VOLTAGES], atol=1e-5)
    assert row.vm_min_pu == pytest.approx(phases.min().min())
    return net


@pytest.mark.parametrize("case", ["lv-single-phase", "ieee123-regulators"])
@pytest.mark.slow
def test_the_reference_cases_pass_their_audit(shared, tmp_path, monkeypatch, case):
    pytest.importorskip("dss")
    folder = shared(f"cases/{case}")
    results = run(folder / "scenario.toml", tmp_path / "out")
    monkeypatch.syspath_prepend(shared("audit.py").parent)
    assert runpy.run_path(str(shared("audit_phases.py")))["main"](folder, results.folder) == 0


@pytest.mark.parametrize(
    ("limits", "column", "table", "measured", "limit"),
    [
        ({}, "vm_min_pu", "res_bus_3ph", VOLTAGES, 0.95),
        (
            {"vm_min_pu": 0.8, "vm_max_pu": 1.2, "max_loading_percent": 50},
            "max_loading_percent",
            "res_trafo_3ph",
            ["loading_percent"],
            50,
        ),
        (
            {"vm_min_pu": 0.8, "vm_max_pu": 1.2, "max_unbalance_percent": 1},
            "max_unbalance_percent",
            "res_bus_3ph",
            ["unbalance_percent"],
            1,
        ),
    ],
)
def test_each_kind_of_limit_binds_and_holds_on_the_worst_phase(tmp_path, limits, column, table, measured, limit):
    made = study(tmp_path, grid=limits)
    sign = -1 if column == "vm_min_pu" else 1
    assert run(made, changes={"control.method": "price-only"}).summary["violation_steps"] > 0
    costs = []
    for method in ("admm", "central"):
        results = run(made, changes={"control.method": method})
        assert (results.summary["violation_steps"], results.summary["unserved_kwh"]) == (0, pytest.approx(0, abs=0.01))
        net = check_worst_step(results, column, sign)
        loadings = [net.res_line_3ph[measured]] if table == "res_trafo_3ph" else []
        worst = (sign * pd.concat([net[table][measured], *loadings])).max().max()
        assert sign * worst == pytest.approx(limit, rel=0.02)
        assert worst <= sign * limit + 1e-4 * limit
        costs.append(results.summary["device_cost"])
    assert costs[0] == pytest.approx(costs[1], rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [agent for agent in SAMPLES if agent != "connection"])
def test_every_kind_of_device_runs_on_a_phase(tmp_path, agent):
    tables, changes = SAMPLES[agent](np.random.default_rng(0))
    limits = {"unbalanced": True, "vm_min_pu": 0.9, "vm_max_pu": 1.1}
    made = scenario(tmp_path, village(), grid=limits, time={"duration": "1h", "horizon": "2h"}, **tables)
    for kind, listed in made.items():
        if isinstance(listed, list) and kind != "event":
            # The village has no symmetrical load to take over.
            listed = [table for table in listed if "loads" not in table]
            made[kind] = [table | {"phases": "ab" if number % 2 else "c"} for number, table in enumerate(listed)]
    results = run(made, changes=changes)
    assert "fallback" not in results.summary["notices"]
    assert set(results.devices.phases) <= {"ab", "c"}
    assert results.summary["violation_steps"] == 0
    check_worst_step(results)


def test_resource_contraction_keeps_on_off_chargers_within_each_phase(tmp_path):
    made = study(tmp_path, grid={"vm_min_pu": 0.92, "vm_max_pu": 1.08}, control={"method": "resource-contraction"})
    made["ev"][0]["on_off"] = True
    results = run(made)
    assert (results.summary["violation_steps"], results.summary["unserved_kwh"]) == (0, pytest.approx(0, abs=0.01))
    assert check_worst_step(results).res_bus_3ph[VOLTAGES].min().min() > 0.92 - 1e-4


@pytest.mark.parametrize(
    "method", [name for name in METHODS if name not in ("admm", "central", "resource-contraction")]
)
def test_every_other_method_runs_and_says_if_it_plans_on_a_balanced_model(tmp_path, method):
    entry = METHODS[method]
    objective = (entry.objectives or ["cost"])[0]
    agent = next(agent for agent in entry.devices or ["pv"] if entry.supports([agent], objective))
    tables, changes = SAMPLES[agent](np.random.default_rng(0))
    tables |= sites_for(METHODS[method])
    made = scenario(
        tmp_path, village(), grid={"unbalanced": True}, time={"duration": "30min", "horizon": "1h"}, **tables
    )
    results = run(made, changes=changes | {"control.method": method, "control.objective": objective})
    assert "fallback" not in results.summary["notices"]
    assert any("plans on the balanced equivalent" in note for note in results.summary["notes"]) == entry.balanced_only
    check_worst_step(results)


def test_a_plan_on_the_balanced_model_breaks_a_phase_and_the_page_says_where(tmp_path):
    made = study(tmp_path, grid={"max_unbalance_percent": 1}, control={"model": {"unbalanced": False}})
    results = run(made, tmp_path / "out")
    assert results.steps.planned_vm_min_pu.min() >= 0.95 > results.summary["vm_min_pu"] + 0.01
    worst = results.grid.loc[results.grid.vm_min_pu.idxmin()]
    assert (worst.vm_min_bus, worst.vm_min_phases) == (14, "a")
    check_worst_step(results)
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    for part in ("Voltage band of each phase", "Worst voltage unbalance", '<select id="phase">', ">unbalance<"):
        assert part in page


def test_a_users_controller_sees_each_devices_phases_and_tries_them(tmp_path):
    class OneAtATime(Controller):
        def step(self, view):
            cars = {car.name: car for car in view.devices}
            seen.append((cars["car3"].phases, cars["car2"].vm_pu < view.vm_pu[13] < cars["car3"].vm_pu))
            idle = dict.fromkeys(cars, 0.0)
            seen.append(tuple(view.power_flow(idle | {"car0": p_kw}).holds for p_kw in (2.0, 7.4)))
            return idle | {"car0": 2.0}

    seen = []
    run(study(tmp_path, time={"duration": "30min"}, control={"method": "OneAtATime"}))
    assert seen[-2:] == [("b", True), (True, False)]


def test_small_devices_take_their_houses_phase_and_large_ones_all_three(tmp_path):
    tables = {"ev": [{"count": 12, "max_kw": 3.7}, {"count": 3}], "pv": [{"bus_name": "Yard 22", "peak_kw": 4}]}
    made = study(tmp_path, (), time={"start": "2024-01-17 00:00", "duration": "15min"}, **tables)
    devices = run(made, changes={"control.method": "uncontrolled"}).devices
    large = devices.device.str.startswith("ev2-")
    assert devices.phases[large].tolist() == ["abc"] * 3
    assert devices.phases[~large].tolist() == devices.bus[~large].map(HOUSES).tolist()
    assert len(devices) == 16


@pytest.mark.slow
def test_an_opendss_run_is_repeated_from_its_folder_and_in_other_processes(tmp_path, gridloop):
    pytest.importorskip("dss")
    made = scenario(
        tmp_path, time={"duration": "45min"}, battery=[{"bus_name": "house"}, {"bus_name": "plant", "phases": "bc"}]
    )
    made["grid"] = {"source": str(feeder_file(tmp_path)), "unbalanced": True, "max_unbalance_percent": 3}
    first = run(made, tmp_path / "first")
    assert first.devices.phases.tolist()[:2] == ["ab", "bc"]
    (tmp_path / "feeder.dss").rename(tmp_path / "moved.dss")
    assert gridloop("run", first.folder, "--out", tmp_path / "again")[0] == 0
    apart = run(first.folder / "scenario.toml", changes={"simulators.grid.cmd": True})
    for other in (pd.read_parquet(tmp_path / "again/phases.parquet"), apart.table("phases")):
        pd.testing.assert_frame_equal(other, first.table("phases"), atol=1e-9)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (
            {"bus_name": "one", "phases": "a"},
            r"battery1: nothing can be on the phases 'a' at bus 'one' \(label \d+\)\. It has b\.",
        ),
        ({"bus_name": "plant", "phases": "c"}, "no earthed neutral. It has ab, bc, ca, abc"),
        ({"bus_name": "hous"}, "no bus named 'hous'.*house"),
        ({"bus_name": "one", "bus": 3}, "either bus or bus_name"),
        ({"bus": 1, "phases": 3}, "3 names no phases"),
        ({"bus": 1, "phases": "ad"}, "'ad' names no phases"),
    ],
)
def test_a_place_that_does_not_exist_is_refused(tmp_path, table, said):
    pytest.importorskip("dss")
    with pytest.raises(InputError, match=said):
        run({"grid": {"source": str(feeder_file(tmp_path)), "unbalanced": True}, "battery": [table]})


def test_keys_that_need_an_unbalanced_grid_say_so(tmp_path):
    made = study(tmp_path, time={"duration": "15min"})
    with pytest.raises(InputError, match="Add unbalanced = true"):
        run(made, changes={"grid.unbalanced": False, "grid.max_unbalance_percent": 2})
    assert "phases have no effect" in " ".join(run(made, changes={"grid.unbalanced": False}).summary["notes"])
    with pytest.raises(InputError, match="the phases of car1 are unclear"):
        run(study(tmp_path, [(14, "a"), (14, "L1")]))
    with pytest.raises(InputError, match=r"cars\.csv, row 3: the grid has no bus named 'yard 99'"):
        run(study(tmp_path, [(14, "a"), (99, "a")]))


def test_inspect_solves_each_phase(gridloop, shared):
    pytest.importorskip("dss")
    master = shared("data/feeders/opendss/37Bus/ieee37.dss")
    facts = json.loads(gridloop("inspect", master, "--kind", "grid", "--unbalanced", "--json")[1])
    assert (facts["vm_min_pu"], facts["losses_kw"]) == (pytest.approx(0.9232, abs=1e-4), pytest.approx(152.345, 1e-4))
    assert min(phase["vm_min_pu"] for phase in facts["phases"].values()) == pytest.approx(0.8710, abs=1e-4)


def test_a_bus_entity_takes_and_gives_each_phase():
    grid = GridSimulator()
    grid.init("Grid", start="2024-01-16 18:00", duration="15min")
    grid.create(1, "Grid", grid={"source": village(), "unbalanced": True})
    grid.advance(0, {"Bus-14": {"P_load_b[MW]": {"x": 0.005}, "Q_gen_c[MVar]": {"x": 0.002}}})
    net = village()
    pp.create_asymmetric_load(net, 14, p_b_mw=0.005, q_c_mvar=-0.002)
    runpp_3ph(net)
    seen = [grid.output("Bus-14", name) for name in ("Vm_a[pu]", "Vm_b[pu]", "Vm_c[pu]", "unbalance[%]", "P[MW]")]
    assert seen == pytest.approx([*net.res_bus_3ph.loc[14, [*VOLTAGES, "unbalance_percent"]], 0.006], rel=1e-4)


def test_the_table_of_broken_limits_has_a_row_for_each_phase(tmp_path):
    made = study(tmp_path, grid={"vm_min_pu": 0.97, "vm_max_pu": 1.01}, control={"method": "uncontrolled"})
    results = run(made, tmp_path / "out", changes={"time.duration": "1h"})
    listings = (one for section in page_of(results.folder).sections for one in section.listings)
    rows = next(one for one in listings if "broke a limit" in one.title).rows
    phases = results.table("phases")
    expected = {}
    for limit, query, worst in (("undervoltage", "vm_pu < 0.9699", min), ("overvoltage", "vm_pu > 1.0101", max)):
        for (bus, phase), vm_pu in phases.query(query).groupby(["bus", "phase"], observed=True).vm_pu:
            expected[f"bus {bus}", f"{limit} on {phase}"] = [f"{worst(vm_pu):.4f} pu", f"{len(vm_pu) / 4:.2f}"]
    assert len({limit[-1] for _, limit in expected}) > 1
    assert {(row[0], row[2]): row[3:5] for row in rows if "voltage" in row[2]} == expected
