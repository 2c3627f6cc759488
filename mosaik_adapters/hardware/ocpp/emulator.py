"""A charger with a vehicle at each connector that takes all it is offered."""

import asyncio
import ssl
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any
from urllib.parse import quote

from ocpp.exceptions import OCPPError
from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException

from grid_models.errors import InputError
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.bridge import Bell, quiet
from mosaik_adapters.hardware.ocpp.central import SUBPROTOCOLS, credentials
from mosaik_adapters.hardware.ocpp.station import stamp
from mosaik_adapters.hardware.settings import LEAST_A, ChargerTable, OcppTable

RETRY_S = 0.3
SAMPLE_S = 1.0
_ACCEPTED: Any = "Accepted"


class EmulatedCharger:
    """Its transactions and profiles outlast a connection, as a real one's do."""

    def __init__(self, charger: ChargerTable, ocpp: OcppTable, address: Endpoint) -> None:
        self.charger = charger
        self.transactions: dict[int, int] = {}
        self.profiles: dict[int, Mapping[str, Any]] = {}
        """By connector. The default profile is at 0."""
        self._url = f"{'wss' if ocpp.certificate else 'ws'}://{address}/{quote(charger.id)}"
        header = credentials(ocpp, charger.id)
        self._options: dict[str, Any] = {"additional_headers": {"Authorization": header} if header else {}}
        if ocpp.certificate:
            self._options["ssl"] = _trusting(ocpp.certificate)

    def power_kw(self, connector: int) -> float:
        for profile in filter(None, (self.profiles.get(connector), self.profiles.get(0))):
            if "valid_to" not in profile or time.time() < datetime.fromisoformat(profile["valid_to"]).timestamp():
                limit_a = float(profile["charging_schedule"]["charging_schedule_period"][0]["limit"])
                return min(limit_a * self.charger.kw_per_a, self.charger.max_kw) * (limit_a >= LEAST_A)
        return self.charger.max_kw

    async def live(self) -> None:
        while True:
            with suppress(OSError, WebSocketException, OCPPError, ExceptionGroup):
                async with (
                    connect(self._url, subprotocols=SUBPROTOCOLS, proxy=None, logger=quiet, **self._options) as socket,
                    asyncio.TaskGroup() as tasks,
                ):
                    connection = _Connection(self, socket)
                    tasks.create_task(connection.start())
                    tasks.create_task(connection.report())
            await asyncio.sleep(RETRY_S)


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

    async def report(self) -> None:
        owner = self.owner
        await self.call(call.BootNotification("Emulated charger", "Gridloop"), suppress=False)
        for number in range(1, owner.charger.connectors + 1):
            if number not in owner.transactions:
                started = await self.call(call.StartTransaction(number, "emulator", 0, stamp()), suppress=False)
                owner.transactions[number] = started.transaction_id
        while True:
            for number, transaction in owner.transactions.items():
                sample = {
                    "measurand": "Power.Active.Import",
                    "unit": "W",
                    "value": f"{1e3 * owner.power_kw(number):.0f}",
                }
                await self.call(
                    call.MeterValues(number, [{"timestamp": stamp(), "sampled_value": [sample]}], transaction)
                )
            await self.bell.wait(SAMPLE_S)

    @on("SetChargingProfile")
    def _set(self, connector_id: int, cs_charging_profiles: Mapping[str, Any]) -> Any:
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
