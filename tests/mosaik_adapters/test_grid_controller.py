"""`GridController` in a plain loop, with plain pandapower as the plant."""

import copy
import gc
import sys
from dataclasses import replace
from datetime import datetime
from types import FunctionType, ModuleType

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import START, TARIFF, crowd, feeder, scenario

import gridloop
from gridloop import BatteryState, EvState, GridController, HeatPumpState, InputError, Measurements, PvState

STEP = pd.Timedelta("15min")
BATTERY = BatteryState(name="store", bus=12, capacity_kwh=20, max_kw=10, soc=0.4)
ROOF = PvState(name="roof", bus=14, max_kva=90, available_kw=85)
CAR = EvState(name="car", bus=14, max_kw=11, remaining_kwh=18, departure=START + 16 * STEP)
HURRIED = replace(CAR, max_kw=100, remaining_kwh=100, departure=START + 4 * STEP)
"""It wants more than the feeder can carry, so its set-point shows where the controller sees the limit."""
HOUSE = HeatPumpState(name="house", bus=13, max_kw=4, temperature_c=21, outdoor_c=0)


def controller(net=None, without=None, **tables):
    grid = {"source": feeder() if net is None else net, "vm_min_pu": 0.95, "vm_max_pu": 1.05}
    time = {"timezone": "Europe/Berlin", "horizon": "4h"}
    return GridController({"grid": grid, "time": time, "price": {"tariff": TARIFF}} | tables, without)


def applied(net, devices, result):
    net = copy.deepcopy(net)
    for device in devices:
        point = result.set_points[device.name]
        pp.create_load(net, device.bus, point.p_kw / 1e3, point.q_kvar / 1e3)
    pp.runpp(net, numba=False)
    return net


def test_the_smallest_use_needs_only_a_net():
    net = feeder()
    plugged = GridController({"grid": {"source": net, "vm_max_pu": 1.05}, "time": {"step": "15min"}})
    devices = [BATTERY, ROOF, CAR, HOUSE]
    result = plugged.step(START, devices=devices)
    assert result.status == "optimal"
    assert list(result.set_points) == list(result.schedules) == ["store", "roof", "car", "house"]
    assert 1.049 < applied(net, devices, result).res_bus.vm_pu.max() < 1.0501
    assert result.set_points["roof"].q_kvar > 0
    assert result.schedules["car"].p_kw.sum() / 4 == pytest.approx(18, abs=0.01)
    assert result.schedules["car"].index[0] == START == result.time
    assert result.schedules["roof"].q_kvar.iloc[0] == result.set_points["roof"].q_kvar
    assert "No price is given" in plugged.notes[0]
    assert "time-zone" in result.notices


def test_a_plain_loop_draws_what_a_scenario_run_does(tmp_path):
    sessions = crowd()
    reference = gridloop.run(scenario(tmp_path, sessions=sessions))
    plugged = controller()
    cars = [
        EvState(name=n, bus=b, max_kw=kw, remaining_kwh=kwh, departure=CAR.departure) for n, b, *_, kwh, kw in sessions
    ]
    measured = None
    for k, (_, rows) in enumerate(reference.devices.groupby("time")):
        result = plugged.step(START + k * STEP, cars, measured)
        net = applied(feeder(), cars, result)
        assert net.res_bus.vm_pu.min() > 0.9499
        assert [result.set_points[name].p_kw for name in rows.device] == pytest.approx(list(rows.p_kw), abs=0.01)
        assert not result.notices
        cars = [replace(car, remaining_kwh=car.remaining_kwh - result.set_points[car.name].p_kw / 4) for car in cars]
        measured = Measurements(
            vm_pu=net.res_bus.vm_pu,
            p_kw=1e3 * net.res_bus.p_mw,
            q_kvar=1e3 * net.res_bus.q_mvar,
            loading_percent={"line": net.res_line.loading_percent, "trafo": net.res_trafo.loading_percent},
        )
    assert max(car.remaining_kwh for car in cars) < 0.01


