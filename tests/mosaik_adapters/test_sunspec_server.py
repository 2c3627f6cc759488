"""Our SunSpec map against pysunspec2's model definitions, and our server against its client and mbpoll."""

import math
import re
import socket
import subprocess

import numpy as np
import pytest
from feeders import crowd, power, scenario
from rig import Rig, free_port, program, until

from mosaik_adapters.hardware.sunspec import models
from scenarios import InputError

pytest.importorskip("pymodbus", reason="needs the extra `hardware`")

UNITS = {"W": "W", "VA": "VA", "Var": "Var", "LLV": "V", "LNV": "V", "TotWhInj": "Wh", "TotWhAbs": "Wh", "WSet": "W"}
UNITS |= {"VarSet": "Var", "WMaxLimPct": "Pct", "WSetPct": "Pct", "SoC": "Pct", "WHRtg": "WH", "WSetRvrtTms": "Secs"}


@pytest.fixture
def layout():
    return pytest.importorskip("sunspec2.device", reason="needs pysunspec2").Model


@pytest.fixture
def served(tmp_path):
    port = free_port()
    (tmp_path / "sun.csv").write_text("time,sun\n2024-01-16 00:00,0.9\n2024-01-17 00:00,0.9\n")
    return port, scenario(
        tmp_path,
        battery=[{"name": "store", "bus": 14, "capacity_kwh": 100, "max_kw": 5, "efficiency": 1}],
        pv=[{"name": "roof", "bus": 11, "peak_kw": 50, "max_kva": 50, "file": str(tmp_path / "sun.csv")}],
        sunspec=[{"device": "store", "listen": port}, {"device": "roof", "listen": port, "unit": 2}],
    )


def bare(name):
    return name and name.rpartition(".")[2]


def test_every_point_is_where_and_what_the_specification_says(layout):
    for name, point in models.POINTS.items():
        theirs = layout(point.model).points[bare(name)]
        assert (point.offset, point.size, point.type) == (theirs.offset, theirs.len, theirs.pdef["type"]), name
        assert bare(point.scale) == theirs.pdef.get("sf") and theirs.pdef.get("units") == UNITS.get(
            name, theirs.pdef.get("units")
        )
        assert point.writable == (theirs.pdef.get("access") == "RW") or name == "DA"
    assert {name: (layout(1).points[name].offset, layout(1).points[name].len) for name in models.TEXTS} == models.TEXTS
    for control, symbol in (("WSet", "WATTS"), ("VarSet", "VARS")):
        symbols = {entry["name"]: entry["value"] for entry in layout(704).points[f"{control}Mod"].pdef["symbols"]}
        assert symbols[symbol] == models.ABSOLUTE_MODES[control]
    assert "positive for DER generation" in layout(701).points["W"].pdef["desc"]


@pytest.mark.parametrize("number", sorted({point.model for point in models.POINTS.values()}))
def test_a_blank_model_has_the_right_length_and_implements_nothing(layout, number):
    data = np.array(models.blank(number), ">u2").tobytes()
    assert len(data) == len(layout(number).get_mb())
    points = layout(number, data=data).points
    assert {name for name, point in points.items() if point.is_impl()} <= {"ID", "L", "Pad"}


def test_values_under_any_scale_factor_mean_the_same_to_pysunspec2(layout):
    rng = np.random.default_rng(0)
    for name, point in models.POINTS.items():
        for exponent in rng.integers(-4, 5, 3).tolist() if point.scale else ():
            registers = models.blank(point.model)
            registers[models.POINTS[point.scale].span] = models.encode(point.scale, exponent, registers)
            value = int(rng.integers(-30_000 * point.type.startswith("int"), 30_000)) * 10.0**exponent
            registers[point.span] = models.encode(name, value, registers)
            theirs = layout(point.model, data=np.array(registers, ">u2").tobytes()).points[bare(name)].cvalue
            assert theirs == pytest.approx(value) == models.decode(name, registers)
            registers[point.span] = models.encode(name, 1e30, registers)
            assert not math.isnan(models.decode(name, registers))


