"""Whole runs in which the grid is outside. The test turns the clock, and is the plant or starts its emulator."""

import struct
import threading

import numpy as np
import pytest
from feeders import crowd, feeder, power, replay, scenario
from outside import VillasPeer, emulators, free_udp_port, link_of, settle, solved
from rig import Inverter, Rig, free_port, until
from three_phase import replayed, village

from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.hardware.meter import Means
from mosaik_adapters.hardware.plant.emulator import EmulatedPlant
from scenarios import InputError, RunError, run
from scenarios.report.caveats import caveats
from scenarios.report.verdict import verdict
from scenarios.scenario import read_scenario
from scenarios.study import prepare

pytest.importorskip("pymodbus", reason="needs the extra `hardware`")

BUSES = [14, 13, 23, 12]
VOLTAGES = {"quantity": "vm_pu", "bus": [14, 23]}
CARS = {"quantity": "p_kw", "bus": BUSES}
ENABLE = {"quantity": "enable"}
AT_ONCE = {"settle": "0s"}
UNCONTROLLED = {"method": "uncontrolled"}


@pytest.fixture
def rig(monkeypatch):
    return Rig(monkeypatch)


def heard(rig, peer, *datagrams):
    """Send them, and wait until the last has been used."""
    means = link_of(rig).means
    before = means._read_at
    peer.post(*datagrams)
    until(lambda: means._read_at > before)


def asked(peer):
    """The set-points that the run stands by now."""
    peer.drain()
    peer.receive()
    return peer.receive().data


def modbus(*measurements, set_points=()):
    tables = [dict(table) for table in set_points]
    for table in tables[:1]:
        table["address"] = 1000
    return {"protocol": "modbus", "connect": free_port(), "measurement": list(measurements), "set_point": tables}


@pytest.mark.parametrize("form", ["villas.human", "protobuf"])
def test_the_loop_closes_around_a_weaker_grid_in_pandapower(rig, tmp_path, form):
    weaker = feeder()
    weaker.line.length_km *= 1.25
    lowest = []

    def script():
        for _ in range(4):
            *p_kw, enable = asked(peer)
            sent.append(p_kw)
            vm_pu = solved(weaker, dict(zip(BUSES, p_kw, strict=True))).res_bus.vm_pu
            lowest.append(vm_pu[14])
            heard(rig, peer, peer.datagram(vm_pu[[14, 23]]))
            assert enable == 1
            yield

    sent = []
    with VillasPeer(form) as peer, peer.greeting(rig, [1, 1]):
        plant = peer.table | {"measurement": [VOLTAGES], "set_point": [CARS, ENABLE]}
        study = scenario(tmp_path, sessions=crowd(kwh=40), plant=plant, price={"per_mwh": 50})
        results = rig.run(study, script(), 4, **AT_ONCE)
        assert peer.drain()[-1].data == [0] * 5
    by_bus = results.devices.pivot_table(index="time", columns="bus", values="p_kw", aggfunc="sum")[BUSES]
    assert np.allclose(by_bus, sent) and 0.9495 < lowest[-1] < 0.96
    # Our model has the shorter cables, so only the measurements can have held the plan back this far.
    assert replay(feeder(), results, [3])[0].min(axis=None) > lowest[-1] + 0.004
    assert results.buses.query("bus == 14").vm_pu.tolist() == pytest.approx(lowest)
    assert set(results.buses.query("measured").bus) == {14, 23} and not results.branches.measured.any()
    assert set(results.table("estimates").dropna().bus) == {14, 23}


