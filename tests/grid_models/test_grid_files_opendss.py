"""The balanced equivalent, against OpenDSS's own solution of the same script."""

import json
import re
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest

from grid_models.grids import load_grid
from grid_models.grids.files import read_grid_file

pytest.importorskip("dss")

# OpenDSS by itself, on the untouched script. In a process of its own, as it changes the working directory.
ORACLE = """
import json, sys
from dss import DSS
DSS.Text.Command = f'redirect "{sys.argv[1]}"'
DSS.Text.Command = "solve maxcontroliter=100 maxiterations=100"
circuit = DSS.ActiveCircuit
print(json.dumps([circuit.Losses[0] / 1e3, {bus.Name: bus.puVoltages.tolist() for bus in circuit.Buses}]))
"""


def losses_kw(net):
    return 1e3 * sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w"))


def solve_both(folder, script):
    path = folder / "feeder.dss"
    path.write_text(script)
    theirs = subprocess.run([sys.executable, "-c", ORACLE, path], capture_output=True, check=True, timeout=60)
    net, notes = read_grid_file(path)
    pp.runpp(net, numba=False)
    their_kw, pairs = json.loads(theirs.stdout)
    return net, "\n".join(notes), their_kw, {bus: np.array(pu).view(complex)[:3] for bus, pu in pairs.items()}


def voltages(net):
    return dict(zip(net.bus.name, net.res_bus.vm_pu, strict=True))


@pytest.mark.parametrize(
    ("file", "buses", "load_kw", "opendss", "opendss_kw"),
    [
        ("13Bus/IEEE13Nodeckt.dss", 16, 3466, "0.9608 to 1.0560 pu", 112.39),
        ("123Bus/IEEE123Master.dss", 132, 3490, "0.9792 to 1.0500 pu", 95.98),
    ],
)
def test_ieee_feeders_solve_from_a_flat_start_near_opendss(shared, file, buses, load_kw, opendss, opendss_kw):
    net, notes = read_grid_file(shared(f"data/feeders/opendss/{file}"))
    net = pp.from_json_string(pp.to_json(net))
    pp.runpp(net, numba=False)
    assert (len(net.bus), net.f_hz) == (buses, 60)
    assert net.load.p_mw.sum() * 1e3 == pytest.approx(load_kw)
    assert losses_kw(net) == pytest.approx(opendss_kw, rel=0.15)
    assert f"{opendss} and {opendss_kw} kW" in notes[0]
    assert f"{losses_kw(net):.2f} kW of losses" in notes[0]
    assert any("worst phase" in note for note in load_grid(net).notes)
    among_phases = net.res_bus.vm_pu.between(net.bus.opendss_vm_min_pu - 2e-3, net.bus.opendss_vm_max_pu + 2e-3)
    assert among_phases[net.bus.phases == 3].all()
    for scaling in (0.0, 1.5):
        net.load["scaling"] = scaling
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.between(0.88, 1.12).all()