def test_pysunspec2_reads_and_steers_served_devices(served, monkeypatch):
    modbus = pytest.importorskip("sunspec2.modbus.client", reason="needs pysunspec2")
    port, study, read = *served, {}

    def write(device, **values):
        controls = device.models[704][0]
        for name, value in values.items():
            controls.points[name].cvalue = value
            controls.points[name].write()

    def reading(device, number):
        device.models[number][0].read()
        return {name: point.cvalue for name, point in device.models[number][0].points.items()}

    def script():
        store, roof = (modbus.SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", port, timeout=60) for unit in (1, 2))
        for device in (store, roof):
            device.scan()
        assert [model.model_id for model in store.model_list] == [1, 701, 704, 713]
        assert (reading(roof, 1)["Mn"], reading(roof, 1)["SN"]) == ("Gridloop", "roof")
        write(store, WSet=-4000, WSetEna=1)
        write(roof, WMaxLimPct=60.0, WMaxLimPctEna=1, VarSet=-7000, VarSetEna=1)
        yield
        read.update(store=reading(store, 701), charge=reading(store, 713), roof=reading(roof, 701))
        write(store, WSet=900_000)
        write(roof, WMaxLimPctEna=0, VarSetMod=3, VarSetPct=20.0)
        yield
        write(store, WSetRvrt=1000, WSetEnaRvrt=1, WSetRvrtTms=1)
        write(roof, VarSetRvrtTms=1)
        until(lambda: reading(store, 704)["WSet"] == 1000 and not reading(roof, 704)["VarSetEna"])
        for refused in ({"WSetMod": 7}, {"WMaxLimPct": 150.0}, {"WSet_SF": 3}, {"PFWInjEna": 1}):
            with pytest.raises(Exception, match="Modbus exception"):
                write(store, **refused)

    rig = Rig(monkeypatch)
    results = rig.run(study, script(), 3)
    assert np.allclose(power(results)[["store", "roof"]], [[4, -30], [-5, -45], [-1, -45]])
    assert np.allclose(power(results, "q_kvar")["roof"], [7, -10, 0]) and rig.seen == [[]] * 3
    assert [read["store"]["W"], read["roof"]["W"], read["roof"]["Var"]] == [-4000, 30_000, -7000]
    assert [read["charge"][name] for name in ("SoC", "WHRtg", "WHAvail")] == [51, 100_000, 51_000]
    assert read["store"]["TotWhAbs"] == 1000 and read["roof"]["PF"] == pytest.approx(30 / math.hypot(30, 7), abs=1e-3)
    volts = 400 * results.buses.query("bus == 14").vm_pu.iloc[0]
    assert [read["store"]["LLV"], read["store"]["LNV"]] == pytest.approx([volts, volts / math.sqrt(3)], abs=0.006)


def test_mbpoll_reads_and_writes_the_registers_that_the_docs_name(served, monkeypatch):
    command = [program("mbpoll"), "-0", "-1", "-o", "10"]
    port, study = served

    def mbpoll(register, *values, count=()):
        arguments = [*command, "-p", port, "-r", register, *count, "127.0.0.1", *values]
        done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=120)
        return done.returncode, [int(word) for word in re.findall(r"^\[\d+\]:\s+(\d+)", done.stdout, re.MULTILINE)]

    def script():
        with socket.create_connection(("127.0.0.1", port)) as stray:
            stray.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert mbpoll(40_000, count=("-c", 4)) == (0, [0x5375, 0x6E53, 1, 66])
        assert mbpoll(40_247, 1, 1, 0, 3000)[0] == 0
        assert mbpoll(40_080, 5)[0] != 0 and mbpoll(41_000)[0] != 0
        yield
        assert mbpoll(40_080) == (0, [3000]) and mbpoll(40_186) == (0, [0])

    assert power(Rig(monkeypatch).run(study, script(), 2))["store"].tolist() == [-3, -3]


def test_our_controller_plans_around_a_device_that_another_steers(tmp_path, monkeypatch):
    def script():
        assert rig.bridge("store").image.write(247, [1, 1, 0xFFFF, 0x10000 - 8000]) is None
        yield

    battery = {"name": "store", "bus": 14, "capacity_kwh": 100, "max_kw": 8}
    rig = Rig(monkeypatch)
    link = {"device": "store", "listen": free_port()}
    results = rig.run(scenario(tmp_path, sessions=crowd(kwh=40), battery=[battery], sunspec=[link]), script(), 4)
    assert (power(results)["store"] == 8).all() and results.grid.violated.tolist() == [True, False, False, False]


def test_a_port_that_is_taken_is_refused(served, monkeypatch):
    with socket.create_server(("127.0.0.1", served[0])), pytest.raises(InputError, match="cannot be listened on"):
        Rig(monkeypatch).run(served[1], iter(()), 1)
