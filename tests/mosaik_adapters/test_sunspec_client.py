"""Real batteries and inverters in the loop, played by a device whose registers pysunspec2 lays out and reads."""

import numpy as np
import pytest
from feeders import feeder, power, replay, scenario
from rig import Inverter, Rig, free_port, until

from mosaik_adapters.hardware import bench, bridge
from scenarios import InputError, RunError, run

pytest.importorskip("pymodbus", reason="needs the extra `hardware`")

BATTERY = {"name": "store", "bus": 14, "capacity_kwh": 20, "max_kw": 5, "min_soc": 0.1}
PV = {"name": "roof", "bus": 23, "peak_kw": 10, "max_kva": 10}
MEASURED = {"W_SF": 1, "W": 0, "Var_SF": -1, "Var": 0}
CONTROLS = {"WSet_SF": 2, "VarSet_SF": 1, "WSetEna": 0, "VarSetEna": 0}


@pytest.fixture
def rig(monkeypatch):
    return Rig(monkeypatch)


def battery(controls=CONTROLS, **options):
    return Inverter({1: {}, 702: {}, 701: MEASURED, 713: {"Pct_SF": -1, "SoC": 625}, 704: controls}, **options)


def linked(folder, device, table=BATTERY, **link):
    link = {"device": table["name"], "connect": device.port, **link}
    return scenario(folder, sunspec=[link], **{"battery" if table is BATTERY else "pv": [table]})


def test_a_battery_gets_clamped_set_points_and_its_measured_power_enters_the_flow(tmp_path, rig):
    def script():
        until(lambda: device.get("WSetEna"))
        assert [device.get(f"WSet{name}") for name in ("", "Mod", "Rvrt", "EnaRvrt", "RvrtTms")] == [
            -3200,
            1,
            0,
            0,
            3600,
        ]
        device.set(701, W=-290, Var=4000)
        until(lambda: rig.bridge("store").link.meter.latest == pytest.approx(2.9 - 0.4j))
        rig.set_points["store"] = -500
        yield
        until(lambda: device.get("WSet") == 5000)
        yield
        device.set(713, SoC=80)
        until(lambda: rig.bridge("store").link.soc == pytest.approx(0.08))
        yield
        until(lambda: device.get("WSet") == 0)

    rig.set_points["store"] = 3.26
    with battery() as device:
        results = rig.run(linked(tmp_path, device), script(), 4)
        assert (device.get("WSetEna"), device.get("WSet")) == (0, 0)
    rows = results.devices
    assert np.allclose(rows[["p_kw", "q_kvar"]][1:], [2.9, -0.4]) and not rows.stale.any()
    assert np.allclose(rows.soc, [0.625, 0.625, 0.08, 0.08]) and np.allclose(rows.set_kw, [3.26, -5, -5, 0])
    voltages = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert np.allclose(voltages.iloc[[1]], replay(feeder(), results, [1])[0], atol=1e-7)


@pytest.mark.parametrize(
    ("controls", "control", "value", "reverts_to"),
    [(CONTROLS, "WSet", 8000, 10_000), ({"WMaxLimPct_SF": -1, "VarSet_SF": 1}, "WMaxLimPct", 80, 100)],
)
def test_an_inverter_is_kept_within_its_circle_by_whichever_control_it_has(
    tmp_path, rig, controls, control, value, reverts_to
):
    def script():
        until(lambda: device.get("VarSetEna"))
        assert [device.get(f"{control}{name}") for name in ("", "Ena", "Rvrt")] == pytest.approx([value, 1, reverts_to])
        assert [device.get(f"VarSet{name}") for name in ("", "Mod", "RvrtTms")] == [-6000, 4, 3600]
        yield

    rig.set_points["roof"] = -10 + 6j
    with Inverter({1: {}, 701: MEASURED, 704: controls}) as device:
        rig.run(linked(tmp_path, device, PV), script(), 1)
        assert device.get(f"{control}Ena") == device.get("VarSetEna") == 0


def test_a_dry_run_only_reads(tmp_path, rig):
    rig.set_points["store"] = 3
    with battery() as device:
        device.set(701, W=150)
        results = rig.run(linked(tmp_path, device), iter(()), 2, dry_run=True)
        assert device.writes == 0
    assert np.allclose(power(results), -1.5) and results.summary["dry_run"]