def test_faulty_samples_are_counted_and_left_out_and_stale_ones_lead_to_the_safe_rule(rig, tmp_path, monkeypatch):
    def script():
        heard(rig, peer, peer.datagram([0.99, 0.99]))
        yield
        _lost, overtaken = peer.datagram([0.5, 0.5]), peer.datagram([0.6, 0.6])
        newer = peer.datagram([0.98, 0.98])
        late = peer.datagram([0.7, 0.7], ago_s=60)
        peer.post(newer, overtaken, newer, b"rubbish", late, peer.datagram([0.98, np.nan]))
        link = link_of(rig)
        until(lambda: link.means._counts.tolist() == [2, 1])
        link._filter._missing = dict.fromkeys(link._filter._missing, -np.inf)  # Its time is up.
        yield
        with monkeypatch.context() as later:
            later.setattr(Means, "age_s", 7200.0)
            yield
            flows.append(asked(peer))
        heard(rig, peer, peer.datagram([0.98, 0.98]))
        yield
        heard(rig, peer, peer.datagram([0.98, 0.98]))

    flows = []
    with VillasPeer() as peer, peer.greeting(rig, [1, 1]):
        plant = peer.table | {"measurement": [VOLTAGES], "set_point": [CARS], "same_clock": True}
        study = scenario(tmp_path, sessions=crowd(4, kwh=6.5), plant=plant)
        results = rig.run(study, script(), 5, late_after="30s", **AT_ONCE)
    summary = results.summary
    faults = [summary[f"{fate}_samples"] for fate in ("lost", "late", "reordered", "repeated", "unreadable")]
    assert faults == [1] * 5 and summary["measured_vm_min_pu"] == 0.98
    flagged = results.notices.query("time == @results.grid.time[1]").set_index("code").message
    assert {"lost-samples", "late-samples", "reordered-samples", "unreadable-samples"} <= set(flagged.index)
    assert "vm_pu at bus 23 reads nan" in flagged["plant-link"]
    assert results.grid.stale.tolist() == [False, False, True, False, False] and summary["unmeasured_steps"] == 1
    assert results.buses.query("bus == 14").measured.tolist() == [True, True, False, True, True]
    # The safe rule spreads the rest of 6.5 kWh over the 3.25 h that are left.
    assert (results.steps.status == "fallback").tolist() == [False, False, False, True, False]
    safe_kw = (6.5 - power(results)[:3].sum() / 4) / 3.25
    assert np.allclose(power(results).iloc[3], safe_kw) and np.allclose(flows, safe_kw) and safe_kw.min() > 1
    assert "In 1 step(s) it also stood in" in caveats(summary)[0]


def test_with_two_rates_the_safe_rule_does_not_wait_for_the_next_plan(rig, tmp_path, monkeypatch):
    def script():
        # Each plan is made beside the steps, and taken over by the next one.
        until(lambda: not any(thread.name == "gridloop-plan" for thread in threading.enumerate()))
        yield
        with monkeypatch.context() as later:
            later.setattr(Means, "age_s", 7200.0)
            yield
            until(lambda: not any(thread.name == "gridloop-plan" for thread in threading.enumerate()))
            yield
        yield
        until(lambda: not any(thread.name == "gridloop-plan" for thread in threading.enumerate()))
        yield

    with VillasPeer() as peer, peer.greeting(rig, [1, 1]):
        plant = peer.table | {"measurement": [VOLTAGES], "set_point": [CARS]}
        control = {"step": "2h", "correct_every": "15min"}
        study = scenario(
            tmp_path, sessions=crowd(1, kwh=4, leave=4.5), plant=plant, control=control, grid={"vm_min_pu": 0.9}
        )
        results = rig.run(study, script(), 6)
    assert results.grid.stale.tolist() == [False, True, True, False, False, False]
    assert results.steps.status.tolist()[1:] == ["optimal", "fallback", "fallback", "following", "optimal"]
    # The plan waits for the cheap hours.
    assert (power(results).car0[1:] > 0.5).tolist() == [False, True, True, True, False]


@pytest.mark.parametrize(
    ("reading", "vm_min_pu", "answer"),
    [
        (0.94, 0.95, "No, as measured in 1 of 1 steps"),
        (0.999, 0.99, "Not by our model, in 1 of 1 steps"),
        (0.999, 0.95, "Yes where and when measured"),
        (None, 0.95, "Not measured"),
    ],
)
def test_the_verdict_tells_a_measurement_from_our_model(rig, tmp_path, reading, vm_min_pu, answer):
    def script():
        if reading:
            heard(rig, peer, peer.datagram([reading, 14.0]))
        yield

    with VillasPeer() as peer, peer.greeting(rig, [1, 0]):
        meter = {key: peer.table[key] for key in ("protocol", "listen")}
        meter["measurement"] = [{"quantity": "vm_pu", "bus": 22}, {"quantity": "p_kw", "bus": 14}]
        study = scenario(tmp_path, plant=meter, grid={"vm_min_pu": vm_min_pu})
        results = rig.run(study, script(), 1, settle="0s" if reading else "60s")
    assert verdict(results.summary)[0].answer == answer and answer in (results.folder / "report.html").read_text()
    if reading:
        # What is not measured is the power flow at the measured load, which is 10 kW above the grid's own.
        model = solved(feeder(), {14: 10}).res_bus.vm_pu
        assert results.buses.query("not measured").vm_pu.tolist() == pytest.approx(model.drop(22).tolist())
        rows = results.table("readings")
        assert rows.value.tolist() == [reading, 14] and rows.model_value.tolist() == pytest.approx([model[22], 4])
        assert "1 of its 7 voltages and 0 of its 6 branches" in caveats(results.summary)[0]
        assert results.summary["model_error_pu"] == pytest.approx(abs(reading - model[22]))


