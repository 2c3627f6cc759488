"""Chargers in the loop: one on npm's ocpp-rpc, and one that is written out message by message."""

import itertools
import json
import os
import subprocess
import threading
import time
from base64 import b64encode
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from feeders import feeder, power, replay, scenario
from rig import PATIENCE_S, PEERS, Rig, free_port, program, until

from mosaik_adapters.hardware.ocpp.currents import measured_kw, signalled_a
from mosaik_adapters.hardware.settings import ChargerTable
from scenarios import InputError, run

pytest.importorskip("ocpp", reason="needs the extra `hardware`")
websockets = pytest.importorskip("websockets", reason="needs the extra `hardware`")

CHARGER = {"id": "CP1", "bus": 14, "energy_kwh": 30, "stay": "4h"}


@pytest.fixture
def rig(monkeypatch):
    return Rig(monkeypatch)


def site(folder, port, **keys):
    return scenario(folder, ocpp={"listen": port, "charger": [CHARGER], **keys})


def connector(rig):
    return rig.bridge("CP1").central.connectors["CP1"][0]


def limit(request):
    return request["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]


class Charger:
    """Accepts whatever it is asked, unless it is `silent`, and keeps the requests."""

    def __init__(self, port, name="CP1", password=None):
        from websockets.sync.client import connect

        headers = {"Authorization": "Basic " + b64encode(f"{name}:{password}".encode()).decode()} if password else {}
        options = {"subprotocols": ["ocpp1.6"], "additional_headers": headers, "open_timeout": PATIENCE_S}
        self.socket = ExitStack().enter_context(connect(f"ws://127.0.0.1:{port}/ocpp/{name}", proxy=None, **options))
        self.asked = []
        self.answers = {}
        self.silent = False
        self.began_s = time.time()
        self._ids = itertools.count()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        with suppress(websockets.ConnectionClosed):
            for kind, key, *rest in map(json.loads, self.socket):
                if kind != 2:
                    self.answers[key] = [rest[0]]
                    continue
                self.asked.append({"action": rest[0], **rest[1]})
                if not self.silent:
                    answer = {} if rest[0] == "GetConfiguration" else {"status": "Accepted"}
                    self.socket.send(json.dumps([3, key, answer]))

    def call(self, action, **payload):
        self.socket.send(json.dumps([2, key := str(next(self._ids)), action, payload]))
        return until(lambda: self.answers.get(key))[0]

    def start(self):
        began = datetime.fromtimestamp(self.began_s, UTC).isoformat()
        return self.call("StartTransaction", connectorId=1, idTag="a", meterStart=0, timestamp=began)

    def meter(self, transaction, value, second=0, measurand="Power.Active.Import"):
        reading = {
            "timestamp": datetime.fromtimestamp(self.began_s + second, UTC).isoformat(),
            "sampledValue": [{"value": value, "measurand": measurand}],
        }
        return self.call("MeterValues", connectorId=1, transactionId=transaction, meterValue=[reading])

    def limits(self):
        return [
            limit(request) for request in self.asked if request.get("connectorId") and "csChargingProfiles" in request
        ]


@pytest.mark.parametrize(("unit", "per_a", "secured"), [("Current", 1, True), ("Power", 690, False)])
def test_a_charge_point_on_ocpp_rpc_gets_valid_profiles(tmp_path, rig, monkeypatch, unit, per_a, secured):
    node = program("node")
    port = free_port()
    log = tmp_path / "log"
    keys = {}
    peers = []
    if not (PEERS / "node_modules/ocpp-rpc").is_dir():
        pytest.skip("needs npm's ocpp-rpc; .ci/peers installs it")
    settings = {"endpoint": f"ws://127.0.0.1:{port}", "identity": "CP1", "unit": unit}
    if secured:
        keys = {"certificate": str(tmp_path / "cert.pem"), "key": str(tmp_path / "key.pem"), "password_env": "SECRET"}
        making = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        files = ["-out", keys["certificate"], "-keyout", keys["key"]]
        subprocess.run([program("openssl"), *making.split(), *files], check=True, capture_output=True)
        monkeypatch.setenv("SECRET", "open sesame 123456")
        settings |= {"endpoint": f"wss://127.0.0.1:{port}", "password": "open sesame 123456", **keys}

    def heard(action):
        return [line for line in map(json.loads, log.read_text().split("\n")[:-1]) if line["action"] == action]

    def script():
        command = [node, str(Path(__file__).parents[1] / "charge_point.js"), json.dumps(settings)]
        environment = os.environ | {"NODE_PATH": str(PEERS / "node_modules")}
        with log.open("w") as output:
            peers.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, env=environment))
        until(lambda: heard("Started") or (peers[0].poll() is not None and pytest.fail("the peer has ended")))
        for set_kw, amperes in ((7.7, 11.1), (7.7, 11.1), (90, 15.9), (1.5, 0), (2.5, 6)):
            rig.set_points["CP1"] = set_kw
            yield
            until(lambda a=amperes: connector(rig).meter.latest == pytest.approx(0.9 * 0.69 * a))
        peers[0].stdin.write(b"unplug\n")
        peers[0].stdin.flush()
        until(lambda: connector(rig).open is None)
        yield

    try:
        results = rig.run(site(tmp_path, port, **keys), script(), 7, wait="0s")
    finally:
        for peer in peers:
            peer.kill()
            peer.communicate()
    default, *others = heard("SetChargingProfile")
    assert not heard("Invalid") and limit(default) == 6 * per_a and default["connectorId"] == 0
    others = [request for request in others if request["connectorId"]]
    sent = [amperes for amperes, _ in itertools.groupby(limit(request) / per_a for request in others)]
    assert sent[-4 - (sent[-1] == 0) :][:4] == pytest.approx([11.1, 15.9, 0, 6])
    for request in others:
        profile = request["csChargingProfiles"]
        assert profile["transactionId"] == heard("Started")[0]["transactionId"]
        assert 0 < datetime.fromisoformat(profile["validTo"]).timestamp() - request["at"] <= 3600.001
    assert heard("ClearChargingProfile")[0]["id"] == others[0]["csChargingProfiles"]["chargingProfileId"]
    rows = results.devices
    vehicle = results.table("vehicles").iloc[0]
    assert len(rows) == 6 and rows.p_kw[2] == pytest.approx(0.9 * 0.69 * 11.1)
    assert vehicle.delivered_kwh == pytest.approx(rows.p_kw.sum() / 4) == pytest.approx(30 - vehicle.unserved_kwh)
    voltages = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert np.allclose(voltages.iloc[[2]], replay(feeder(), results, [2])[0], atol=1e-7)
    kept = b"".join(file.read_bytes() for file in results.folder.rglob("*") if file.is_file())
    assert b"open sesame" not in kept and b"PRIVATE KEY" not in kept