def test_it_neither_changes_the_net_nor_sees_changes_to_it():
    net = feeder()
    before = pp.to_json(net)
    plugged = controller(net)
    expected = controller(net).step(START, [HURRIED]).set_points
    assert pp.to_json(net) == before
    net.load["p_mw"] *= 3
    net.line.drop(index=2, inplace=True)
    assert plugged.step(START, [HURRIED]).set_points == expected


def test_a_voltage_reading_reveals_a_hidden_load_at_the_first_step():
    real = feeder()
    pp.create_load(real, 14, 0.008)
    pp.runpp(real, numba=False)
    blind = controller().step(START, [HURRIED])
    seeing = controller().step(START, [HURRIED], Measurements(vm_pu={np.int64(14): real.res_bus.vm_pu[14]}))
    assert applied(real, [HURRIED], blind).res_bus.vm_pu.min() < 0.945
    # The reading gives a bias at no charging. The real voltage then ends 0.0006 pu lower than that foretells, give or
    # take the row's tolerance, so only the model with its bias can be held closely to the limit.
    model = feeder()
    pp.runpp(model, numba=False)
    bias_pu = real.res_bus.vm_pu[14] - model.res_bus.vm_pu[14]
    assert applied(model, [HURRIED], seeing).res_bus.vm_pu[14] + bias_pu == pytest.approx(0.95, abs=1e-4)
    assert applied(real, [HURRIED], seeing).res_bus.vm_pu.min() > 0.949


def test_what_a_device_drew_before_it_left_is_not_taken_for_base_load():
    plugged = controller()
    first = plugged.step(START, [HURRIED])
    net = applied(feeder(), [HURRIED], first)
    readings = Measurements(vm_pu=net.res_bus.vm_pu, p_kw=1e3 * net.res_bus.p_mw)
    second = plugged.step(START + STEP, [replace(HURRIED, name="next")], readings)
    assert second.set_points["next"].p_kw == pytest.approx(first.set_points["car"].p_kw, abs=0.05)


def test_a_measured_power_replaces_the_last_set_point():
    plugged = controller()
    first = plugged.step(START, [HURRIED])
    idle = applied(feeder(), [], first)
    second = plugged.step(START + STEP, [replace(HURRIED, last_p_kw=0)], Measurements(vm_pu=idle.res_bus.vm_pu))
    assert second.set_points["car"].p_kw == pytest.approx(first.set_points["car"].p_kw, abs=0.05)


@pytest.mark.parametrize("reading", [np.nan, np.inf, "broken", 230.0])
def test_a_bad_reading_is_set_aside(reading):
    result = controller().step(START, [HURRIED], Measurements(vm_pu={14: reading, 13: None}))
    assert result.set_points == controller().step(START, [HURRIED]).set_points
    assert "bus 14" in result.notices["measurement"]


@pytest.mark.parametrize("forecast", ["perfect", "persistence", "noisy"])
def test_devices_come_and_go_and_steps_repeat_skip_and_drift(forecast):
    plugged = controller(control={"forecast": forecast})
    assert (result := plugged.step(START)).status == "idle"
    assert result.set_points == result.schedules == {}
    other = replace(ROOF, name="barn", bus=23, available_kw=[10, 20])
    for minutes, devices in [(15, [ROOF]), (15, [ROOF, CAR]), (31.5, [other, ROOF]), (44, []), (9e5, [other, HOUSE])]:
        result = plugged.step(START + pd.Timedelta(minutes=minutes), devices)
        assert list(result.set_points) == [device.name for device in devices]
        assert result.status == ("optimal" if devices else "idle")
        assert result.time == START + pd.Timedelta(minutes=minutes)
        assert applied(feeder(), devices, result).res_bus.vm_pu.max() < 1.052
    assert "repeated-step" in plugged.step(result.time, [], Measurements(vm_pu={14: 1.0})).notices
    with pytest.raises(InputError, match="before the last step"):
        plugged.step(START)


