"""RegControl and CapControl, against OpenDSS's own."""

import numpy as np
import pytest
from three_phase import MOMENT, distance_pu, feeder_file, opendss, saved_kva

from grid_models.grids import load_grid
from grid_models.power_flow import NetworkState

pytest.importorskip("dss")

REGULATOR = "New RegControl.r transformer=reg winding=2 ptratio=60 ctprim=100 band=1.5"
CAPACITOR = "New CapControl.k capacitor=bank element=line.second terminal=1"
SUN = "New Generator.sun bus1=d kv=12.47 kw=1500 pf=1 model=1"
CONTROLS = {
    "line drop": f"{REGULATOR} vreg=121 r=3 x=6",
    "its size": f"{REGULATOR} vreg=121 ldc_z=5",
    "remote bus": f"{REGULATOR} vreg=122 bus=d.1",
    "first house": f"{REGULATOR} vreg=123 r=6 x=9 vlimit=126",
    "other winding": f"{REGULATOR} vreg=124 r=3 x=6 tapwinding=1",
    "cogeneration": f"{SUN}\n{REGULATOR} vreg=124 cogen=yes revvreg=119 revband=1.5 revthreshold=20 revr=2",
    "both ways": f"{SUN}\n{REGULATOR} vreg=124 r=1 cogen=yes revvreg=119 revband=1.5 revthreshold=20 revr=2",
    "neutral": f"{SUN}\n{REGULATOR} vreg=124 reversible=yes revneutral=yes revthreshold=20",
    "delta": "New RegControl.p transformer=plant winding=2 ptratio=4 vreg=121 band=1 ptphase=min r=2 ctprim=300",
    "kvar": f"{CAPACITOR} type=kvar ptratio=1 ctratio=1 on=350 off=0",
    "current": f"{CAPACITOR} type=current ctratio=1 on=55 off=35 ctphase=avg",
    "voltage": f"Edit Capacitor.bank numsteps=3\n{CAPACITOR} type=voltage ptratio=60 on=119.5 off=121.5 ptphase=2",
    "power factor": f"{CAPACITOR} type=pf on=0.96 off=-0.99",
    "override": f"{CAPACITOR} type=kvar ptratio=60 on=9000 off=-9000 voltoverride=yes vmin=118 vmax=121.5 ptphase=2",
    "both": f"{REGULATOR} vreg=121 r=3 x=6\n{CAPACITOR} type=kvar on=350 off=0 delay=40 delayoff=5",
}
FACTORS = (1.8, 0.2, 1.0, 2.2, 0.1)


def settle(grid, start, kva):
    controls = grid.controls
    return controls.settle(start, lambda at: grid.network(controls.moved(NetworkState(), at)).solve(kva))


def solve(circuit, factor):
    """OpenDSS's controls do not act on a flow that has not converged."""
    circuit.Solution.Tolerance = 1e-7
    circuit.Solution.LoadMult = factor
    circuit.Solution.Solve()
    assert circuit.Solution.Converged


def their_positions(circuit):
    taps = [control.TapNumber for control in circuit.RegControls]
    switched = {control.Capacitor for control in circuit.CapControls}
    return (*taps, *(sum(bank.States) for bank in circuit.Capacitors if bank.Name in switched))


@pytest.mark.parametrize("kind", CONTROLS)
def test_controls_follow_a_changing_load_as_those_of_opendss_do(tmp_path, kind):
    path = feeder_file(tmp_path, CONTROLS[kind])
    grid = load_grid(path).by_phase()
    circuit = opendss(path, "set controlmode=static")
    positions = grid.controls.saved
    seen = set()
    for factor in FACTORS:
        solve(circuit, factor)
        (positions, hunting), flow = settle(grid, positions, grid.background(MOMENT, np.array([factor])).window(0, 1))
        assert positions == their_positions(circuit) and not hunting
        assert distance_pu(flow, circuit) < 1e-5
        seen.add(positions)
    assert len(seen) > 1


def test_a_control_by_the_clock_is_named_and_left_aside(tmp_path):
    controls = load_grid(feeder_file(tmp_path, f"{CAPACITOR} type=time on=8 off=20")).by_phase().controls
    assert not controls.rules and "capcontrol.k: not run, since the type 'time'" in controls.notes[0]


BALANCED = """
Clear
New Circuit.even basekv=12.47 bus1=head mvasc3=1e6 mvasc1=1e6
New Line.first bus1=head bus2=a r1=0.3 x1=0.6 length=3 units=km normamps=300
New Transformer.ra phases=1 buses=[a.1 b.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1
New Transformer.rb like=ra buses=[a.2 b.2]
New Transformer.rc like=ra buses=[a.3 b.3]
New RegControl.ra transformer=ra winding=2 ptratio=60 ctprim=200 vreg=121 band=1.5 r=3 x=6
New RegControl.rb like=ra transformer=rb
New RegControl.rc like=ra transformer=rc
New Line.second bus1=b bus2=c r1=0.3 x1=0.6 length=4 units=km normamps=300
New Load.town bus1=c kv=12.47 kw=2000 pf=0.93 vminpu=0.7 vmaxpu=1.3
New Capacitor.bank bus1=c kv=12.47 kvar=600
New CapControl.k capacitor=bank element=line.second type=kvar on=1000 off=-200
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def test_the_balanced_equivalent_of_an_even_feeder_moves_like_the_feeder_also_from_its_json(tmp_path):
    (tmp_path / "even.dss").write_text(BALANCED)
    load_grid(tmp_path / "even.dss").to_json(tmp_path / "network.json")
    grid = load_grid(tmp_path / "network.json")
    circuit = opendss(tmp_path / "even.dss", "set controlmode=static")
    positions = grid.controls.saved
    seen = set()
    for factor in FACTORS:
        solve(circuit, factor)
        (positions, _), flow = settle(grid, positions, grid.background(MOMENT, np.array([factor])).window(0, 1))
        assert positions == their_positions(circuit)[2:]
        np.testing.assert_allclose(flow.vm_pu[:, 0], circuit.AllBusVmagPu[::3], atol=1e-3)
        seen.add(positions[1])
    assert seen == {0, 1}


FEEDERS = ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss", "123Bus/IEEE123Master.dss", "8500-Node/Master.dss"]


@pytest.mark.slow
@pytest.mark.parametrize("feeder", FEEDERS)
def test_the_ieee_feeders_settled_from_neutral_taps_have_the_losses_of_opendss(shared, feeder):
    path = shared(f"data/feeders/opendss/{feeder}")
    grid = load_grid(path).by_phase()
    controls = grid.controls
    neutral = (0.0,) * len(controls.tap_changers) + tuple(bank.most for bank in controls.capacitors)
    settled, flow = settle(grid, neutral, saved_kva(grid))
    assert any(settled.positions[: len(controls.tap_changers)]) and not settled.hunting
    assert flow.losses_kw[0] == pytest.approx(opendss(path).Losses[0] / 1e3, rel=0.005)
    assert settled.positions == controls.saved
