"""The three-phase flow of OpenDSS feeders, against OpenDSS."""

import numpy as np
import pandas as pd
import pytest
from three_phase import distance_pu, feeder_file, opendss, saved_kva

from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.grids.saved_circuit import SAVED_CIRCUIT
from grid_models.phases import phase_code
from grid_models.timeline import Timeline

pytest.importorskip("dss")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return feeder_file(tmp_path_factory.mktemp("feeder"))


@pytest.fixture(scope="module")
def grid(path):
    return load_grid(path).by_phase()


def terminal(grid, bus_name, phases):
    return grid.network().terminals.lookup[grid.bus_named(bus_name), phase_code(phases)]


@pytest.mark.parametrize(
    "master",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "LVTestCase/Master.dss",
        "8500-Node/Master-unbal.dss",
    ],
)
def test_published_feeders_match_opendss(shared, master):
    path = shared(f"data/feeders/opendss/{master}")
    grid = load_grid(path).by_phase()
    flow = grid.network().solve(saved_kva(grid))
    circuit = opendss(path)
    assert distance_pu(flow, circuit) < 1e-6
    assert flow.losses_kw[0] == pytest.approx(circuit.Losses[0] / 1e3, rel=1e-5)
    assert flow.import_kw[0] == pytest.approx(-circuit.TotalPower[0], rel=1e-5)


def test_devices_on_every_kind_of_connection_match_opendss(grid, path):
    places = [
        ("c", "b", "c.2 phases=1 kv=7.2"),
        ("d", "ca", "d.3.1 phases=1 conn=delta kv=12.47"),
        ("a", "abc", "a kv=12.47"),
        ("plant", "abc", "plant conn=delta kv=0.48"),
        ("house", "ab", "house.1.2 phases=1 conn=delta kv=0.24"),
        ("house", "b", "house.2 phases=1 kv=0.12"),
        ("end", "a", "end.1.4 phases=1 kv=0.277"),
    ]
    device_kva = np.zeros_like(saved_kva(grid))
    for bus, phases, _ in places:
        device_kva[terminal(grid, bus, phases)] = 7 - 2j
    loads = [f"new load.x{k} bus1={place[2]} kw=7 kvar=-2 vminpu=0.6 vmaxpu=1.5" for k, place in enumerate(places)]
    flow = grid.network().solve(saved_kva(grid), device_kva)
    circuit = opendss(path, *loads)
    assert distance_pu(flow, circuit) < 1e-6
    circuit.SetActiveElement("line.one")
    amps = np.asarray(circuit.ActiveCktElement.Currents).view(complex)
    line = grid.net.line["name"].tolist().index("one")
    assert flow.loading_percent[line, 0] == pytest.approx(100 * abs(amps).max() / 60, rel=1e-5)
    assert flow.terminal("line.one", 2)[1][0, 0] == pytest.approx(amps[1], rel=1e-5)


def test_limits_are_line_to_line_without_an_earthed_neutral_and_to_the_neutral_with_one(grid):
    flow = grid.network().solve(saved_kva(grid))
    plant = flow.bus_volts("plant")[:, 0]
    end = flow.bus_volts("end")[:, 0]
    assert flow.vm_pu[terminal(grid, "plant", "bc"), 0] == pytest.approx(abs(plant[1] - plant[2]) / 480)
    assert terminal(grid, "plant", "a") == -1
    assert flow.vm_pu[terminal(grid, "end", "c"), 0] == pytest.approx(abs(end[2] - end[3]) / (480 / 3**0.5))


@pytest.mark.parametrize("source_pu", [0.45, 0.85, 1.0, 1.12])
def test_every_load_model_and_generator_follows_its_voltage_range(tmp_path, source_pu):
    extras = {4: "cvrwatts=0.7 cvrvars=2.6", 8: "zipv=[0.3 0.2 0.5 0.6 0.1 0.3 0]"}
    lines = [
        f"New Load.m{model} bus1=b.{model % 3 + 1} phases=1 kv=7 kw=80 kvar=30 model={model} {extras.get(model, '')}"
        for model in range(1, 9)
    ]
    path = tmp_path / "models.dss"
    path.write_text(
        f"New Circuit.c basekv=12.47 pu={source_pu} bus1=a\nNew Line.l bus1=a bus2=b r1=0.4 x1=0.8 r0=1 x0=2\n"
        + "\n".join(lines)
        + "\nNew Generator.g bus1=b.1 phases=1 kv=7.2 kw=60 kvar=10\nNew Generator.z bus1=b kv=12.47 kw=50 model=2"
        + "\nNew PVSystem.p bus1=b.2 phases=1 kv=7.2 kva=70 pmpp=60 irradiance=0.9 pf=0.95"
        + "\nNew Storage.s bus1=b kv=12.47 kwrated=40 kwhrated=100 %stored=50 state=charging"
        + "\nNew Load.floating bus1=b.1.2.3.4 kv=12.47 kw=90 model=2"
        + "\nSet VoltageBases=[12.47]\nCalcVoltageBases\n"
    )
    grid = load_grid(path).by_phase()
    assert distance_pu(grid.network().solve(saved_kva(grid)), opendss(path)) < 1e-6


