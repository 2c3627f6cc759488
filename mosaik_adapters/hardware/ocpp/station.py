"""One connection of a charger: answering what it reports, and sending it profiles (OCPP 1.6, sections 4 and 5)."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from mosaik_adapters.hardware.bridge import Bell, LinkSettings, quiet
from mosaik_adapters.hardware.ocpp.clock import seconds_of
from mosaik_adapters.hardware.ocpp.connector import Connector, Transaction
from mosaik_adapters.hardware.ocpp.currents import ENERGY

PROFILE_ID = 4700
"""Of the default profile. A connector's own is its number higher, so each new one replaces the last."""
CLOCK_SLACK_S = 60
"""A schedule starts this far in the past, for a charger whose clock is behind."""
HEARTBEAT_S = 60
"""A charger that is silent for longer is asked for a heartbeat, and after twice as long its connection is dropped."""
_ACCEPTED: Any = "Accepted"
_WELCOME: Any = {"status": _ACCEPTED}


def stamp(ahead_s: float = 0.0) -> str:
    return (datetime.now(UTC) + timedelta(seconds=ahead_s)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def rate_unit(allowed: str) -> str:
    """The unit for a charger that lists these as allowed. The standard says Current and Power, and some say A and W."""
    words = set(re.findall("[a-z]+", allowed.lower()))
    return "W" if words & {"power", "w", "watt", "watts"} and not words & {"current", "a"} else "A"


class Station(ChargePoint):
    """`faults` is by charger, and holds the latest until it has been reported."""

    def __init__(
        self,
        connection: Any,
        connectors: Sequence[Connector],
        terms: LinkSettings,
        fallback_a: float,
        ids: Iterator[int],
        faults: dict[str, str],
    ) -> None:
        self.charger = connectors[0].charger
        super().__init__(self.charger.id, connection, terms.answer_s, quiet)
        self.connectors = {connector.number: connector for connector in connectors}
        self.terms = terms
        self.fallback_a = fallback_a
        self.ids = ids
        self.faults = faults
        self.connection = connection
        self.bell = Bell()
        self.closing = False
        self.prepared = False
        self._unit = "A"
        self._triggers = True
        self._sent: dict[int, tuple[tuple[int, float], float]] = {}
        self._heard_at = time.monotonic()
        for connector in connectors:
            connector.reconnect()

    async def route_message(self, raw_msg: Any) -> None:
        self._heard_at = time.monotonic()
        try:
            await super().route_message(raw_msg)
        except (TypeError, ValueError, RecursionError):
            self.faults[self.id] = "it sends messages that are not OCPP"

    @on("BootNotification")
    def _boot(self, **_: Any) -> Any:
        self.prepared = False
        self._sent = {}
        return call_result.BootNotification(stamp(), HEARTBEAT_S, _ACCEPTED)

    @on("Heartbeat")
    def _heartbeat(self) -> Any:
        return call_result.Heartbeat(stamp())

    @on("Authorize")
    def _authorize(self, **_: Any) -> Any:
        return call_result.Authorize(_WELCOME)

    @on("StatusNotification")
    def _status(self, connector_id: int, status: str, error_code: str, timestamp: str | None = None, **_: Any) -> Any:
        if connector_id in self.connectors:
            self.connectors[connector_id].hear_status(status, seconds_of(timestamp))
        if status == "Faulted":
            self.faults[self.id] = f"it reports the fault {error_code}"
        return call_result.StatusNotification()

    @on("StartTransaction")
    def _start(self, connector_id: int, timestamp: str, meter_start: int, **_: Any) -> Any:
        if (connector := self.connectors.get(connector_id)) is None:
            self.faults[self.id] = f"a vehicle was refused at connector {connector_id}, which the scenario lacks"
            return call_result.StartTransaction(next(self.ids), {"status": "Invalid"})  # type: ignore[arg-type]
        if (transaction := connector.open) is None or transaction.start != (timestamp, meter_start):
            connector.start(transaction := Transaction(next(self.ids), (timestamp, meter_start)), seconds_of(timestamp))
        return call_result.StartTransaction(transaction.id, _WELCOME)

    # Both carry meter values, and one odd unit among those would fail the whole message against the schema.
    @on("StopTransaction", skip_schema_validation=True)
    def _stop(self, transaction_id: int, **_: Any) -> Any:
        for connector in self.connectors.values():
            connector.finish(int(transaction_id))
        return call_result.StopTransaction()

    @on("MeterValues", skip_schema_validation=True)
    def _meter(self, connector_id: int, meter_value: Any, transaction_id: int | None = None, **_: Any) -> Any:
        try:
            if (connector := self.connectors.get(int(connector_id))) is not None:
                # Chargers give 0 or -1 for no transaction.
                connector.read(meter_value, max(int(transaction_id or 0), 0) or None)
        except ValueError as error:
            self.faults[self.id] = f"a meter value was set aside: {str(error)[:100]}"
        return call_result.MeterValues()

    @on("DataTransfer")
    def _transfer(self, **_: Any) -> Any:
        return call_result.DataTransfer("UnknownVendorId")  # type: ignore[arg-type]

    async def steer(self) -> None:
        """Until `closing`, and then take our profiles back, which leaves the charger at its fallback current."""
        # A charger that has just started must be accepted before it is sent anything.
        await self.bell.wait(min(2 * self.terms.poll_s, 1.0))
        writes = not self.terms.settings.dry_run
        while not self.closing:
            if not self.prepared:
                self.prepared = not writes or await self._prepare()
            for connector in self.connectors.values():
                if writes:
                    await self._limit(connector)
                if connector.open is not None and self._triggers:
                    answer = await self._ask(call.TriggerMessage("MeterValues", connector.number))  # type: ignore[arg-type]
                    self._triggers = answer is None or answer.status != "NotImplemented"
            await self._check_alive()
            await self.bell.wait(2 * self.terms.poll_s)
        for number in self.connectors if writes else ():
            await self._ask(call.ClearChargingProfile(id=PROFILE_ID + number))

    async def _check_alive(self) -> None:
        if time.monotonic() - self._heard_at > HEARTBEAT_S:
            await self._ask(call.TriggerMessage("Heartbeat"))  # type: ignore[arg-type]
            if time.monotonic() - self._heard_at > 2 * HEARTBEAT_S:
                raise ConnectionError("it has fallen silent")

    async def _ask(self, request: Any) -> Any:
        """None if there is no valid answer."""
        try:
            return await self.call(request)
        except (TimeoutError, OCPPError, TypeError):
            self.faults[self.id] = f"it gives no valid answer to {type(request).__name__}"
            return None

    async def _prepare(self) -> bool:
        units = await self._ask(call.GetConfiguration(["ChargingScheduleAllowedChargingRateUnit"]))
        self._unit = rate_unit(",".join(str(key.get("value")) for key in (units and units.configuration_key) or ()))
        fallback_a = min(self.fallback_a, self.charger.most_a)
        kind = {"charging_profile_purpose": "TxDefaultProfile", "charging_profile_kind": "Relative"}
        if not await self._set(0, fallback_a, kind, {}):
            return False
        for connector in self.connectors.values():
            connector.fallback_a = fallback_a
        every_s = max(int(2 * self.terms.poll_s), 1)
        await self._ask(call.ChangeConfiguration("MeterValuesSampledData", f"Power.Active.Import,{ENERGY}"))
        await self._ask(call.ChangeConfiguration("MeterValueSampleInterval", str(every_s)))
        return True

    async def _limit(self, connector: Connector) -> None:
        if (transaction := connector.open) is None or (limit_a := connector.order.standing) is None:
            return
        sent, sent_at = self._sent.get(connector.number, (None, 0.0))
        if sent == (transaction.id, limit_a) and time.monotonic() - sent_at < self.terms.renew_s:
            return
        valid_s = self.terms.settings.revert_after
        now = time.monotonic()
        kind = {"charging_profile_purpose": "TxProfile", "charging_profile_kind": "Absolute"}
        profile = {**kind, "transaction_id": transaction.id, "valid_to": stamp(valid_s)}
        span = {"start_schedule": stamp(-CLOCK_SLACK_S), "duration": CLOCK_SLACK_S + valid_s}
        if await self._set(connector.number, limit_a, profile, span):
            self._sent[connector.number] = (transaction.id, limit_a), now
            connector.accepted = limit_a, now + valid_s

    async def _set(self, number: int, limit_a: float, profile: Mapping[str, Any], span: Mapping[str, Any]) -> bool:
        limit = limit_a if self._unit == "A" else float(round(1e3 * limit_a * self.charger.kw_per_a))
        period = {"start_period": 0, "limit": limit, "number_phases": self.charger.phases}
        schedule = {**span, "charging_rate_unit": self._unit, "charging_schedule_period": [period]}
        whole: Any = {"charging_profile_id": PROFILE_ID + number, "stack_level": 0, **profile}
        answer = await self._ask(call.SetChargingProfile(number, whole | {"charging_schedule": schedule}))
        if not (accepted := answer is not None and answer.status == _ACCEPTED):
            self.faults[self.id] = f"it has not accepted a {profile['charging_profile_purpose']}"
        return accepted
