"""The controller and the recorder among simulators that know nothing of Gridloop."""

import time

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower as pp
import pytest
from feeders import TARIFF, feeder

import gridloop

CLOCK = {"start": "2024-01-16 18:00", "timezone": "Europe/Berlin", "duration": "3h", "step": "30min", "horizon": "3h"}
STEP_S = 1800


class Things(mosaik_api_v3.Simulator):
    """Devices with scalar attributes, each of which does as it is told within its physics."""

    def __init__(self):
        states = ["soc", "available_kw", "remaining_kwh", "departure_s", "temperature_c", "price", "cap"]
        attributes = ["p_set_kw", "q_set_kvar", "p_kw", "P[MW]", "Q[MVar]", *states]
        super().__init__(
            {"type": "time-based", "models": {"Thing": {"public": True, "params": states, "attrs": attributes}}}
        )
        self.things = {}

    def create(self, num, model, **state):
        self.things[eid := str(len(self.things))] = dict(state)
        return [{"eid": eid, "type": model}]

    def step(self, time, inputs, max_advance):
        for eid, thing in self.things.items():
            p_kw, q_kvar = (sum(inputs.get(eid, {}).get(key, {}).values()) for key in ("p_set_kw", "q_set_kvar"))
            if "available_kw" in thing:
                p_kw = max(p_kw, -thing["available_kw"])
            if "soc" in thing:
                thing["soc"] += p_kw / 2 * 0.95 ** np.sign(p_kw) / 20
            if "remaining_kwh" in thing:
                thing["remaining_kwh"] -= p_kw / 2
            if "temperature_c" in thing:
                thing["temperature_c"] += (3 * p_kw + 0.4 - thing["temperature_c"] / 5) / 2 / 6
            thing |= {"p_kw": p_kw, "P[MW]": p_kw / 1e3, "Q[MVar]": q_kvar / 1e3}
        return time + STEP_S

    def get_data(self, outputs):
        return {eid: {key: self.things[eid][key] for key in keys} for eid, keys in outputs.items()}


def world():
    theirs = {
        "Pandapower": {"python": "mosaik_components.pandapower:Simulator"},
        "Things": {"python": f"{__name__}:Things"},
    }
    return mosaik.World(gridloop.SIM_CONFIG | theirs, cache=False, skip_greetings=True, configure_logging=False)


def simulate(out, devices, method="admm", **signals):
    """`devices` are (model, bus, what never changes, the first state)."""
    grid = {"source": feeder(), "vm_min_pu": 0.95, "vm_max_pu": 1.05}
    with world() as w:
        elements = {child.eid: child for child in w.start("Pandapower", step_size=STEP_S).Grid(net=feeder()).children}
        control = w.start("Controller", **CLOCK)
        controller = control.Controller(grid=grid, price={"tariff": TARIFF}, method=method)
        record = w.start("Recorder", **CLOCK)
        recorder = record.Recorder(grid=grid, price={"tariff": TARIFF}, out=out)
        w.connect(controller, recorder, "report")
        things = w.start("Things")
        for attribute, value in signals.items():
            w.connect(w.start("Things").Thing(price=value), controller, ("price", attribute))
        for number, (model, bus, fixed, state) in enumerate(devices):
            thing = things.Thing(**state)
            agent = getattr(control, model)(bus=bus, **fixed)
            w.connect(agent, thing, "p_set_kw", "q_set_kvar")
            w.connect(thing, agent, *state, time_shifted=True, initial_data=state)
            w.connect(thing, elements[f"Bus-{bus}"], ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]"))
            shown = [key for key in state if key != "departure_s"]
            w.connect(thing, record.Device(name=f"{model}{number}", bus=bus, kind=model), "p_kw", *shown)
        for element in elements.values():
            if element.type in ("Bus", "Line"):
                place = {element.type.lower(): element.extra_info["index"]}
                reading = "Vm[pu]" if element.type == "Bus" else "loading[%]"
                w.connect(element, control.Meter(**place), reading, time_shifted=True, initial_data={reading: 0})
                w.connect(element, record.Meter(**place), reading)
        w.run(until=3 * 3600, print_progress=False)
    return gridloop.Results(out)


