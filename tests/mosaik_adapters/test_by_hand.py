"""The simulators in worlds that users wire themselves."""

import json

import mosaik
import mosaik_api_v3
import pandapower as pp
import pytest
from feeders import crowd, feeder, scenario

from mosaik_adapters import SIM_CONFIG, connect_loop
from mosaik_adapters.simulator import Simulator
from scenarios import InputError, Results, run


class Probe(mosaik_api_v3.Simulator):
    """Offers a constant, and keeps what it is sent."""

    def __init__(self):
        model = {"public": True, "any_inputs": True, "params": ["value", "seen"], "attrs": ["value"]}
        super().__init__({"type": "time-based", "models": {"Probe": model}})

    def create(self, num, model, value=None, seen=None):
        self.value = value
        self.seen = seen
        return [{"eid": "Probe", "type": model}]

    def step(self, time, inputs, max_advance):
        if inputs:
            self.seen.append({name: next(iter(values.values())) for name, values in inputs["Probe"].items()})
        return time + 900

    def get_data(self, outputs):
        return {"Probe": {"value": self.value}}


def new_world(**options):
    config = SIM_CONFIG | {"Probe": {"python": f"{__name__}:Probe"}}
    return mosaik.World(config, skip_greetings=True, configure_logging=False, **options)


def children(entity):
    return {child.eid: child for child in entity.children}


@pytest.mark.parametrize("tick_s", [1, 900, 0.5])
def test_a_loop_wired_by_hand_over_json_equals_the_scenario_run(tmp_path, monkeypatch, tick_s):
    sites = [{"each": "load_bus", "demand_charge_per_kw": 0.1}] * (tick_s == 900)
    made = scenario(tmp_path, sessions=crowd(), site=sites)
    get_data = Simulator.get_data
    expected = run(made)
    monkeypatch.setattr(Simulator, "get_data", lambda *call: json.loads(json.dumps(get_data(*call), allow_nan=False)))
    clock = made["time"]
    shared = {"grid": made["grid"], "price": made["price"], "sites": sites}
    with new_world(time_resolution=tick_s) as world:
        grid = world.start("Grid", **clock).Grid(grid=made["grid"])
        fleet = world.start("Devices", **clock).EV(grid=made["grid"], **made["ev"][0])
        controller = world.start("Controller", **clock).Controller(**shared)
        recorder = world.start("Recorder", **clock).Recorder(out=str(tmp_path / "out"), **shared)
        connect_loop(world, grid, [fleet], controller, recorder)
        world.run(until=int(4 * 3600 / tick_s), print_progress=False)
    results = Results(tmp_path / "out")
    assert results.summary["complete"]
    assert results.devices.equals(expected.devices)
    assert results.buses.equals(expected.buses)
    assert results.summary["total_cost"] == expected.summary["total_cost"]


def test_single_buses_add_their_inputs_to_the_grids_own_loads():
    net = feeder()
    seen = []
    with new_world() as world:
        parts = children(world.start("Grid").Grid(grid=net))
        probe = world.start("Probe").Probe(seen=seen)
        for attribute, value in [("P_load[MW]", 0.01), ("P_load[MW]", 0.002), ("Q_gen[MVar]", 0.003)]:
            world.connect(world.start("Probe").Probe(value=value), parts["Bus-14"], ("value", attribute))
        world.connect(parts["Bus-14"], probe, "Vm[pu]", "P[MW]", "Q[MVar]", "Va[deg]")
        world.connect(parts["Trafo-0"], probe, "loading[%]")
        world.run(until=900, print_progress=False)
    pp.create_load(net, 14, 0.012, -0.003)
    pp.runpp(net, numba=False)
    expected = [*net.res_bus.loc[14, ["vm_pu", "p_mw", "q_mvar", "va_degree"]], net.res_trafo.loading_percent[0]]
    assert [seen[0][name] for name in ("Vm[pu]", "P[MW]", "Q[MVar]", "Va[deg]", "loading[%]")] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("told", "drawn"), [(4.0, [4, 4, 4, 0]), (1e6, [11, 1, 0, 0]), (-5.0, [0] * 4), ("x", [11, 1, 0, 0])]
)
def test_a_single_vehicle_keeps_to_its_physics_whatever_it_is_told(tmp_path, told, drawn):
    made = scenario(tmp_path, sessions=[("car", 14, 0, 4, 3, 11)])
    seen = []
    with new_world() as world:
        (car,) = world.start("Devices", **made["time"]).EV(grid=made["grid"], **made["ev"][0]).children
        world.connect(world.start("Probe").Probe(value=told), car, ("value", "p_set_kw"))
        world.connect(car, world.start("Probe").Probe(seen=seen), "p_kw")
        world.run(until=3600, print_progress=False)
    assert [row["p_kw"] for row in seen] == pytest.approx(drawn)


def test_meters_on_single_buses_close_the_loop(tmp_path):
    made = scenario(tmp_path, sessions=crowd(kwh=6))
    seen = []
    clock = made["time"]
    with new_world() as world:
        buses = children(world.start("Grid", **clock).Grid(grid=feeder(load_kw=6)))
        fleet = world.start("Devices", **clock).EV(grid=made["grid"], **made["ev"][0])
        control = world.start("Controller", **clock)
        connect_loop(world, None, [fleet], control.Controller(grid=made["grid"], price=made["price"]))
        for car in fleet.children:
            world.connect(car, buses[f"Bus-{car.extra_info['bus']}"], ("P[MW]", "P_load[MW]"))
        for bus in (14, 23):
            meter = control.Meter(bus=bus)
            world.connect(buses[f"Bus-{bus}"], meter, "Vm[pu]", time_shifted=True, initial_data={"Vm[pu]": 1.0})
        world.connect(buses["Bus-14"], world.start("Probe").Probe(seen=seen), "Vm[pu]")
        world.run(until=4 * 3600, print_progress=False)
    assert min(row["Vm[pu]"] for row in seen) == pytest.approx(0.95, abs=1e-3)


def test_a_step_that_is_no_whole_number_of_ticks_is_refused():
    with new_world(time_resolution=600) as world, pytest.raises(InputError, match="whole number of the world's ticks"):
        world.start("Grid", step="15min")