def test_strangers_and_wrong_passwords_are_turned_away(tmp_path, rig, monkeypatch):
    def script():
        for name, password, status in (("CP1", None, 401), ("CP1", "wrong", 401), ("CP9", "right", 404)):
            with pytest.raises(websockets.InvalidStatus, match=str(status)):
                Charger(port, name, password)
        assert "currentTime" in Charger(port, "CP1", "right").call("Heartbeat")
        yield

    port = free_port()
    monkeypatch.setenv("SECRET", "right")
    results = rig.run(site(tmp_path, port, password_env="SECRET"), script(), 1, wait="0s")
    assert "wrong password" in (text := results.summary["notices"]["link"]["message"]) and "CP9" in text


def test_a_charger_that_sends_rubbish_falls_silent_and_drops_off_keeps_its_vehicle(tmp_path, rig):
    def script():
        charger = Charger(port)
        settings = rig.bridge("CP1").settings
        transaction = charger.start()["transactionId"]
        assert charger.start()["transactionId"] == transaction
        charger.meter(transaction, "5000")
        yield
        for rubbish in ("{", "[2]", '[2,"a",[],{}]', '[3,"unasked",{}]', "[" * 5000, b"\xff\x00"):
            charger.socket.send(rubbish)
        for value in ("nan", "9e9", "-4000", "much"):
            charger.meter(transaction, value)
        assert isinstance(charger.call("MeterValues", connectorId="one"), str)
        yield
        charger.silent = True
        vars(settings)["stale_after"] = 0.2
        until(lambda: connector(rig).meter.age_s > 0.2)
        yield
        vars(settings)["stale_after"] = 3600
        charger.socket.close()
        until(lambda: not rig.bridge("CP1").central.stations)
        yield
        charger = Charger(port)
        until(lambda: 10.0 in charger.limits())
        for second, watt_hours in ((-72, "101"), (-36, "161"), (0, "221")):
            charger.meter(transaction, watt_hours, second, "Energy.Active.Import.Register")
        yield

    port = free_port()
    rig.set_points["CP1"] = 6.9
    results = rig.run(site(tmp_path, port), script(), 6, wait="0s")
    assert np.allclose(results.devices.p_kw[[1, 2, 3, 5]], [5, 5, 5, 6]) and len(results.table("vehicles")) == 1
    assert results.devices.stale.tolist() == [False, False, True, False, False, False]
    links = " ".join(results.notices.query("code == 'link'").message)
    assert "set aside" in links and "not connected" in links


def test_a_dry_run_sends_no_profile_and_takes_over_a_running_transaction(tmp_path, rig):
    def script():
        chargers.append(Charger(port))
        chargers[0].meter(77, "7000")
        until(lambda: chargers[0].asked)
        yield

    port = free_port()
    chargers = []
    results = rig.run(site(tmp_path, port), script(), 2, wait="0s", dry_run=True)
    assert {request["action"] for request in chargers[0].asked} == {"TriggerMessage"}
    assert results.devices.p_kw[1] == pytest.approx(7) and rig.seen == [[], ["CP1"]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"listen": "0.0.0.0:9000"}, "needs password_env and certificate"),
        ({"listen": "0.0.0.0:9000", "password_env": "SECRET"}, "insecure = true"),
        ({"password_env": "NO_SUCH_VARIABLE"}, "is not set"),
        ({"certificate": "missing.pem"}, "missing.pem and its key cannot be used"),
        ({"fallback_a": 3}, "at least 6"),
        ({"charger": [CHARGER | {"max_kw": 3.7}]}, "lower phases"),
        ({"charger": [CHARGER, CHARGER]}, "two chargers"),
        ({"charger": [CHARGER | {"bus": 99}]}, "bus 99"),
    ],
)
def test_bad_sites_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        run(site(tmp_path, free_port(), **keys), changes={"realtime.speed": 1})


