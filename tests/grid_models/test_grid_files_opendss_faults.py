"""Feeders whose balanced equivalent is easily wrong, and asymmetric loads in a balanced study."""

import numpy as np
import pandas as pd
import pytest
from three_phase import opendss, saved_kva, street

from grid_models.grids import load_grid
from grid_models.tables.grid import LoadTable
from grid_models.timeline import Timeline

BASES = "Set VoltageBases=[33 11]\nCalcVoltageBases\n"


@pytest.fixture
def script(tmp_path):
    pytest.importorskip("dss")

    def written(text):
        (tmp_path / "feeder.dss").write_text(text)
        return tmp_path / "feeder.dss"

    return written


def test_the_bus_and_the_losses_behind_a_weak_source_do_not_count(script):
    path = script(
        "New Circuit.c basekv=11 pu=1.08 bus1=a r1=0.6 x1=2 r0=0.6 x0=2\nNew Line.l bus1=a bus2=b r1=0.3 x1=0.3\n"
        f"New Load.d bus1=b kv=11 kw=4000 pf=0.9 vminpu=0.7\n{BASES}"
    )
    described = load_grid(path).describe()
    circuit = opendss(path)
    assert described["vm_max_pu"] == pytest.approx(max(circuit.AllBusVmagPu), abs=1e-4)
    assert described["losses_kw"] == pytest.approx(circuit.Losses[0] / 1e3, rel=1e-3)
    assert described["import_kw"] == pytest.approx(-circuit.TotalPower[0], rel=1e-4)
    assert not any("poorly" in note for note in described["notes"])


def test_a_regulator_on_a_lateral_puts_out_the_voltage_of_its_own_phase(script):
    path = script(
        "New Circuit.c basekv=11 bus1=a\nNew Line.l bus1=a bus2=b r1=2 x1=3 r0=2 x0=3\n"
        "New Load.heavy bus1=b.2 phases=1 kv=6.35 kw=900 vminpu=0.7\n"
        "New Transformer.r phases=1 buses=[b.2 c.2] kvs=[6.35 6.35] kvas=[900 900] xhl=0.4 taps=[1 1.1]\n"
        f"New Load.homes bus1=c.2 phases=1 kv=6.35 kw=80\n{BASES}"
    )
    grid = load_grid(path)
    vm_pu = grid.network().solve(saved_kva(grid)).vm_pu[grid.bus_named("c"), 0]
    assert vm_pu == pytest.approx(opendss(path).AllBusVmagPu[-1], abs=1e-4)


def test_regulators_in_series_are_solved(script):
    stages = [
        f"New Line.l{k} bus1=b{k} bus2=r{k} r1=0.9 x1=1.7 r0=0.9 x0=1.7\n"
        f"New Transformer.t{k} buses=[r{k} b{k + 1}] kvs=[11 11] kvas=[2e4 2e4] xhl=0.05 taps=[1 1.06]\n"
        f"New Load.d{k} bus1=b{k + 1} kv=11 kw=1200 pf=0.97 vminpu=0.7 vmaxpu=1.3\n"
        for k in range(4)
    ]
    path = script("New Circuit.c basekv=11 bus1=b0 mvasc3=1e6 mvasc1=1e6\n" + "".join(stages) + BASES)
    described = load_grid(path).describe()
    assert described["losses_kw"] == pytest.approx(opendss(path).Losses[0] / 1e3, rel=0.01)


def test_zero_bytes_at_the_ends_of_lines_are_ignored(script):
    text = f"New Circuit.c basekv=11 bus1=a\0\nNew Line.l bus1=a bus2=b\0\0\r\n\0New Load.d bus1=b kv=11 kw=70\n{BASES}"
    assert load_grid(script(text)).describe()["load_kw"] == pytest.approx(70)


def test_missing_voltage_bases_come_from_the_source_and_the_transformers(script):
    grid = load_grid(
        script(
            "New Circuit.c basekv=11 bus1=a\nNew Transformer.t buses=[a b] kvs=[11 0.4] kvas=[100 100]\n"
            "New Transformer.p phases=1 buses=[a.1 c.1] kvs=[6.351 0.12] kvas=[25 25]\n"
        )
    )
    np.testing.assert_allclose(grid.net.bus["vn_kv"], [11, 0.4, 0.12 * 3**0.5])
    assert any("sets no voltage bases" in note for note in grid.notes)


def test_asymmetric_loads_are_loads(tmp_path):
    net = street()
    net.load["in_service"] = False
    grid = load_grid(net)
    described = grid.describe()
    assert (described["loads"], described["load_kw"], grid.load_buses.tolist()) == (3, pytest.approx(15), [8, 20])
    timeline = Timeline(pd.Timestamp("2024-01-01", tz="UTC"), 3600, 2)
    (tmp_path / "load.csv").write_text("time,all,one\n2024-01-01T00:00Z,30,4\n2024-01-01T01:00Z,30,4\n")
    table = {"file": tmp_path / "load.csv", "column": "all", "values_are": "power", "unit": "kW"}
    for more, kw in (({}, 30 - 4), ({"columns": {"cottage": "one"}}, 14 + 4 - 4)):
        background = LoadTable.parse(table | more, "load").background(grid, timeline, 0, [])
        assert background.window(0, 1).real.sum() == pytest.approx(kw)
