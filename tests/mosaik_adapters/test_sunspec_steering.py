"""What a link writes to a device, and in what order. pysunspec2 lays out and reads the device's registers."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from rig import Inverter, QuickTerms, eventually, terms

pytest.importorskip("pymodbus", reason="needs the extra `hardware`")

from mosaik_adapters.hardware.following import Following
from mosaik_adapters.hardware.settings import SunspecTable
from mosaik_adapters.hardware.sunspec import steering
from mosaik_adapters.hardware.sunspec.link import DeviceLink
from scenarios import RunError

MEASURED = {"W_SF": 0, "W": 0}
WATTS = {"WSet_SF": 0, "WSetEna": 0}
STORAGE = {"WChaMax_SF": 1, "WChaMax": 800, "InOutWRte_SF": -2, "StorCtl_Mod": 0, "ChaState_SF": -1, "ChaState": 415}


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    """The device's timers go by reads, so there is nothing to wait for."""
    for name, value in {"COUNT_DOWN_S": 0, "TRIAL_PAUSES_S": (0,), "READ_BACK_PAUSES_S": (0,)}.items():
        monkeypatch.setattr(steering, name, value)


@asynccontextmanager
async def opened(device, kind="battery", reversion=True, **hardware):
    table = SunspecTable.parse({"device": "it", "connect": device.port, "reversion": reversion}, "sunspec")
    link = DeviceLink(table, kind, 5.0, terms(**hardware))
    try:
        await link.open()
        yield link
    finally:
        await link.close()


def drive(device, script=None, **options):
    async def live():
        async with opened(device, **options) as link:
            if script is not None:
                await script(link)

    with device:
        asyncio.run(live())


async def order(link, power_kva):
    """Returns once the link has acted on it and has read the device after that."""
    link.order.give(complex(power_kva))
    await readings(link, 2)


async def readings(link, count):
    for _ in range(count):
        before = link.meter._read_at
        await eventually(lambda before=before: link.meter._read_at != before)


def test_mode_value_and_timer_stand_before_the_enable_and_a_mode_changes_only_while_disabled():
    async def script(link):
        assert device.log[:3] == [("WSetEna", 0), ("WSetMod", 1), ("WSet", 0)]
        assert {value for name, value in device.log if name == "WSet"} == {0}
        device.log.clear()
        await order(link, 2)
        assert device.log == [
            ("WSet", -2000),
            ("WSetRvrt", 0),
            ("WSetEnaRvrt", 0),
            ("WSetRvrtTms", 3600),
            ("WSetEna", 1),
        ]

    device = Inverter({701: MEASURED, 704: WATTS | {"WSetEna": 1, "WSetMod": 0, "WSet": 4000}})
    drive(device, script)
    assert device.log[-2:] == [("WSet", 0), ("WSetEna", 0)]


@pytest.mark.parametrize(("rated", "percent"), [({}, -40), ({702: {"W_SF": 1, "WMaxRtg": 1000, "WMax": 800}}, -25)])
@pytest.mark.parametrize("how", ["deaf", "refused"])
def test_a_device_that_takes_only_percentages_gets_them_of_its_own_maximum(rated, percent, how):
    async def script(link):
        await order(link, 2)
        assert [device.get(f"WSet{name}") for name in ("Pct", "Mod", "Ena", "PctRvrt")] == [percent, 0, 1, 0]

    device = Inverter({701: MEASURED, **rated, 704: WATTS | {"WSetMod": 0, "WSetPct_SF": -1, "WSetPct": 800}})
    setattr(device, how, {"WSetMod"})
    drive(device, script)
    assert device.log.index(("WSetPct", 0)) < device.log.index(("WSetEna", 1))


def test_a_device_that_keeps_no_mode_of_ours_is_never_enabled():
    device = Inverter({701: MEASURED, 704: WATTS | {"WSetMod": 0}}, deaf=["WSetMod"])
    with pytest.raises(RunError, match="reads back WSetMod = 0 for 1"):
        drive(device)
    assert ("WSetEna", 1) not in device.log


@pytest.mark.parametrize("how", ["deaf", "refused"])
def test_a_refused_set_point_ends_the_old_one_and_readings_go_on(how):
    async def script(link):
        await order(link, -4)
        setattr(device, how, {"WSet"})
        device.log.clear()
        await order(link, 2)
        assert not device.get("WSetEna") and "not in force" in link.steerings[0].refusal
        assert {name for name, _ in device.log} <= {"WSet", "WSetEna"} and ("WSetEna", 1) not in device.log
        setattr(device, how, set())
        await order(link, 1)
        assert (device.get("WSet"), device.get("WSetEna"), link.steerings[0].refusal) == (-1000, 1, None)

    drive(device := Inverter({701: MEASURED, 704: WATTS}), script)