@pytest.mark.parametrize("fault", ["down", "slow", "rubbish", "absurd", "blank"])
def test_a_device_that_fails_is_flagged_left_out_of_the_plan_and_taken_back(tmp_path, rig, monkeypatch, fault):
    def script():
        link = rig.bridge("store").link
        settings = rig.bridge("store").settings
        until(lambda: device.get("WSetEna"))
        yield
        monkeypatch.setattr(bridge.LinkSettings, "answer_s", 0.3)
        link._client._modbus.ctx.comm_params.timeout_connect = link._client._answer_s = 0.3
        if fault in ("absurd", "blank"):
            device.set(701, W=30_000 if fault == "absurd" else -32_768)
        else:
            device.mode = fault
        # The limit is short only while nothing is meant to arrive.
        vars(settings)["stale_after"] = 0.2
        until(lambda: link.fault and link.meter.age_s > 0.2)
        yield
        monkeypatch.setattr(bridge.LinkSettings, "answer_s", 60)
        link._client._answer_s = 60
        device.set(701, W=-100)
        device.mode, vars(settings)["stale_after"], rig.set_points["store"] = "well", 3600, 1
        until(lambda: link.meter.latest == 1)
        yield
        until(lambda: device.get("WSetEna") and device.get("WSet") == -1000)

    rig.set_points["store"] = 2
    with battery() as device:
        device.set(701, W=-200)
        results = rig.run(linked(tmp_path, device), script(), 4)
    assert results.devices.stale.tolist() == [False, True, False, False]
    assert np.allclose(results.devices.p_kw[[0, 1, 3]], [2, 2, 1])
    assert rig.seen == [["store"], ["store"], [], ["store"]]
    assert results.summary["stale_readings"] == 1 and {"stale", "link"} <= results.summary["notices"].keys()


def test_refusals_and_a_power_that_does_not_follow_reach_the_results(tmp_path, rig):
    def script():
        steering = rig.bridge("store").link.steerings[0]
        until(lambda: steering._deviation)
        device.refused = {"WSet"}
        rig.set_points["store"] = 3
        yield
        until(lambda: steering.refusal)
        yield

    rig.set_points["store"] = 2
    with battery() as device:
        results = rig.run(linked(tmp_path, device), script(), 2, follow_within="0.01s")
    notices = results.summary["notices"]
    assert "feeds in 0 where WSet asks for -2000 W" in notices["not-following"]["message"]
    assert "refuses WSet = -3000" in notices["link"]["message"] and not results.devices.stale.any()


def test_a_run_that_hangs_stops_renewing_its_set_point(tmp_path, rig):
    def script():
        until(lambda: device.get("WSetEna"))
        order = rig.bridge("store").link.order
        order._lasts_s = 0.05
        order.give(order.standing)
        until(lambda: not device.get("WSetEna"))
        yield

    rig.set_points["store"] = 2
    with battery() as device:
        rig.run(linked(tmp_path, device), script(), 1)


def test_a_device_without_a_reversion_timer_is_refused_unless_that_is_waived(tmp_path, rig):
    rig.set_points["store"] = 2
    with battery(deaf=["WSetRvrtTms"]) as device:
        with pytest.raises(RunError, match=r"would not fall back.*reversion = false"):
            rig.run(linked(tmp_path, device), iter(()), 1)
        assert not device.get("WSetEna")
        script = (until(lambda: device.get("WSetEna")) for _ in range(1))
        rig.run(linked(tmp_path, device, reversion=False), script, 1)


def test_an_absent_device_ends_the_run_before_old_results_are_touched(tmp_path):
    study = scenario(tmp_path, battery=[BATTERY], time={"duration": "15min"})
    before = run(study, tmp_path / "out").summary
    study |= {"sunspec": {"device": "store", "connect": free_port()}, "realtime": {"speed": 900}}
    with pytest.raises(RunError, match=r"store at 127.0.0.1:\d+ gave no reading"):
        run(study | {"hardware": {"wait": "0s", "stale_after": "1s"}}, tmp_path / "out", overwrite=True)
    assert f'"step_s_median": {before["step_s_median"]}' in (tmp_path / "out/summary.json").read_text()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sunspec": [{"device": "stor", "connect": 502}]}, "Did you mean 'store'"),
        ({"sunspec": [{"device": "store", "connect": "tcp://host"}]}, "is not an address"),
        ({"sunspec": [{"device": "store"}]}, "either connect"),
        ({"sunspec": [{"device": "store", "listen": port} for port in (5020, 5021)]}, "linked twice"),
        ({"realtime": {}}, "realtime.speed: it is missing"),
        ({"control": {"step": "20min"}}, "whole number of time.step"),
        ({"battery": [{"name": "store", "count": 3}]}, "is 3 devices"),
    ],
)
def test_bad_links_are_refused(tmp_path, tables, message):
    good = {"battery": [BATTERY], "sunspec": [{"device": "store", "connect": 5020}], "realtime": {"speed": 1}}
    with pytest.raises(InputError, match=message):
        run(scenario(tmp_path, **good | tables))


def test_without_the_extra_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(bench, "find_spec", lambda name: None)
    study = scenario(tmp_path, battery=[BATTERY], sunspec=[{"device": "store", "listen": 5020}], realtime={"speed": 1})
    with pytest.raises(InputError, match=r"pip install 'gridloop\[hardware\]'"):
        run(study)