def test_sensitivities_match_finite_differences(grid):
    network = grid.network()
    background_kva = saved_kva(grid)
    rng = np.random.default_rng(1)
    everywhere = np.arange(len(network.buses))
    device_kva = (rng.uniform(0, 1, len(everywhere)) * (1 + 0.3j))[:, None]
    flow = network.solve(background_kva, device_kva, tolerance=1e-13)
    ends = np.arange(len(network.end_branch))
    rows = np.arange(len(network.unbalance_buses))
    along, towards = (np.exp(2j * np.pi * rng.random(len(values))) for values in (ends, rows))
    slopes = np.vstack(
        [
            flow.sensitivities(0, everywhere, everywhere, ends, along),
            flow.unbalance_sensitivities(0, everywhere, rows, towards),
        ]
    )

    def watched(kva):
        moved = network.solve(np.repeat(background_kva, len(everywhere), axis=1), device_kva + kva, tolerance=1e-12)
        phasors = np.vstack([moved.current * along.conj()[:, None], moved.unbalance * towards.conj()[:, None]])
        return np.vstack([np.nan_to_num(moved.vm_pu), phasors.real])

    for component, unit in enumerate((0.05, 0.05j)):
        step = unit * np.eye(len(everywhere))
        differences = (watched(step) - watched(-step)) / 0.1
        error = abs(slopes[:, component] - differences).max(axis=1)
        assert (error <= 1e-4 * abs(differences).max(axis=1) + 1e-9).all()
    # One phase's load raises another phase's voltage.
    assert slopes[terminal(grid, "d", "b"), 0, terminal(grid, "d", "a")] > 0


def test_taps_capacitor_steps_and_outages_match_opendss(tmp_path):
    control = "New CapControl.cc capacitor=steps element=line.third type=voltage ptratio=60 on=100 off=110"
    path = feeder_file(tmp_path, f"New Capacitor.steps bus1=c kv=12.47 numsteps=2 kvar=[100 250]\n{control}")
    grid = load_grid(path).by_phase()
    assert distance_pu(grid.network().solve(saved_kva(grid)), opendss(path)) < 1e-6
    tie = grid.net.line.index[grid.net.line["name"] == "tie"]
    network = grid.network(frozenset(tie)).adjusted({("transformer", "reg", 2): 0.95}, {("capacitor", "steps"): 1})
    edits = (
        "transformer.reg.taps=[1 0.95]",
        "close capacitor.steps 1",
        "capacitor.steps.states=[1 0]",
        "disable line.tie",
    )
    assert distance_pu(network.solve(saved_kva(grid)), opendss(path, *edits)) < 1e-6


def test_an_outage_cuts_off_a_lateral_and_a_diverging_slot_spoils_no_other(grid):
    network = grid.network(frozenset(grid.net.line.index[grid.net.line["name"] == "one"]))
    names = grid.net.bus["name"].to_numpy()
    lost = (grid.network().supplied & ~network.supplied)[: len(names)]
    assert set(names[lost]) == {"one", "pole", "house"}
    background_kva = np.repeat(saved_kva(grid), 3, axis=1)
    device_kva = np.zeros_like(background_kva)
    device_kva[terminal(grid, "d", "a"), 1] = 1e6
    flow = network.solve(background_kva, device_kva)
    assert flow.converged.tolist() == [True, False, True]
    assert np.isnan(flow.vm_pu[:, 1]).all()
    np.testing.assert_array_equal(flow.vm_pu[:, 0], flow.vm_pu[:, 2])
    assert np.isnan(flow.vm_pu[:, 0]).tolist() == (~network.supplied).tolist()


def test_shapes_play_by_the_local_clock_and_a_load_factor_replaces_them(tmp_path):
    path = tmp_path / "shapes.dss"
    path.write_text(
        "New Circuit.c basekv=0.4 bus1=a\n"
        "New Loadshape.day npts=4 interval=6 mult=[0.1 0.2 0.3 0.4]\n"
        "New Loadshape.year npts=3 interval=24 mult=[5 6 7] qmult=[1 2 3] useactual=yes\n"
        "New Load.daily bus1=a.1 phases=1 kv=0.23 kw=10 kvar=2 daily=day\n"
        "New Load.yearly bus1=a.2 phases=1 kv=0.23 kw=10 yearly=year\n"
        "New Load.fixed bus1=a.3 phases=1 kv=0.23 kw=3 kvar=0 daily=day status=fixed\n"
        "Set VoltageBases=[0.4]\nCalcVoltageBases\n"
    )
    grid = load_grid(path).by_phase()
    timeline = Timeline(pd.Timestamp("2024-01-02 16:00", tz="America/Denver"), 4 * 3600, 3)
    rows = [terminal(grid, "a", phase) for phase in "abc"]
    played = grid.background(timeline).window(0, 3)[rows]
    np.testing.assert_allclose(played[0], np.array([0.35, 0.4, 0.1]) * (10 + 2j))
    np.testing.assert_allclose(played[1:], [[6 + 2j, 6 + 2j, 7 + 3j], [3, 3, 3]])
    np.testing.assert_allclose(grid.background(timeline, np.full(3, 2.0)).window(0, 3)[rows[0]], 20 + 4j)


def test_a_saved_grid_keeps_its_phases_and_a_damaged_one_is_refused(grid, tmp_path):
    grid.to_json(tmp_path / "network.json")
    again = load_grid(tmp_path / "network.json")
    assert again.by_phase().describe()["phases"]["b"] == pytest.approx(grid.describe()["phases"]["b"])
    assert any("grid.unbalanced = true" in note for note in again.notes)
    assert not any("balanced" in note for note in grid.notes)
    again.net[SAVED_CIRCUIT] = again.net[SAVED_CIRCUIT][:100]
    with pytest.raises(InputError, match="damaged"):
        again.by_phase()


def test_a_generator_that_holds_its_voltage_is_refused_by_name(tmp_path):
    path = feeder_file(tmp_path, "New Generator.diesel bus1=d kv=12.47 kw=100 model=3 maxkvar=50 minkvar=-50")
    with pytest.raises(InputError, match=r"generator\.diesel: its model 3"):
        load_grid(path).by_phase()