NIGHT = [
    *[("EV", bus, {"max_kw": 22}, {"remaining_kwh": 14.0, "departure_s": 9000}) for bus in (14, 14, 13)],
    ("Battery", 12, {"capacity_kwh": 20, "max_kw": 10}, {"soc": 0.5}),
    ("HeatPump", 23, {"max_kw": 4, "outdoor_c": 0}, {"temperature_c": 20.3}),
]
NOON = [("PV", 14, {"max_kva": 90}, {"available_kw": 85.0})]


def test_their_devices_keep_the_limits_on_their_grid_and_the_report_says_so(tmp_path):
    assert simulate(tmp_path / "alone", NIGHT, "price-only").summary["violation_steps"] > 0
    results = simulate(tmp_path / "steered", NIGHT)
    assert results.summary["violation_steps"] == 0
    assert 0.9499 < results.buses.vm_pu.min() < 0.951
    assert results.summary["statuses"] == {"optimal": 6}
    devices = results.devices
    assert devices[devices.kind == "EV"].groupby("device").remaining_kwh.last().abs().max() < 0.01
    assert devices.temperature_c.min() > 19.98
    assert devices.soc.min() < 0.4
    assert "0 bus(es) and 1 branch(es) have no meter" in results.summary["notes"][-1]
    page = gridloop.write_report(results.folder).read_text(encoding="utf-8")
    assert f"{results.summary['vm_min_pu']:.3f}"[:4] in page
    assert "have no meter" in page


def test_an_inverter_keeps_the_voltage_down_and_a_floor_is_an_input(tmp_path):
    assert 1.049 < simulate(tmp_path / "free", NOON).buses.vm_pu.max() < 1.0501
    assert simulate(tmp_path / "bound", NOON, floor_kw=-30).devices.p_kw.to_numpy() == pytest.approx(-29.98, abs=0.01)


def test_price_and_cap_are_inputs(tmp_path):
    car = [("EV", 12, {"max_kw": 11}, {"remaining_kwh": 10.0, "departure_s": 9000})]
    drawn_kw = simulate(tmp_path, car, price_per_mwh=[10, 200], cap_kw=6).devices.p_kw
    # A plan aims 0.02 kW inside a cap, and may miss that aim by 0.01 kW.
    assert drawn_kw.iloc[0] == pytest.approx(5.98, abs=0.01)
    assert drawn_kw.max() <= 6


def test_a_fleet_that_took_over_an_element_is_counted_twice_unless_it_is_left_out(caplog):
    net = feeder()
    pp.create_sgen(net, 14, 0.01)
    for without, warned in ((None, True), ({"sgen": [0]}, False)):
        caplog.clear()
        with world() as w:
            fleet = w.start("Devices", **CLOCK).PV(grid=net, sgens="all")
            gridloop.connect_loop(
                w, None, [fleet], w.start("Controller", **CLOCK).Controller(grid=net, without=without)
            )
            w.run(until=1, print_progress=False)
        assert ("count twice" in caplog.text) == warned


def test_a_device_whose_state_is_not_connected_is_named(caplog):
    with world() as w:
        control = w.start("Controller", **CLOCK)
        control.Controller(grid=feeder())
        control.Battery(name="store", bus=12, capacity_kwh=10)
        w.run(until=2 * STEP_S, print_progress=False)
    assert caplog.text.count("Battery 'store' has no soc") == 1


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        ("Battery", {"bus": 99}, "'Battery-0': bus: the grid has no bus 99"),
        ("EV", {"bus": 12, "name": "car", "max_kw": -1}, "'car': max_kw"),
        ("Meter", {"line": 17}, "no line 17"),
        ("Meter", {"line": 0, "bus": 12}, "give each Meter one of"),
    ],
)
def test_a_bad_parameter_is_refused_at_once(model, params, message):
    simulator = gridloop.ControllerSimulator()
    simulator.init("Controller", **CLOCK)
    simulator.create(1, "Controller", grid=feeder())
    with pytest.raises(gridloop.InputError, match=message):
        simulator.create(1, model, **params)


def test_the_clock_holds_a_world_back():
    with world() as w:
        clock = w.start("Clock", **CLOCK).Clock(speed=STEP_S / 0.1)
        w.connect(clock, w.start("Controller", **CLOCK).Controller(grid=feeder()), "clock")
        began = time.monotonic()
        w.run(until=3 * 3600, print_progress=False)
    assert time.monotonic() - began >= 0.5
