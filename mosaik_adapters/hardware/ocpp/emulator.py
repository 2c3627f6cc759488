"""A charger with a vehicle at each connector that takes all it is offered, and with any of `quirks.OCPP`."""

import asyncio
import ssl
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any
from urllib.parse import quote

from ocpp.exceptions import OCPPError
from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.frames import Frame, Opcode

from grid_models.errors import InputError
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.bridge import Bell, quiet
from mosaik_adapters.hardware.ocpp.central import SUBPROTOCOLS, credentials
from mosaik_adapters.hardware.ocpp.currents import ENERGY
from mosaik_adapters.hardware.ocpp.station import stamp
from mosaik_adapters.hardware.plant.standing import Standing
from mosaik_adapters.hardware.settings import LEAST_A, ChargerTable, OcppTable

RETRY_S = 0.3
TICK_S = 0.02
SAMPLE_S = 1.0
LONG_AGO_S = 7200
"""How old queued messages are, and how far a slow clock is behind."""
_ACCEPTED: Any = "Accepted"


class EmulatedCharger:
    """Its transactions and profiles outlast a connection, as a real one's do."""

    def __init__(self, charger: ChargerTable, ocpp: OcppTable, address: Endpoint, quirks: Collection[str] = ()) -> None:
        self.charger = charger
        self.quirks = quirks
        self.transactions: dict[int, int] = {}
        self.profiles: dict[int, Mapping[str, Any]] = {}
        """By connector. The default profile is at 0."""
        self._url = f"{'wss' if ocpp.certificate else 'ws'}://{address}/{quote(charger.id)}"
        self._energy_wh = dict.fromkeys(range(1, charger.connectors + 1), 123_456.0)
        self._counted_at = time.monotonic()
        headers = credentials(ocpp, charger.id)
        if "hex-key" in quirks and len(headers) < 2:
            raise InputError(
                f"--quirk {charger.id}=hex-key: it needs ocpp.password_env, with a password in hex digits."
            )
        self._options: dict[str, Any] = {}
        if headers:
            self._options["additional_headers"] = {"Authorization": headers["hex-key" in quirks]}
        if "no-pongs" in quirks:
            self._options["create_connection"] = _WithoutPongs
        if ocpp.certificate:
            self._options["ssl"] = _trusting(ocpp.certificate)

    def power_kw(self, connector: int) -> float:
        for profile in filter(None, (self.profiles.get(connector), self.profiles.get(0))):
            if "valid_to" not in profile or time.time() < datetime.fromisoformat(profile["valid_to"]).timestamp():
                schedule = profile["charging_schedule"]
                limit_a = float(schedule["charging_schedule_period"][0]["limit"])
                if schedule["charging_rate_unit"] == "W":
                    limit_a = round(limit_a / 1e3 / self.charger.kw_per_a, 1)
                return min(limit_a * self.charger.kw_per_a, self.charger.max_kw) * (limit_a >= LEAST_A)
        return self.charger.max_kw

    async def stand_in(self, standings: Mapping[str, Standing]) -> None:
        """Keep an emulated grid told of what each connector draws. `standings` are by the devices' names."""
        while True:
            for number, name in enumerate(self.charger.names, 1):
                standings[name].power_kva = self.power_kw(number) * (number in self.transactions)
                standings[name].steered = number in self.profiles
            await asyncio.sleep(TICK_S)

    def count(self) -> None:
        """Bring the energy registers up to now."""
        now = time.monotonic()
        for number in self.transactions:
            self._energy_wh[number] += self.power_kw(number) * (now - self._counted_at) / 3.6
        self._counted_at = now

    def stamp(self, ago_s: float = 0.0) -> str:
        """The time by its own clock."""
        return stamp(-ago_s - LONG_AGO_S * ("slow-clock" in self.quirks))

    def meter_value(self, number: int, p_kw: float, ago_s: float = 0.0) -> list[dict[str, Any]]:
        """The entries of a MeterValues."""
        self.count()
        samples = [{"measurand": "Power.Active.Import", "unit": "W", "value": f"{1e3 * p_kw:.0f}"}]
        for step_wh in (10, 100):
            if f"register-{step_wh}wh" in self.quirks:
                counted_wh = self._energy_wh[number] // step_wh * step_wh
                samples = [{"measurand": ENERGY, "unit": "kWh", "value": f"{counted_wh / 1e3:.2f}"}]
        if "odd-unit" in self.quirks:
            samples.append({"measurand": "Frequency", "unit": "Hz", "value": "50.0"})
        entries = [samples]
        if "split-values" in self.quirks:
            entries.append([{"measurand": "Temperature", "unit": "Celsius", "value": "21"}])
        return [{"timestamp": self.stamp(ago_s), "sampled_value": each} for each in entries]

    async def live(self) -> None:
        while True:
            with suppress(OSError, WebSocketException):
                async with connect(
                    self._url, subprotocols=SUBPROTOCOLS, proxy=None, logger=quiet, **self._options
                ) as socket:
                    await _Connection(self, socket).live()
            await asyncio.sleep(RETRY_S)


