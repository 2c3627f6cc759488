"""The emulator's quirks as pysunspec2 and mbpoll see them, and our link against each of them in real time."""

import asyncio
import re
import subprocess
from contextlib import AsyncExitStack, contextmanager
from threading import Event

import pytest
import tomli_w
from feeders import scenario
from rig import PATIENCE_S, QuickTerms, eventually, free_port, in_background, program, terms, until

pytest.importorskip("pymodbus", reason="needs the extra `hardware`")

from mosaik_adapters.hardware.sunspec.link import DeviceLink
from scenarios import RunError
from scenarios.emulation import emulate
from scenarios.scenario import read_scenario
from scenarios.study import prepare


def tables(folder, batteries, inverters=()):
    (folder / "sun.csv").write_text("time,sun\n2024-01-16 00:00,0.9\n2024-01-17 00:00,0.9\n")
    return scenario(
        folder,
        battery=[{"name": name, "bus": 14, "capacity_kwh": 100, "max_kw": 5} for name in batteries],
        pv=[
            {"name": name, "bus": 11, "peak_kw": 5, "max_kva": 5, "file": str(folder / "sun.csv")} for name in inverters
        ],
        sunspec=[{"device": name, "connect": port} for name, port in free_ports([*batteries, *inverters]).items()],
        realtime={"speed": 1},
    )


def free_ports(names):
    ports = set()
    while len(ports) < len(names):
        ports.add(free_port())
    return dict(zip(names, ports, strict=True))


@contextmanager
def emulated(folder, batteries, inverters=()):
    """Each device has the quirks that its name lists, and an inverter's name starts with "pv:". Gives their tables."""
    study = prepare(read_scenario(tables(folder, batteries, inverters)))
    ready = Event()
    quirks = [f"{name}={name.removeprefix('pv:')}" for name in (*batteries, *inverters)]
    with in_background(emulate(study, lambda _: ready.set(), quirks)):
        assert ready.wait(PATIENCE_S)
        yield {table.device: table for table in study.scenario.sunspec}


def test_pysunspec2_reads_and_steers_the_older_models(tmp_path):
    modbus = pytest.importorskip("sunspec2.modbus.client", reason="needs pysunspec2")

    def write(model, **values):
        for name, value in values.items():
            model.points[name].cvalue = value
            model.points[name].write()

    def read(model, name):
        model.read()
        return model.points[name].cvalue

    with emulated(tmp_path, ["model-103"], ["pv:model-111"]) as links:
        store, roof = (
            modbus.SunSpecModbusClientDeviceTCP(1, "127.0.0.1", link.address.port, timeout=60)
            for link in links.values()
        )
        store.scan()
        roof.scan()
        assert [model.model_id for model in (*store.model_list, *roof.model_list)] == [
            1,
            103,
            121,
            124,
            1,
            111,
            121,
            123,
        ]
        write(rates := store.models[124][0], InWRte=40.0, OutWRte=-40.0, StorCtl_Mod=3)
        write(roof.models[123][0], WMaxLimPct=30.0, WMaxLim_Ena=1, VArWMaxPct=-10.0, VArPct_Mod=1, VArPct_Ena=1)
        until(lambda: read(store.models[103][0], "W") == -2000)
        until(lambda: [read(roof.models[111][0], name) for name in ("W", "VAr")] == [1500, -500])
        assert read(rates, "WChaMax") == read(roof.models[121][0], "WMax") == 5000
        assert read(rates, "ChaState") == pytest.approx(50, abs=1)
        write(rates, InOutWRte_RvrtTms=1)
        until(lambda: read(rates, "StorCtl_Mod") == 0)


def test_mbpoll_sees_each_quirk(tmp_path):
    def mbpoll(name, register, *values, wait_s=10):
        arguments = [program("mbpoll"), "-0", "-1", "-o", wait_s, "-p", links[name].address.port, "-r", register]
        done = subprocess.run(
            [*map(str, [*arguments, "127.0.0.1", *values])], capture_output=True, text=True, timeout=120
        )
        return done.stderr.strip() or [
            int(word) for word in re.findall(r"^\[\d+\]:\s+(\d+)", done.stdout, re.MULTILINE)
        ]

    charge_2_kw = (40_247, 1, 1, 0xFFFF, 0x10000 - 2000)
    with emulated(tmp_path, ["percent-only", "refuses-charging", "reversed-sign", "silent-at-40000"]) as links:
        for name in ("percent-only", "reversed-sign"):
            assert mbpoll(name, *charge_2_kw) == []
            until(lambda name=name: mbpoll(name, 40_080) == [2000])
        assert mbpoll("percent-only", 40_248) == [0]
        assert "Illegal data value" in mbpoll("refuses-charging", *charge_2_kw)
        assert "timed out" in mbpoll("silent-at-40000", 40_000, wait_s=0.2)
        assert mbpoll("silent-at-40000", 50_000) == [0x5375]


@pytest.mark.slow
def test_our_link_copes_with_each_quirk(tmp_path):
    class Hasty(QuickTerms):
        answer_s = 1

    async def follows(link, power_kva):
        await link.open()
        link.order.give(power_kva)
        await eventually(lambda: link.meter.latest == pytest.approx(power_kva, abs=0.002))

    async def meet(name, table):
        settings = terms(follow_within="0.1s" if name in ("ignores-set-points", "reversed-sign") else "1h")
        settings = Hasty(settings.settings, 3600) if name == "silent-at-40000" else settings
        link = DeviceLink(table, "pv" if name in inverters else "battery", 5.0, settings)
        async with AsyncExitStack() as ending:
            ending.push_async_callback(link.close)
            if "frozen-timer" in name:
                with pytest.raises(RunError, match="not seen to run"):
                    await link.open()
            elif name == "refuses-charging":
                await follows(link, -3 + 0j)
                link.order.give(2 + 0j)
                await eventually(lambda: link.meter.latest == 0 and link.steerings[0].refusal)
            elif name in ("ignores-set-points", "reversed-sign"):
                await link.open()
                link.order.give(2 + 0j)
                await eventually(link.steerings[0].take_deviation)
                await eventually(
                    lambda: link.meter.latest == 0 and link.steerings[0].given_up == (name == "reversed-sign")
                )
            else:
                await follows(link, -3 + 1j if name in inverters else 2 + 0j)

    async def meet_all():
        await asyncio.gather(*(meet(name, table) for name, table in links.items()))

    batteries = ["percent-only", "refuses-charging", "frozen-timer", "silent-at-40000", "ignores-set-points"]
    batteries += ["reversed-sign", "model-101", "model-113,frozen-timer"]
    inverters = ["pv:percent-only", "pv:model-112"]
    with emulated(tmp_path, batteries, inverters) as links:
        asyncio.run(meet_all())


def test_bad_quirks_are_refused_with_the_choices(gridloop, tmp_path):
    (file := tmp_path / "lab.toml").write_text(tomli_w.dumps(tables(tmp_path, ["store"])))
    texts = ("percent-only", "store=no-pongs", "store=model-101,model-113")
    code, _, errors = gridloop("emulate", file, *(word for text in texts for word in ("--quirk", text)))
    assert code == 2
    for part in ("DEVICE=QUIRK, for store", "no quirk 'no-pongs'", "frozen-timer", "model-101 and model-113 at once"):
        assert part in " ".join(errors.split())