@pytest.mark.parametrize("protocol", ["modbus", "villas.binary"])
def test_by_phase_on_the_emulator_the_readings_are_those_of_runpp_3ph(rig, tmp_path, protocol):
    def script():
        settle(link_of(rig).means)
        yield

    phases = {"phases": ["a", "b", "c"]}
    plant = modbus(
        {"quantity": "vm_ln_v", "bus": "yard 14", "phases": ["a", "c"]},
        {"quantity": "p_kw", "bus": [13, 23], **phases},
        set_points=[{"quantity": "p_kw", "bus": 13, **phases}, {"quantity": "p_kw", "bus": 23, "phases": "ca"}],
    )
    if protocol != "modbus":
        plant |= {"protocol": "villas", "format": protocol, "connect": free_udp_port(), "listen": free_udp_port()}
    study = scenario(tmp_path, village(), grid={"unbalanced": True}, plant=plant, control=UNCONTROLLED)
    cars = [
        f"{bus}{on},{bus},{on},2024-01-16 18:00,2024-01-16 22:00,30,6"
        for bus, on in [(13, "a"), (13, "abc"), (23, "ca")]
    ]
    (tmp_path / "cars.csv").write_text("\n".join(["id,bus,phases,arrival,departure,energy_kwh,max_kw", *cars]))
    study |= {"ev": [{"sessions": str(tmp_path / "cars.csv")}], "realtime": {"speed": 3600}}
    with emulators(study):
        results = rig.run(study, script(), 1)
    net = replayed(results, results.grid.time[0])
    judge = net.res_bus_3ph
    table = results.table("phases")
    assert table.query("measured")[["bus", "phase"]].to_numpy().tolist() == [[14, "a"], [14, "c"]]
    voltages = table.pivot(index="bus", columns="phase", values="vm_pu")
    np.testing.assert_allclose(voltages, judge.loc[voltages.index, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]], atol=1e-5)
    assert results.buses.query("bus == 14").vm_pu.item() == pytest.approx(voltages.loc[14].mean())
    read_kw = results.table("readings").query("quantity == 'p_kw'").value
    # Line 4 ends at bus 23. We divide a load between two phases by their nominal voltages.
    arriving_kw = -1e3 * net.res_line_3ph.loc[4, ["p_a_to_mw", "p_b_to_mw", "p_c_to_mw"]].to_numpy(float)
    np.testing.assert_allclose(read_kw, [8, 3, 2, *arriving_kw], atol=0.2)
    assert not results.buses.measured.any() and results.summary["limited_voltages"] == 21


def in_plant(name, *quantities, **keys):
    return [{"quantity": quantity, "device": name, **keys} for quantity in quantities]


def test_devices_of_the_plant_are_told_and_measured_and_left_idle_at_the_end(rig, tmp_path, monkeypatch):
    def script():
        store, roof = (rig.bridge(name).link for name in ("store", "roof"))
        until(lambda: store.meter.latest == pytest.approx(4) and roof.meter.latest == pytest.approx(2j))
        until(lambda: store.soc > 0.201)
        store.meter.begin()
        roof.meter.begin()
        yield

    made = []
    tick = EmulatedPlant.tick
    monkeypatch.setattr(EmulatedPlant, "tick", lambda self, passed_s: (made.append(self), tick(self, passed_s)))
    watts = {"type": "int16", "scale": -0.001}
    plant = modbus(
        *in_plant("store", "p_kw", "soc"),
        *in_plant("roof", "p_kw", "q_kvar", **watts),
        set_points=[*in_plant("store", "p_kw", **watts), *in_plant("roof", "p_kw", "q_kvar"), ENABLE],
    )
    study = scenario(tmp_path, plant=plant, realtime={"speed": 3600})
    study["battery"] = [{"name": "store", "bus": 14, "capacity_kwh": 100, "max_kw": 5}]
    study["pv"] = [{"name": "roof", "bus": 23, "peak_kw": 8, "max_kva": 8}]
    rig.set_points = {"store": 4, "roof": -8 + 2j}
    with emulators(study | {"battery": [study["battery"][0] | {"soc": 0.2}]}):
        results = rig.run(study, script(), 1)
        assert made[0]._set_points.tolist() == [0, -8, 0, 0] and not made[0].steered
    rows = results.devices.set_index("device")
    assert (rows.p_kw.store, rows.q_kvar.roof) == pytest.approx((4, 2)) and 0.2 < rows.soc.store < 0.45