@pytest.mark.parametrize(
    "time", [datetime(2024, 1, 16, 18), "2024-01-16 18:00", np.datetime64("2024-01-16T18:00"), START.tz_convert("UTC")]
)
def test_times_and_numbers_may_be_of_any_usual_type(time):
    car = EvState(
        name="car", bus=np.int32(14), max_kw=np.float32(11), remaining_kwh=np.array(18), departure="2024-01-16 22:00"
    )
    result = controller().step(time, (device for device in [car]))
    assert result.time == START
    pd.testing.assert_frame_equal(result.schedules["car"], controller().step(START, [CAR]).schedules["car"])


def test_fresh_prices_and_bounds_count_for_one_call():
    plugged = controller()
    car = replace(CAR, remaining_kwh=11)
    hourly = pd.Series([90.0, 10, 80, 70], pd.date_range("2024-01-16 18:00", periods=4, freq="h"))
    for prices in (hourly, np.repeat(hourly.to_numpy(), 4)):
        assert plugged.step(START, [car], price_per_mwh=prices).schedules["car"].p_kw.iloc[4:8].min() > 10.9
    assert plugged.step(START, [car]).schedules["car"].p_kw.iloc[8:12].min() > 10.9
    cap_kw = pd.Series([np.nan, np.nan, 2.0], hourly.index[:3])
    capped = plugged.step(START, [car], cap_kw=cap_kw).schedules["car"].p_kw
    assert capped.iloc[8:12].max() < 2.01 < capped.iloc[12:].max()
    assert plugged.step(START, [ROOF], floor_kw=-20).set_points["roof"].p_kw == pytest.approx(-19.98, abs=0.01)


def test_a_fresh_load_forecast_replaces_the_nets():
    real = feeder()
    real.load.loc[real.load.bus == 13, ["p_mw", "q_mvar"]] = 0.015, 0.005
    result = controller().step(START, [HURRIED], load_kw={13: 15}, load_kvar={13: [5, 0]})
    assert applied(real, [HURRIED], result).res_bus.vm_pu.min() == pytest.approx(0.95, abs=2e-4)