def test_a_balanced_feeder_is_reproduced_exactly(tmp_path):
    (tmp_path / "xy.csv").write_text("bus,x,y\nA, 1.5, 2\n")
    (tmp_path / "shape.csv").write_text("0.5\n1\n")
    net, notes, their_kw, theirs = solve_both(
        tmp_path,
        """
        Set DefaultBaseFrequency=50
        New Circuit.even basekv=110 pu=1.02 R1=0 X1=20 R0=0 X0=20
        New Transformer.main windings=3 buses=[sourcebus a t] conns=[wye wye delta] kvs=[110 20 10]
        ~ kvas=[20000 15000 5000] xhl=10 xht=16 xlt=7 %rs=[0.3 0.4 0.9] taps=[1 1.01 1]
        New Linecode.cable r1=0.2 x1=0.12 r0=0.8 x0=0.5 c1=250 c0=150 units=km normamps=300
        New Line.ab a b cable 4000 units=m
        New Line.tie a c cable 1 units=km enabled=no
        New Line.spare a b cable 4 units=km
        New Reactor.choke bus1=b bus2=c r=0.05 x=0.8
        New Line.breaker c d switch=yes
        New Transformer.down buses=[e d] conns=[wye delta] kvs=[0.4 20] kvas=[630 630] xhl=4 %loadloss=1
        ~ %noloadloss=0.1 %imag=0.3 taps=[1 0.975]
        New Loadshape.day npts=2 mult=(file=shape.csv)
        New Load.town bus1=c kv=20 kw=5000 pf=0.95 vminpu=0.8 daily=day
        New Load.works bus1=t kv=10 kva=2000 pf=0.9 conn=delta vminpu=0.8 status=fixed
        New Load.street bus1=e kv=0.4 kw=400 kvar=100 vminpu=0.8 vmaxpu=1.2
        New Capacitor.bank bus1=b kv=20 kvar=900 conn=delta
        New PVSystem.roof bus1=e kv=0.4 pmpp=100 kva=110
        New Storage.cells bus1=c kv=20 kwrated=200 kva=200 kwhrated=800 %stored=60 state=discharging
        New Generator.mill bus1=b kv=20 kw=700 pf=0.98
        Open Line.spare 1
        Set LoadMult=0.9 tolerance=1e-8 VoltageBases=[110 20 10 0.4]
        CalcVoltageBases
        BusCoords xy.csv
        """,
    )
    ours = voltages(net)
    assert [ours[bus] for bus in theirs] == pytest.approx([abs(pu).mean() for pu in theirs.values()], abs=1e-4)
    assert losses_kw(net) == pytest.approx(their_kw, rel=0.005)
    assert "vsource.source" in ours and "added bus" in notes
    lines = net.line.set_index("name")
    assert lines.in_service[["ab", "tie", "spare"]].tolist() == [True, False, True]
    assert lines.loc["ab", ["length_km", "r_ohm_per_km", "c_nf_per_km", "max_i_ka"]].tolist() == pytest.approx(
        [4, 0.2, 250, 0.3]
    )
    assert lines.r_ohm_per_km["tie"] == pytest.approx(0.2)
    assert net.switch.set_index("name").closed.to_dict() == {"breaker": True, "spare": False}
    assert net.trafo.shift_degree.tolist() == [30]
    assert json.loads(net.bus.geo[net.bus.name == "a"].item())["coordinates"] == [1.5, 2]


def test_laterals_and_service_transformers_keep_their_drop_and_loss(tmp_path):
    net, _, their_kw, theirs = solve_both(
        tmp_path,
        """
        New Circuit.laterals basekv=12.47 bus1=s R1=0 X1=0.0001 R0=0 X0=0.0001
        New Linecode.one nphases=1 rmatrix=[0.8] xmatrix=[0.9] units=km normamps=150
        New Linecode.two nphases=2 rmatrix=[0.8|0.1 0.8] xmatrix=[0.9|0.3 0.9] units=km
        New Linecode.triplex nphases=2 rmatrix=[1.3|0.4 1.3] xmatrix=[0.5|0.4 0.5] units=km
        New Line.single s.2 a.2 one 3 units=km
        New Load.a phases=1 bus1=a.2 kv=7.2 kw=400 kvar=150
        New Line.across s.1.3 b.1.3 two 3 units=km
        New Load.b phases=1 bus1=b.1.3 conn=delta kv=12.47 kw=600 kvar=200
        New Line.vee s.1.2 c.1.2 two 3 units=km
        New Load.c phases=2 bus1=c.1.2 kv=12.47 kw=700 kvar=200
        New Transformer.pole phases=1 windings=3 buses=[s.3 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
        ~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=0.2
        New Line.drop x.1.2 house.1.2 triplex 20 units=m
        New Load.house phases=1 bus1=house.1.2 kv=0.24 kw=30 pf=0.95
        New Wiredata.w rac=0.4 runits=km gmrac=0.4 gmrunits=cm radius=0.6 radunits=cm normamps=250
        New Linegeometry.g nconds=4 nphases=3 cond=1 wire=w x=-1 h=9 units=m cond=2 wire=w x=0 h=9 units=m
        ~ cond=3 wire=w x=1 h=9 units=m cond=4 wire=w x=0 h=8 units=m
        New Line.fourwire bus1=s.1.2.3.0 bus2=d.1.2.3.4 geometry=g length=2 units=km
        New Reactor.earth phases=1 bus1=d.4 bus2=d.0 r=10 x=0
        New Load.d bus1=d.1.2.3.4 kv=12.47 kw=1500 kvar=500
        Set tolerance=1e-8 VoltageBases=[12.47 0.208]
        CalcVoltageBases
        """,
    )
    ours = voltages(net)
    across_load = {"b": abs(theirs["b"][0] - theirs["b"][1]) / np.sqrt(3)}
    assert ours == pytest.approx({bus: abs(pu).mean() for bus, pu in theirs.items()} | across_load, abs=5e-4)
    assert min(ours.values()) < 0.98
    assert losses_kw(net) == pytest.approx(their_kw, rel=0.01)
    single = net.res_line.loading_percent[net.line.name == "single"].item()
    assert single == pytest.approx(100 * np.hypot(400, 150) / (7.2 * abs(theirs["a"][0])) / 150, rel=0.01)