def test_a_device_that_goes_the_wrong_way_is_flagged_and_left_idle(rig, tmp_path):
    def script():
        assert asked(peer) == [4]
        until(lambda: heard(rig, peer, peer.datagram([-4])) or rig.bridge("store").link.given_up)
        assert asked(peer) == [0]
        yield

    rig.set_points = {"store": 4}
    with VillasPeer() as peer, peer.greeting(rig, [0]):
        plant = peer.table | {"measurement": in_plant("store", "p_kw"), "set_point": in_plant("store", "p_kw")}
        study = scenario(tmp_path, plant=plant, battery=[{"name": "store", "bus": 14, "max_kw": 5}])
        results = rig.run(study, script(), 2, follow_within="0.01s")
    assert "Check the sign" in results.summary["notices"]["not-following"]["message"] and rig.seen[1] == []


def test_a_hung_run_sends_idle_set_points_and_falls_silent_and_a_dry_run_sends_nothing(rig, tmp_path):
    def hang():
        first, second = peer.receive().data, peer.receive().data
        assert first[:5] == [11, 0, 0, 0, 1] and second[5] == first[5] + 1
        link = link_of(rig)
        link.order._given = link.order.standing, 0.0
        until(lambda: not link._releases_due)
        assert [sample.data[:5] for sample in peer.drain()][-3:] == [[0] * 5] * 3
        yield

    for script, dry_run in ((hang(), False), (iter(()), True)):
        vars(rig).pop("bench", None)
        with VillasPeer() as peer, peer.greeting(rig, [1, 1]):
            plant = peer.table | {"measurement": [VOLTAGES], "set_point": [CARS, ENABLE, {"quantity": "counter"}]}
            study = scenario(tmp_path, sessions=crowd(1), plant=plant, control=UNCONTROLLED)
            summary = rig.run(study, script, 1, dry_run=dry_run).summary
            assert peer.drain() == [] and any("sent no set-points" in text for text in caveats(summary)) == dry_run


def test_power_that_the_signals_cannot_carry_is_flagged(rig, tmp_path):
    def script():
        link = link_of(rig)
        link.order.give(link.order.standing + 1j)
        assert asked(peer)[0] == 32_767
        yield

    with VillasPeer() as peer, peer.greeting(rig, [1, 1]):
        plant = peer.table | {"measurement": [VOLTAGES], "set_point": [CARS | {"type": "int16", "scale": 1e-4}]}
        results = rig.run(scenario(tmp_path, sessions=crowd(1), plant=plant, control=UNCONTROLLED), script(), 1)
    message = results.summary["notices"]["unsent-set-points"]["message"]
    assert "p_kw at bus 14 is 11, and was cut to fit its int16" in message and "no set-point of q_kvar" in message