def meshed():
    net = feeder()
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_pos"]] = 0, -2, 2, 2.5, 0
    pp.create_switch(net, 14, pp.create_line(net, 23, 14, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    pp.create_switch(net, 14, 23, "b", closed=False)
    return net


@pytest.mark.parametrize(
    ("told", "table", "label", "column", "value"),
    [
        ({"tap_pos": {0: -1}}, "trafo", 0, "tap_pos", -1),
        ({"switches": {0: True}}, "switch", 0, "closed", True),
        ({"switches": pd.Series([False, True])}, "switch", 1, "closed", True),
    ],
)
@pytest.mark.parametrize("measured", [False, True])
def test_taps_and_switches_stay_as_they_were_last_told(told, table, label, column, value, measured):
    real = meshed()
    plugged = controller(real)
    plugged.step(START, [HURRIED])
    if measured:
        real[table].loc[label, column] = value
    readings = {"vm_pu": applied(real, [], None).res_bus.vm_pu}
    real[table].loc[label, column] = value
    car = replace(HURRIED, last_p_kw=0)
    arguments = [Measurements(**readings, **told), {}] if measured else [Measurements(**readings), told]
    for result in (
        plugged.step(START + STEP, [car], arguments[0], **arguments[1]),
        plugged.step(START + 2 * STEP, [car]),
    ):
        assert applied(real, [car], result).res_bus.vm_pu.min() == pytest.approx(0.95, abs=2e-4)


def test_a_device_that_is_cut_off_or_overdue_gets_nothing():
    late = replace(CAR, name="late", bus=12, departure=START - STEP)
    result = controller().step(START, [HURRIED, late, BATTERY], lines_out=[2])
    assert result.set_points["car"].p_kw == result.set_points["late"].p_kw == 0
    assert "car" in result.notices["devices-cut-off"]
    assert "late by 18.00 kWh" in result.notices["shortfall"]


def test_a_vehicle_sells_when_it_is_dear_and_still_leaves_full():
    car = replace(CAR, remaining_kwh=5, v2g=True, capacity_kwh=60, soc=0.6)
    result = controller().step(START, [car, replace(CAR, name="switched", bus=12, min_kw=11, remaining_kwh=11)])
    assert result.set_points["car"].p_kw < -5
    assert set(result.schedules["switched"].p_kw.round(6)) == {0, 11}
    assert "shortfall" not in result.notices


@pytest.mark.parametrize(("cooling", "outdoor_c", "band"), [(False, -5, (20, 23)), (True, 35, (22, 25))])
def test_a_room_that_differs_from_the_defaults_stays_comfortable(cooling, outdoor_c, band):
    plugged = controller()
    room = replace(HOUSE, cooling=cooling, outdoor_c=outdoor_c, temperature_c=22.5 if cooling else 20.5)
    temperatures = []
    for k in range(32):
        p_kw = plugged.step(START + k * STEP, [room]).set_points["house"].p_kw
        heat_kw = (-2.6 if cooling else 2.6) * p_kw + (outdoor_c - room.temperature_c) / 3.5 + 0.5
        room = replace(room, temperature_c=room.temperature_c + heat_kw / 4 / 6)
        temperatures.append(room.temperature_c)
    assert band[0] - 0.02 < min(temperatures[8:]) <= max(temperatures[8:]) < band[1] + 0.02


def test_an_inverters_limit_leaves_only_the_room_that_the_grid_has():
    point = controller().step(START, [replace(ROOF, available_kw=10)]).set_points["roof"]
    assert point.p_kw == pytest.approx(-10, abs=1e-3)
    assert 20 < point.limit_kw < 90
    net = feeder()
    pp.create_sgen(net, 14, point.limit_kw / 1e3)
    assert applied(net, [], None).res_bus.vm_pu.max() <= 1.05


def test_an_element_that_the_grid_still_holds_is_named_once(caplog):
    net = feeder()
    pp.create_sgen(net, 14, 0.02, index=7)
    plugged = controller(net)
    assert "without={'sgen': [7]}" in plugged.step(START, [ROOF]).notices["counted-twice"]
    assert "'roof' as sgen 7" in caplog.text
    assert not plugged.step(START + STEP, [ROOF]).notices
    left_out = controller(net, {"sgen": net.sgen.index}).step(START, [ROOF])
    assert (left_out.set_points, left_out.notices) == (controller().step(START, [ROOF]).set_points, {})


@pytest.mark.parametrize(
    ("state", "field", "value"),
    [
        (BATTERY, "soc", 40),
        (BATTERY, "soc", np.nan),
        (BATTERY, "capacity_kwh", 0),
        (BATTERY, "max_kw", "much"),
        (BATTERY, "min_soc", True),
        (BATTERY, "bus", 99),
        (BATTERY, "bus", 1.5),
        (BATTERY, "bus", None),
        (ROOF, "available_kw", -20),
        (ROOF, "available_kw", [1, np.nan]),
        (ROOF, "available_kw", []),
        (ROOF, "available_kw", pd.Series([1.0], [START + STEP])),
        (CAR, "departure", 7),
        (CAR, "departure", pd.NaT),
        (CAR, "departure", "soon"),
        (CAR, "departure", datetime(2024, 10, 27, 2, 30)),
        (CAR, "remaining_kwh", -3),
        (CAR, "min_kw", 12),
        (HOUSE, "outdoor_c", 273.15),
        (HOUSE, "temperature_c", None),
    ],
)
def test_a_bad_value_names_the_device_and_the_field(state, field, value):
    with pytest.raises(InputError, match=f"^{type(state).__name__} '{state.name}': {field}: "):
        controller().step(START, [replace(state, **{field: value})])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": 3}, "time: 3 is not a time"),
        ({"devices": [CAR, replace(ROOF, name="car")]}, "PvState 'car': name: another device has it too"),
        ({"devices": CAR}, "must be a list"),
        ({"devices": [{"name": "car"}]}, r"devices\[0\]: a dict"),
        ({"measurements": {"vm_pu": {}}}, "gridloop.Measurements"),
        ({"measurements": Measurements(vm_pu={99: 1.0})}, "measurements.vm_pu: the grid has no bus 99"),
        ({"measurements": Measurements(vm_pu=[1.0])}, "measurements.vm_pu: it must be a dict"),
        ({"measurements": Measurements(loading_percent={3: 50})}, "by table and label"),
        ({"measurements": Measurements(loading_percent={"line": {9: 50}})}, "no line 9"),
        ({"price_per_mwh": [50, np.nan]}, "price_per_mwh: it must be finite, not nan at position 1"),
        ({"cap_kw": 1, "floor_kw": 2}, "above cap_kw"),
        ({"load_kw": {14: "high"}}, "load_kw: at bus 14: it must be a number"),
        ({"tap_pos": {0: 1}}, "tap_pos: 0 has no positions"),
        ({"switches": {3: True}}, "no switch 3"),
        ({"lines_out": 2}, "lines_out: it must be a list"),
    ],
)
def test_a_refused_step_leaves_the_controller_as_it_was(arguments, message):
    plugged = controller()
    with pytest.raises(InputError, match=message):
        plugged.step(**{"time": START + STEP, "devices": [CAR]} | arguments)
    assert plugged.step(START, [HURRIED]).set_points == controller().step(START, [HURRIED]).set_points


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"ev": [{"count": 3}]}, "makes no devices"),
        ({"prices": {}}, "Did you mean 'price'"),
        ({"grid": None}, "grid is missing"),
    ],
)
def test_bad_tables_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        controller(**tables)