def test_a_current_is_none_or_between_the_minimum_and_the_rating():
    wanted_a = (-1, 0, 2.9, 3, 5.999999, 6.19, 11.1, 99)
    assert [signalled_a(each, 15.9) for each in wanted_a] == [0, 0, 0, 6, 6, 6.1, 11.1, 15.9]


@pytest.mark.parametrize("method", ["admm", "price-leveling"])
def test_a_charger_keeps_its_minimum_times_whatever_the_plan_says(tmp_path, rig, method):
    def script():
        chargers.append(Charger(port))
        chargers[0].start()
        for step in range(9):
            rig.set_points["CP1"] = 0 if step % 2 else 6.9
            yield

    port = free_port()
    chargers = []
    study = site(tmp_path, port, charger=[CHARGER | {"min_on": "45min", "min_off": "20min"}])
    study["control"] = {"method": method, "objective": "cost" if method == "admm" else "flatten"}
    results = rig.run(study, script(), 10, wait="0s")
    assert np.allclose(results.devices.set_kw / 0.69, [0, 10, 6, 10, 0, 0, 0, 10, 6, 10])


def test_a_vehicle_that_was_taken_to_have_left_gets_the_rest_of_its_request(tmp_path, rig):
    def script():
        charger = Charger(port)
        transaction = charger.start()["transactionId"]
        charger.meter(transaction, "8000")
        yield
        yield
        vars(rig.bridge("CP1").settings)["stale_after"] = 0.0
        charger.call("StatusNotification", connectorId=1, errorCode="NoError", status="Available")
        until(lambda: connector(rig).open is None)
        vars(rig.bridge("CP1").settings)["stale_after"] = 3600
        yield
        charger.meter(transaction, "8000")
        yield

    port = free_port()
    first, second = rig.run(site(tmp_path, port), script(), 5, wait="0s").table("vehicles").itertuples()
    assert first.delivered_kwh >= 2 and second.requested_kwh == pytest.approx(30 - first.delivered_kwh)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_the_plan_knows_the_minimum_current_and_times_so_it_foresees_the_voltages(tmp_path, rig, method):
    def script():
        chargers.extend(Charger(port, name) for name in names)
        transactions = [charger.start()["transactionId"] for charger in chargers]
        for _ in range(8):
            yield
            for charger, transaction, each in zip(chargers, transactions, rig.bridge("CP1")._connectors, strict=True):
                charger.meter(transaction, str(690 * each.order.standing))
                each.meter.begin()

    port = free_port()
    names = ["CP1", "CP2", "CP3"]
    chargers = []
    table = CHARGER | {"energy_kwh": 5, "stay": "2h", "min_on": "30min", "min_off": "30min"}
    study = site(tmp_path, port, charger=[table | {"id": name} for name in names])
    study["control"] = {"objective": "flatten", "method": method}
    # A cap that cannot be met, while some vehicles have only just started.
    study["event"] = [{"kind": "power_cap", "at": "2024-01-16 18:30", "until": "2024-01-16 18:45", "p_kw": 0}]
    results = rig.run(study, script(), 9, wait="0s")
    drawn_kw = power(results).to_numpy()
    assert drawn_kw[1].any() and np.allclose(drawn_kw[2], 4.14 * (drawn_kw[1] > 0))
    assert "fallback" not in set(results.steps.status)
    assert ((drawn_kw == 0) | (drawn_kw > 4.139)).all() and results.summary["unserved_kwh"] < 0.05
    assert np.allclose(results.steps.planned_vm_min_pu[1:], results.grid.vm_min_pu[1:], atol=1e-4)
    for column in drawn_kw.T:
        *spells, _ = (len(list(spell)) for _, spell in itertools.groupby(np.trim_zeros(column) > 0))
        assert min(spells, default=2) >= 2


@pytest.mark.parametrize(
    ("samples", "p_kw"),
    [
        ([("Power.Active.Import", "6900", {}), ("Power.Active.Import", "2300", {"phase": "L1"})], 6.9),
        ([("Power.Active.Import", "2.3", {"phase": phase, "unit": "kW"}) for phase in ("L1-N", "L2-N")], 4.6),
        ([("Current.Import", "10", {"phase": phase}) for phase in ("L1", "N")], 2.3),
        ([("Current.Import", "10", {}), ("Power.Active.Import", "1", {"location": "EV"})], 6.9),
        ([("Power.Offered", "11000", {})], None),
    ],
)
def test_meter_values_are_read_in_each_of_their_forms(samples, p_kw):
    values = [{"measurand": measurand, "value": value, **rest} for measurand, value, rest in samples]
    assert measured_kw(values, ChargerTable.parse(CHARGER, "charger")) == pytest.approx(p_kw)