def test_a_modbus_plant_that_refuses_set_points_or_goes_away_is_flagged_and_read_again(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(LinkSettings, "answer_s", 1.0)

    def script():
        link = link_of(rig)
        until(lambda: "refuses" in link._faults.get("write", "") and link.means._counts.all())
        yield
        device.mode = "down"
        until(lambda: link._faults.get("read"))
        device.refused.clear()
        device.mode = "well"
        until(lambda: device.raw("WSet") == -11_000)
        link.means.begin(0.0)
        until(lambda: link.means._counts.all())
        yield

    # Any Modbus server will do as a plant. In this one, pysunspec2 says where the registers are.
    with Inverter({701: {"LNV": 2250}, 704: {}}) as device:
        device.refused.add("WSet")
        voltage = {"quantity": "vm_ln_v", "bus": 14, "address": device.BASE + 18, "type": "uint16", "scale": 0.1}
        watts = {"quantity": "p_kw", "bus": 14, "type": "int32", "scale": -0.001}
        watts["address"] = device.BASE + device.places["WSet"].start // 2
        plant = {"protocol": "modbus", "connect": device.port, "measurement": voltage, "set_point": watts}
        results = rig.run(
            scenario(tmp_path, sessions=crowd(1), plant=plant, control=UNCONTROLLED), script(), 2, **AT_ONCE
        )
        assert device.raw("WSet") == 0
    assert "refuses to be written" in results.summary["notices"]["unsent-set-points"]["message"]
    assert "did not all reach the plant" in caveats(results.summary)[1]
    assert results.table("readings").value.tolist() == pytest.approx([225 * 3**0.5 / 400] * 2)
    assert results.summary["lost_samples"] > 0


@pytest.mark.parametrize("protocol", ["modbus", "villas"])
def test_the_emulator_has_each_fault_as_an_option(rig, tmp_path, monkeypatch, protocol):
    def script():
        link = link_of(rig)
        until(lambda: all(link.take_report()[0][f"{fate}_samples"] for fate in ("lost", "late", "reordered")))
        progress.append(0.5)
        until(lambda: link.means.age_s > 1.0)
        yield
        progress.append(0.7)
        until(lambda: link.means.age_s < 0.5)
        link.means._read_at += 60
        monkeypatch.setattr(link.means, "add", lambda *_: None)
        yield

    progress = [0.0]
    monkeypatch.setattr(EmulatedPlant, "progress", property(lambda _: progress[-1], lambda *_: None), raising=False)
    plant = modbus(VOLTAGES, {"quantity": "counter", "type": "uint16"}, set_points=[ENABLE])
    if protocol == "villas":
        plant |= {"protocol": protocol, "connect": free_udp_port(), "listen": free_udp_port(), "measurement": VOLTAGES}
    study = scenario(tmp_path, plant=plant, realtime={"speed": 9000}, hardware={"late_after": "0.2s"})
    silence = "frozen" if protocol == "modbus" else "outage"
    with emulators(study, f"plant=lost-samples,late-samples,reordered-samples,{silence}"):
        results = rig.run(study, script(), 2, late_after="0.2s", stale_after="1s")
    assert results.grid.stale.tolist() == [True, False]


@pytest.mark.parametrize(
    ("model", "points", "phases", "expected"),
    [
        (701, {"LNV": 2200}, None, [220]),
        (701, {"LLV": 3900}, None, [390 / 3**0.5]),
        (103, {"PhVphA": 2200, "PhVphB": 2300, "PhVphC": 2340}, None, [228]),
        (701, {"VL1": 2200, "VL2": 2300, "VL3": 2340}, "abc", [220, 230, 234]),
        (111, {"PhVphA": 221.0, "PhVphB": 0.0}, "b", [221]),
    ],
)
def test_a_linked_devices_voltage_is_a_measurement(rig, tmp_path, model, points, phases, expected):
    def script():
        until(lambda: rig.bench.outside._means[0]._counts.all())
        yield

    points = points | {"W": 0} | ({} if model == 111 else {"W_SF": 0, "V_SF": -1})
    with Inverter({model: points}) as device:
        study = scenario(tmp_path, village(), grid={"unbalanced": phases is not None})
        study["battery"] = [{"name": "store", "bus": 14} | ({"phases": phases} if phases else {})]
        study["sunspec"] = [{"device": "store", "connect": device.port, "voltage": True}]
        results = rig.run(study, script(), 2, dry_run=True, **AT_ONCE)
    rows = results.table("readings").query("time == time.min()")
    assert (rows.value * 400 / 3**0.5).tolist() == pytest.approx(expected) and set(rows.device) == {"store"}
    assert rows.phases.dropna().tolist() == list(phases or "")
    assert phases or results.table("estimates").read_vm_pu.dropna().tolist() == rows.value.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("forward", [False, True])
def test_an_emulated_inverter_stands_in_the_emulated_grid_by_wire_or_by_set_point(rig, tmp_path, forward):
    expected = solved(feeder(), {14: 5}).res_bus.vm_pu

    def script():
        for means, bus in zip(rig.bench.outside._means, (13, 14), strict=True):
            until(lambda m=means, b=bus: m.take()[0] == pytest.approx(expected[b], abs=1e-4) or m.begin(0.0))
        yield

    plant = modbus({"quantity": "vm_pu", "bus": 13}, set_points=[{"quantity": "p_kw", "bus": 14}])
    study = scenario(tmp_path, plant=plant | {"forward": forward}, realtime={"speed": 1})
    study["battery"] = [{"name": "store", "bus": 14, "max_kw": 5, "capacity_kwh": 50}]
    study["sunspec"] = [{"device": "store", "connect": free_port(), "voltage": True, "reversion": False}]
    rig.set_points = {"store": 5}
    with emulators(study, "store=model-103" if forward else "store=percent-only"):
        results = rig.run(study, script(), 1)
    assert results.table("readings").value.tolist() == pytest.approx(expected[[13, 14]].tolist(), abs=1e-4)
    assert any("wired into the plant" in note for note in results.summary["notes"]) != forward


def test_a_plant_that_is_absent_or_misread_stops_the_run_before_anything_is_written(tmp_path):
    def attempt(plant):
        study = scenario(tmp_path, plant=plant, realtime={"speed": 9000}, hardware={"wait": "0.5s"})
        with pytest.raises(RunError, match="gave no usable sample") as refused:
            run(study, tmp_path / "out")
        assert not (tmp_path / "out").exists()
        return str(refused.value)

    assert "nothing arrives" in attempt({"protocol": "villas", "listen": free_udp_port(), "measurement": VOLTAGES})
    assert "takes no connection" in attempt(modbus(VOLTAGES))
    with Inverter({111: {"PhVphA": 0.98}}) as device:
        swapped = {"quantity": "vm_pu", "bus": 14, "address": device.BASE + 18, "word_order": "little"}
        wrong = struct.unpack(">f", struct.pack(">f", 0.98)[2:] + struct.pack(">f", 0.98)[:2])[0]
        assert f"vm_pu at bus 14 reads {wrong:g}" in attempt(modbus(swapped) | {"connect": device.port})


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"plant.set_point": []}, r'Add a \[\[plant.set_point\]\] with quantity = "p_kw", bus = \[12, 13, 14, 23\]'),
        ({"pv": [{"bus": 14}]}, r'quantity = "q_kvar", bus = \[14\]'),
        ({"plant.set_point.address": 3}, "address 3 is also that of vm_pu at bus 23"),
        ({"plant.set_point.address": 65_534}, "past the last address"),
        ({"plant.measurement.bus": [14, 14]}, "vm_pu at bus 14 is in plant.measurement"),
        ({"plant.measurement.bus": 99}, "has no bus 99"),
        ({"plant.measurement.bus": 1.5}, "a label or a name"),
        ({"plant.measurement.phases": "a"}, "the grid is balanced"),
        ({"plant.measurement.scale": 0}, "scale must not be 0"),
        ({"plant.measurement.quantity": "soc"}, "soc takes no bus"),
        ({"plant.measurement": [{"quantity": "p_kw", "bus": 5}]}, "import_kw"),
        ({"plant.measurement": [{"quantity": "loading_percent", "branch": 3}]}, "names no branch"),
        ({"plant.measurement": in_plant("battery1", "soc"), "battery": [{"bus": 14}]}, "lacks p_kw"),
        ({"plant.measurement": in_plant("nobody", "p_kw")}, r"measurement\[1\].device: no \[\[battery"),
        ({"plant.format": "protobuf"}, 'format is for protocol = "villas"'),
        ({"plant.protocol": "villas"}, "listen is missing"),
        ({"grid.unbalanced": True}, "the limits are on a, b, c"),
        ({"grid.unbalanced": True, "plant.measurement.phases": "a", "plant.measurement.quantity": "p_kw"}, "each of"),
        ({"grid.unbalanced": True, "plant.measurement.phases": "a", "plant.measurement.quantity": "vm_ll_v"}, "vm_ln"),
        ({"metering.share": 0.5}, "an outside plant has its own"),
        ({"grid.controls": "planned"}, "no set-point moves the taps"),
        ({"simulators.grid.cmd": True}, "stays in the run's own process"),
        ({"hardware.settle": "10min"}, "at most half"),
        ({"realtime": {}}, "realtime.speed: it is missing"),
    ],
)
def test_a_map_that_cannot_work_is_refused(tmp_path, changes, complaint):
    study = scenario(tmp_path, village(), crowd(), plant=modbus(VOLTAGES, set_points=[CARS]), realtime={"speed": 1})
    with pytest.raises(InputError, match=complaint):
        prepare(read_scenario(study, changes))