def test_an_open_delta_regulator_with_its_jumper(tmp_path):
    """As on the IEEE 37 feeder."""
    net, notes, their_kw, theirs = solve_both(
        tmp_path,
        """
        New Circuit.delta basekv=230 mvasc3=200000 mvasc1=210000
        New Transformer.sub buses=[sourcebus a] conns=[delta delta] kvs=[230 4.8] kvas=[2500 2500] xhl=8 %rs=[1 1]
        New Transformer.ab phases=1 buses=(a.1.2 r.1.2) conns='delta delta' kvs="4.8 4.8" kvas="2000 2000" xhl=1
        New Regcontrol.ab transformer=ab winding=2 vreg=124 band=1 ptratio=40
        New Transformer.cb like=ab buses=(a.3.2 r.3.2)
        New Regcontrol.cb like=ab transformer=cb
        New Line.jumper phases=1 bus1=a.2 bus2=r.2 r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0
        New Line.main r b r1=0.25 x1=0.2 r0=0.5 x0=0.4
        New Load.b bus1=b conn=delta kv=4.8 kw=1800 kvar=800
        Set VoltageBases="230,4.8"
        CalcVoltageBases
        """,
    )
    assert losses_kw(net) == pytest.approx(their_kw, rel=0.02)
    assert voltages(net)["r"] == pytest.approx(124 / 120, abs=0.006)
    assert len(theirs) == len(net.bus)
    assert "ab+cb" in notes and "jumper" in notes


def test_ideal_regulators_far_down_a_weak_feeder_converge(tmp_path):
    """As on the IEEE 34 feeder."""
    script = "New Circuit.long basekv=24.9 pu=1.05 bus1=r0 mvasc3=200000 mvasc1=210000\n"
    for k in (1, 2):
        script += f"New Line.l{k} r{k - 1} b{k} r1=20 x1=14 r0=30 x0=35 c1=0 c0=0\n"
        for phase in (1, 2, 3):
            script += (
                f"New Transformer.t{k}{phase} phases=1 buses=[b{k}.{phase} r{k}.{phase}] kvs=[14.376 14.376] "
                "kvas=[2000 2000] xhl=0.01 %loadloss=0.0002\n"
                f"New Regcontrol.c{k}{phase} transformer=t{k}{phase} winding=2 vreg=124 band=2 ptratio=120\n"
                f"New Load.d{k}{phase} phases=1 bus1=r{k}.{phase} kv=14.376 kw={250 + 20 * phase} kvar=40\n"
            )
    net, notes, their_kw, theirs = solve_both(tmp_path, script + "Set VoltageBases=[24.9]\nCalcVoltageBases\n")
    assert losses_kw(net) == pytest.approx(their_kw, rel=0.03)
    assert voltages(net)["r2"] == pytest.approx(abs(theirs["r2"]).mean(), abs=0.002)
    assert re.search(r"reactance of almost ideal transformers? .*t21\+t22\+t23", notes)
    assert "no rating" in notes and "taps" in notes