NOT_OURS = (type, ModuleType, FunctionType, pd.DataFrame)
"""The net's tables keep a weak reference for each read, and pandas prunes them now and then."""


def reachable_bytes(root):
    seen = {}
    waiting = [root]
    while waiting:
        if id(thing := waiting.pop()) not in seen and not isinstance(thing, NOT_OURS):
            seen[id(thing)] = thing
            waiting += gc.get_referents(thing)
    return sum(thing.nbytes if isinstance(thing, np.ndarray) else sys.getsizeof(thing) for thing in seen.values())


def test_memory_does_not_grow_with_the_steps_or_the_devices_that_have_left():
    plugged = controller(time={"step": "7h", "horizon": "14h"}, control={"method": "price-only"})
    sizes = []
    for k in range(50):
        now = START + k * 28 * STEP
        plugged.step(now, [replace(CAR, name=f"car{k}", departure=now + 40 * STEP)])
        # The first walk makes Python build the dicts of the objects that it visits.
        if k in (5, 9, 49):
            sizes.append(reachable_bytes(plugged))
    assert sizes[2] - sizes[1] < 40 * 8, "less than one number for each step"


def test_a_device_on_one_phase_of_a_named_bus_keeps_that_phase_within_the_band():
    net = feeder()
    net.bus["name"] = [f"pole {label}" for label in net.bus.index]
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1e4, 0.1, 1.0, 0.1
    net.trafo[["vector_group", "vk0_percent", "vkr0_percent"]] = "Dyn", 4.0, 1.5
    net.trafo[["mag0_percent", "mag0_rx", "si0_hv_partial"]] = 100.0, 0.0, 0.9
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 2.5, 0.33, 100.0
    plugged = controller(grid={"source": net, "vm_min_pu": 0.95, "unbalanced": True})
    car = replace(HURRIED, bus=None, bus_name="pole 14", phases="b")
    p_kw = plugged.step(START, [car]).set_points["car"].p_kw
    pp.create_asymmetric_load(net, 14, p_b_mw=p_kw / 1e3)
    pp.runpp_3ph(net, numba=False)
    vm_pu = net.res_bus_3ph.vm_b_pu[14]
    assert vm_pu == pytest.approx(0.95, abs=5e-4)
    lower = plugged.step(START + STEP, [car], Measurements(vm_pu={("pole 14", "b"): vm_pu - 0.005}))
    assert 0.6 * p_kw < lower.set_points["car"].p_kw < 0.9 * p_kw
    with pytest.raises(InputError, match="by phase"):
        plugged.step(START + STEP, [car], Measurements(p_kw={14: 3.0}))
    with pytest.raises(InputError, match="EvState 'car': phases: "):
        controller().step(START, [replace(CAR, phases="d")])
