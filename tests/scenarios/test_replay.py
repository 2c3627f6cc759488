"""A closed-loop run, replayed by plain pandapower from nothing but its results folder."""

import json

import pandapower as pp
import pandas as pd
import pytest
from feeders import at, crowd, scenario

from gridloop import run

VM_MIN_PU = 0.964
VM_MAX_PU = 1.03
MAX_LOADING_PERCENT = 70


def closed_loop(folder, method):
    """An hour of strong sun at one cable's end, and then vehicles that all want the same cheap hour."""
    sun = pd.DataFrame({"time": [at(hour) for hour in range(9)], "sun": [1.0] + [0.0] * 8})
    sun.to_csv(folder / "sun.csv", index=False)
    made = scenario(
        folder,
        sessions=crowd(10, buses=(14, 12, 22, 12, 23)),
        time={"step": "30min"},
        grid={"vm_min_pu": VM_MIN_PU, "vm_max_pu": VM_MAX_PU, "max_loading_percent": MAX_LOADING_PERCENT},
        pv=[{"bus": 14, "peak_kw": 70, "max_kva": 75, "file": str(folder / "sun.csv"), "column": "sun"}],
        battery=[{"bus": 23, "capacity_kwh": 20, "max_kw": 10}],
        control={"method": method},
    )
    return run(made, folder / "results").folder


def replay(folder):
    """pandapower's voltages, loadings and power balance for the recorded device powers, named as in the results."""
    net = pp.from_json(str(folder / "network.json"))
    devices = pd.read_parquet(folder / "devices.parquet")
    added = pp.create_loads(net, net.bus.index, 0.0)
    buses = {}
    branches = {}
    balance = {}
    for time, rows in devices.groupby("time"):
        by_bus = rows.groupby("bus")[["p_kw", "q_kvar"]].sum().reindex(net.bus.index, fill_value=0.0)
        net.load.loc[added, ["p_mw", "q_mvar"]] = by_bus.to_numpy() / 1e3
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        buses[time] = net.res_bus.vm_pu.copy()
        branches[time] = pd.concat({"line": net.res_line.loading_percent, "trafo": net.res_trafo.loading_percent})
        balance[time] = {
            "import_kw": 1e3 * net.res_ext_grid.p_mw.sum(),
            "losses_kw": 1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()),
        }
    return pd.concat(buses), pd.concat(branches), pd.DataFrame(balance).T


@pytest.mark.parametrize("method", ["admm", "uncontrolled"])
def test_pandapower_finds_what_the_run_recorded(tmp_path, method):
    folder = closed_loop(tmp_path, method)
    vm_pu, loading_percent, balance = replay(folder)
    buses, branches, grid = (pd.read_parquet(folder / f"{name}.parquet") for name in ("buses", "branches", "grid"))
    assert buses.set_index(["time", "bus"]).vm_pu.to_dict() == pytest.approx(vm_pu.to_dict(), abs=1e-6)
    recorded = branches.set_index(["time", "element", "index"]).loading_percent
    assert recorded.to_dict() == pytest.approx(loading_percent.to_dict(), abs=1e-3)
    assert grid[balance.columns].to_numpy() == pytest.approx(balance.to_numpy(), abs=1e-3)

    outside = ~vm_pu.between(VM_MIN_PU, VM_MAX_PU)
    violated = outside.groupby(level=0).any() | (loading_percent > MAX_LOADING_PERCENT).groupby(level=0).any()
    summary = json.loads((folder / "summary.json").read_text())
    assert grid.violated.tolist() == violated.tolist()
    assert summary["violation_steps"] == violated.sum()
    if method == "uncontrolled":
        assert violated.any()
        return

    # All three limits bind and none is broken, every kind of device acts, and every vehicle is served.
    assert not violated.any()
    assert vm_pu.min() == pytest.approx(VM_MIN_PU, abs=1e-3)
    assert vm_pu.max() == pytest.approx(VM_MAX_PU, abs=1e-3)
    assert loading_percent.max() == pytest.approx(MAX_LOADING_PERCENT, abs=1)
    devices = pd.read_parquet(folder / "devices.parquet").set_index("kind")
    assert devices.q_kvar["pv"].abs().max() > 5
    assert devices.p_kw["battery"].min() < -1 < 1 < devices.p_kw["battery"].max()
    assert devices.p_kw["ev"].sum() / 2 == pytest.approx(10 * 9.0, abs=0.01)