def test_a_device_that_cannot_even_be_disabled_is_left_to_its_timer(caplog):
    async def script(link):
        await order(link, -4)
        device.deaf = {"WSet", "WSetEna"}
        await order(link, 2)
        device.log.clear()
        await order(link, 1)
        assert not device.log and "WSetEna stays on" in link.steerings[0].refusal

    drive(device := Inverter({701: MEASURED, 704: WATTS}), script)
    assert "could not be released" in caplog.text


@pytest.mark.parametrize(("model", "points", "enable"), [(704, WATTS, "WSetEna"), (124, STORAGE, "StorCtl_Mod")])
def test_a_timer_must_be_seen_to_run(model, points, enable):
    device = Inverter({701: MEASURED, model: points}, timer="stored")
    with pytest.raises(RunError, match=r"not seen to run.*reversion = false"):
        drive(device)
    assert device.raw(enable) == 0
    drive(Inverter({701: MEASURED, model: points}, timer="stored"), reversion=False)
    drive(Inverter({701: MEASURED, model: points}, timer="runs out"))


@pytest.mark.parametrize("elsewhere", ["is silent", "hangs up"])
def test_the_search_for_the_map_goes_on_after_no_answer(monkeypatch, elsewhere):
    monkeypatch.setattr(QuickTerms, "answer_s", 0.3)
    drive(device := Inverter({701: MEASURED}, elsewhere=elsewhere), dry_run=True)
    assert device.requests > 3


@pytest.mark.parametrize("number", [101, 102, 103, 111, 112, 113])
def test_an_inverter_of_the_older_models_is_read_and_curtailed(number):
    async def script(link):
        await order(link, -3 + 1j)
        assert link.meter.latest == pytest.approx(-4.2 + 0.5j)
        assert [device.get(name, 123) for name in names] == [50, 1, 3600, *reactive, 1]

    measured = {"W_SF": 1, "W": 420, "VAr_SF": -1, "VAr": -5000} if number < 110 else {"W": 4200.0, "VAr": -500.0}
    settings = {"WMax_SF": 0, "WMax": 6000, "VArMax_SF": 0, "VArMaxQ1": 4000}
    device = Inverter({number: measured, 121: settings, 123: {"WMaxLimPct_SF": -2, "VArPct_SF": 0}}, timer="runs out")
    # Some have their reactive power only in percent of VArMax.
    device.refused = {"VArWMaxPct"} if number % 2 else set()
    reactive = [-25, 2] if number % 2 else [-16, 1]
    point = "VArMaxPct" if number % 2 else "VArWMaxPct"
    names = ("WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", point, "VArPct_Mod", "VArPct_Ena")
    drive(device, script, kind="pv")
    assert [device.get(name, 123) for name in ("WMaxLimPct", "WMaxLim_Ena", "VArPct_Ena")] == [100, 0, 0]
    assert "Conn" not in dict(device.log)


def test_a_battery_of_model_124_is_held_between_its_two_rates():
    async def script(link):
        for p_kw, percent in ((2, 25), (-4, -50)):
            await order(link, p_kw)
            assert [device.get(name, 124) for name in names] == [percent, -percent, 3]
        assert link.soc == pytest.approx(0.415)

    names = ("InWRte", "OutWRte", "StorCtl_Mod")
    drive(device := Inverter({103: MEASURED, 124: STORAGE}, timer="runs out"), script)
    assert [device.get(name, 124) for name in names] == [100, 100, 0]


def test_a_battery_that_goes_the_wrong_way_is_released_for_good():
    async def script(link):
        device.set(701, W=4000)
        link.order.give(2 + 0j)
        await eventually(lambda: link.steerings[0].given_up)
        await order(link, 1)
        assert (device.get("WSetEna"), device.get("WSet")) == (0, 0)
        assert all("wrong way" in link.steerings[0].take_deviation() for _ in range(2))

    drive(device := Inverter({701: MEASURED, 704: WATTS}), script, follow_within="0.01s")


def test_a_power_has_time_to_follow_and_may_stay_below_a_cap():
    battery = Following(100, is_cap=False, within_s=10)
    battery.tell(50, 0)
    assert [battery.deviates(*reading) for reading in ((0, 9), (46, 10), (44, 11), (56, 12))] == [0, 0, 1, 1]
    battery.tell(-50, 20)
    assert [battery.deviates(50, at) for at in (21, 22, 29, 30, 31)] == [0, 0, 0, 1, 1] and not battery.is_reversed
    assert battery.deviates(50, 32) and battery.is_reversed
    inverter = Following(100, is_cap=True, within_s=10)
    inverter.tell(50, 0)
    assert [inverter.deviates(measured, 20) for measured in (-9, -9, -9, 60, 60, 60)] == [0, 0, 0, 1, 1, 1]
    assert not inverter.is_reversed
