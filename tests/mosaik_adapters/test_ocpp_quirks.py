"""Chargers that bend OCPP: the emulator's quirks against the central system, and a connector message by message."""

import asyncio
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest
from rig import eventually, free_port, terms

pytest.importorskip("ocpp", reason="needs the extra `hardware`")

from mosaik_adapters.hardware import quirks
from mosaik_adapters.hardware.ocpp import emulator, station
from mosaik_adapters.hardware.ocpp.central import CentralSystem
from mosaik_adapters.hardware.ocpp.clock import ChargerClock
from mosaik_adapters.hardware.ocpp.connector import Connector, Transaction
from mosaik_adapters.hardware.ocpp.register import Register
from mosaik_adapters.hardware.settings import ChargerTable, OcppTable

CHARGER = {"id": "CP1", "bus": 1}


@asynccontextmanager
async def site(monkeypatch, *chosen):
    monkeypatch.setenv("SECRET", "00ff3a80c1d2e3f4a5b6c7d8e9fa0b1c")
    monkeypatch.setattr("mosaik_adapters.hardware.ocpp.clock.STEADY_S", 0.2)
    table = OcppTable.parse({"listen": free_port(), "password_env": "SECRET", "charger": [CHARGER]}, "ocpp")
    central = CentralSystem(table, terms(wait="0s"))
    await central.open()
    charger = emulator.EmulatedCharger(table.charger[0], table, table.listen, chosen)
    living = asyncio.create_task(charger.live())
    try:
        yield central, charger
    finally:
        await central.close()
        living.cancel()
        await asyncio.gather(living, return_exceptions=True)


@pytest.mark.parametrize("quirk", quirks.OCPP)
def test_a_charger_with_a_quirk_has_one_vehicle_that_is_steered_and_read(monkeypatch, quirk):
    async def live():
        async with site(monkeypatch, quirk) as (central, charger):
            connector = central.connectors["CP1"][0]
            connector.order.give(10.0)
            await eventually(lambda: charger.power_kw(1) == pytest.approx(6.9))
            await eventually(lambda: connector.meter.latest == pytest.approx(6.9, rel=0.15))
            assert [(each.id, each.ended) for each in connector.transactions] == [(charger.transactions[1], False)]
            assert not central.faults

    asyncio.run(live())


def test_a_charger_is_kept_while_it_talks_without_pongs_and_dropped_once_it_is_silent(monkeypatch):
    async def live():
        async with site(monkeypatch, "no-pongs") as (central, _):
            link = await eventually(lambda: central.stations.get("CP1"))
            pong = await link.connection.ping()
            for _ in range(2):
                await link.call(station.call.TriggerMessage("Heartbeat"))
            assert not pong.done() and link.connection.keepalive_task is None
            link.connection.transport.pause_reading()
            link._response_timeout = 0.01
            monkeypatch.setattr(station, "HEARTBEAT_S", 0)
            await eventually(lambda: central.stations.get("CP1") is not link)
            link.connection.transport.abort()

    monkeypatch.setattr("rig.QuickTerms.answer_s", 2)
    asyncio.run(live())


@pytest.mark.parametrize(
    ("allowed", "unit"), [("W", "W"), ("Power", "W"), ("power", "W"), ("A,W", "A"), ("Current, Power", "A"), ("", "A")]
)
def test_the_unit_is_one_that_the_charger_allows(allowed, unit):
    assert station.rate_unit(allowed) == unit


def connector(**hardware):
    settings = terms(**hardware)
    return Connector(ChargerTable.parse(CHARGER, "charger"), 1, settings, ChargerClock(settings))


def entry(value, ago_s=0, stamp=None, **sample):
    samples = [{"measurand": "Power.Active.Import", "value": value, **sample}]
    return {"timestamp": stamp or station.stamp(-ago_s), "sampled_value": samples}


def test_available_ends_a_vehicle_only_if_nothing_contradicts_it():
    async def live():
        plug = connector()
        plug.start(Transaction(5), time.time())
        vars(plug._settings)["stale_after"] = 0.0
        plug.hear_status("Available", time.time() - 30)
        assert plug._leaving is None
        plug.hear_status("Available", None)
        plug.hear_status("SuspendedEVSE", None)
        await asyncio.sleep(0.01)
        assert plug.open.id == 5
        plug.hear_status("Available", None)
        await eventually(lambda: plug.open is None)
        vars(plug._settings)["stale_after"] = 3600
        plug.read([entry("7000")], 5)
        assert plug.open.id == 5 and plug.meter.latest == 7
        plug.finish(5)
        plug.read([entry("7000")], 5)
        assert plug.open is None

    asyncio.run(live())


def test_queued_messages_are_no_readings_and_a_queued_start_waits_for_a_live_sign():
    plug = connector()
    plug.read([entry("11000", 9000)], 4)
    plug.start(Transaction(5), time.time() - 8000)
    plug.read([entry("11000", 7000)], 5)
    assert not plug.transactions and plug.meter.latest == 0
    plug.read([entry("5000")], 5)
    plug.read([entry("11000", 6000)], 5)
    assert [each.id for each in plug.transactions] == [5] and plug.meter.latest == 5


def test_all_entries_count_in_the_order_of_their_times():
    plug = connector()
    now = station.stamp()
    phases = [entry("2", stamp=now, phase=phase, unit="kW") for phase in ("L1", "L2", "L3")]
    plug.read([*phases, entry("1000", 5), entry("50", stamp=now, measurand="Frequency", unit="Hz")], 5)
    assert plug.meter.latest == 6
    for rubbish in ([entry("7", unit="hp")], [entry(None)], "text", [3], [{"sampled_value": 1}]):
        with pytest.raises(ValueError, match=r"reads nan|not a list"):
            plug.read(rubbish, 5)
    assert plug.meter.latest == 6


def test_a_wrong_clock_is_told_from_a_queue():
    def verdicts(lags_s):
        clock = ChargerClock(terms(stale_after="10s"))
        return [clock.is_live(1e9 + 3 * at - lag_s, 1e9 + 3 * at) for at, lag_s in enumerate(lags_s)]

    assert verdicts([600, 540, 480, 420, 1]) == [False, False, False, False, True]
    assert verdicts([600, 601, 600, 900, 600]) == [False, False, True, False, True]
    assert verdicts([-600, -600, -500]) == verdicts([1e9, 1e9, 1e9 + 100]) == [True, True, False]


@pytest.mark.parametrize("every_s", [0.5, 5, 60])
@pytest.mark.parametrize("step_wh", [1, 10, 100])
def test_a_coarse_register_gives_the_power_that_is_drawn(step_wh, every_s):
    """The vehicle takes its limit, then less than a higher one, is paused, resumes, and gets full."""
    spells = [(4.14, 4.14), (11, 7.0), (0, 0), (6.9, 6.9), (6.9, 0)]
    register = Register()
    at_s = 0.3
    energy_wh = 54_321.0
    for offered_kw, drawn_kw in spells:
        read_kw = []
        for _ in range(int(1800 / every_s)):
            read_kw.append(register.power_kw(energy_wh // step_wh * step_wh, int(at_s), offered_kw))
            at_s += every_s
            energy_wh += drawn_kw * every_s / 3.6
        assert read_kw[-len(read_kw) // 4 :] == pytest.approx([drawn_kw] * -(-len(read_kw) // 4), rel=0.12)
        assert np.mean(read_kw) == pytest.approx(drawn_kw, abs=1.0)
        assert offered_kw != 4.14 or min(read_kw) > 3.6