class _WithoutPongs(ClientConnection):
    def __init__(self, protocol: Any, **options: Any) -> None:
        super().__init__(protocol, **options)
        send = protocol.send_frame

        def send_other(frame: Frame) -> None:
            if frame.opcode is not Opcode.PONG:
                send(frame)

        protocol.send_frame = send_other


def _trusting(certificate: str) -> ssl.SSLContext:
    """Trusts the scenario's own certificate, whatever host it was made for."""
    try:
        context = ssl.create_default_context(cafile=certificate)
    except OSError as error:
        raise InputError(
            f"ocpp.certificate: {certificate} cannot be used ({error.strerror}). Give a PEM file."
        ) from None
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


class _Connection(ChargePoint):
    def __init__(self, owner: EmulatedCharger, socket: Any) -> None:
        super().__init__(owner.charger.id, socket, logger=quiet)
        self.owner = owner
        self.bell = Bell()

    async def live(self) -> None:
        """Until the connection fails. A `TaskGroup` would lose a cancellation that comes at the same moment."""
        tasks = [asyncio.create_task(self.start()), asyncio.create_task(self.report())]
        ended = asyncio.gather(*tasks, return_exceptions=True)
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
        for fault in await ended:
            if isinstance(fault, Exception) and not isinstance(fault, OCPPError):
                raise fault

    async def report(self) -> None:
        owner = self.owner
        await self.call(call.BootNotification("Emulated charger", "Gridloop"), suppress=False)
        for number in range(1, owner.charger.connectors + 1):
            if number not in owner.transactions:
                await self._plug_in(number)
        while True:
            for number, transaction in owner.transactions.items():
                await self._meter(number, owner.power_kw(number), transaction)
            await self.bell.wait(SAMPLE_S)

    async def _plug_in(self, number: int) -> None:
        owner = self.owner
        if "offline-queue" in owner.quirks:
            earlier = await self._start(number, LONG_AGO_S)
            for ago_s in range(LONG_AGO_S, LONG_AGO_S - 180, -60):
                await self._meter(number, owner.charger.max_kw, earlier, ago_s)
            await self.call(call.StopTransaction(0, owner.stamp(LONG_AGO_S - 180), earlier))
        if "idle-transaction-0" in owner.quirks:
            await self._meter(number, 0.0, 0)
        owner.count()
        owner.transactions[number] = await self._start(number, 0)
        if "late-available" in owner.quirks:
            await self.call(call.StatusNotification(number, "NoError", "Available"))  # type: ignore[arg-type]

    async def _start(self, number: int, ago_s: float) -> int:
        request = call.StartTransaction(number, "emulator", 0, self.owner.stamp(ago_s))
        return (await self.call(request, suppress=False)).transaction_id

    async def _meter(self, number: int, p_kw: float, transaction: int, ago_s: float = 0.0) -> None:
        request = call.MeterValues(number, self.owner.meter_value(number, p_kw, ago_s), transaction)
        await self.call(request, skip_schema_validation="odd-unit" in self.owner.quirks)

    @on("SetChargingProfile")
    def _set(self, connector_id: int, cs_charging_profiles: Mapping[str, Any]) -> Any:
        unit = cs_charging_profiles["charging_schedule"]["charging_rate_unit"]
        if "watts-only" in self.owner.quirks and unit != "W":
            return call_result.SetChargingProfile("Rejected")  # type: ignore[arg-type]
        self.owner.count()
        self.owner.profiles[connector_id] = cs_charging_profiles
        return call_result.SetChargingProfile(_ACCEPTED)

    @on("ClearChargingProfile")
    def _clear(self, id: int, **_: Any) -> Any:
        self.owner.profiles = {
            at: kept for at, kept in self.owner.profiles.items() if kept["charging_profile_id"] != id
        }
        return call_result.ClearChargingProfile(_ACCEPTED)

    @on("GetConfiguration")
    def _configuration(self, key: list[str]) -> Any:
        if "watts-only" in self.owner.quirks and key == ["ChargingScheduleAllowedChargingRateUnit"]:
            return call_result.GetConfiguration([{"key": key[0], "readonly": True, "value": "W"}])
        return call_result.GetConfiguration(unknown_key=key)

    @on("ChangeConfiguration")
    def _configure(self, **_: Any) -> Any:
        return call_result.ChangeConfiguration("NotSupported")  # type: ignore[arg-type]

    @on("TriggerMessage")
    def _trigger(self, **_: Any) -> Any:
        return call_result.TriggerMessage(_ACCEPTED)

    @after("TriggerMessage")
    def _triggered(self, **_: Any) -> None:
        self.bell.ring()
