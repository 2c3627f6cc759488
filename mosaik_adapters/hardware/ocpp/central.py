"""The server that chargers connect to, with the password and TLS of OCPP's security profiles 1 and 2."""

import asyncio
import hmac
import itertools
import os
import re
import ssl
import time
from base64 import b64encode
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.exceptions import ConnectionClosed

from grid_models.errors import InputError
from mosaik_adapters.hardware.bridge import LinkSettings, quiet
from mosaik_adapters.hardware.ocpp.clock import ChargerClock
from mosaik_adapters.hardware.ocpp.connector import Connector
from mosaik_adapters.hardware.ocpp.station import Station
from mosaik_adapters.hardware.settings import OcppTable

SUBPROTOCOLS: Any = ["ocpp1.6"]


def credentials(table: OcppTable, charger_id: str) -> list[str]:
    """The Authorization headers that let a charger in, or none if it needs none.

    OCPP's `AuthorizationKey` is configured in hex. Some chargers send that text, and others the bytes that it spells.
    """
    if table.password_env is None:
        return []
    if not (password := os.environ.get(table.password_env)):
        raise InputError(f"ocpp.password_env: the environment variable {table.password_env} is not set. Set it.")
    keys = [password.encode()]
    if re.fullmatch(r"([0-9a-fA-F]{2})+", password):
        keys.append(bytes.fromhex(password))
    return ["Basic " + b64encode(f"{charger_id}:".encode() + key).decode() for key in keys]


def _tls(table: OcppTable) -> ssl.SSLContext | None:
    if table.certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(table.certificate, table.key, password="")
    except OSError as error:
        raise InputError(
            f"ocpp.certificate: {table.certificate} and its key cannot be used ({error.strerror}). "
            "Give PEM files, the key without a passphrase."
        ) from None
    return context


def _charger_id(request: Any) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


class CentralSystem:
    def __init__(self, table: OcppTable, terms: LinkSettings) -> None:
        self.table = table
        self.terms = terms
        clocks = {charger.id: ChargerClock(terms) for charger in table.charger}
        self.connectors = {
            charger.id: [
                Connector(charger, number + 1, terms, clocks[charger.id]) for number in range(charger.connectors)
            ]
            for charger in table.charger
        }
        self.stations: dict[str, Station] = {}
        self.faults: dict[str, str] = {}
        self._credentials = {name: credentials(table, name) for name in self.connectors}
        # A charger keeps a transaction from one run to the next, so ids must not start afresh.
        self._ids = itertools.count(int(10 * time.time()) % 2**30 + 1)
        self._server: Server | None = None
        self._steering: set[asyncio.Task[None]] = set()

    async def open(self) -> None:
        """Wait a while for all chargers. Any that is missing may still join later."""
        options: dict[str, Any] = {"ssl": _tls(self.table), "logger": quiet, "close_timeout": 1, "open_timeout": 5}
        # Some chargers never answer a ping, so `Station` goes by their messages instead.
        options["ping_interval"] = None
        try:
            self._server = await serve(
                self._attend, *self.table.listen, subprotocols=SUBPROTOCOLS, process_request=self._admit, **options
            )
        except OSError as error:
            raise InputError(
                f"ocpp.listen: {self.table.listen} cannot be listened on ({error.strerror}). Choose another."
            ) from None
        give_up = time.monotonic() + self.terms.settings.wait
        while time.monotonic() < give_up and sum(s.prepared for s in self.stations.values()) < len(self.connectors):
            await asyncio.sleep(0.05)

    def wake(self) -> None:
        for station in list(self.stations.values()):
            station.bell.ring()

    async def close(self) -> None:
        for station in self.stations.values():
            station.closing = True
        self.wake()
        if self._steering:
            await asyncio.wait(self._steering, timeout=3 * self.terms.answer_s)
        if self._server is not None:
            self._server.close()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._server.wait_closed(), 2)

    def _admit(self, connection: ServerConnection, request: Any) -> Any:
        if (name := _charger_id(request)) not in self.connectors:
            self.faults[""] = f"the charger {name[:48]!r} was turned away, since the scenario lacks it"
            return connection.respond(HTTPStatus.NOT_FOUND, "Unknown charger.\n")
        expected = self._credentials[name]
        given = "".join(request.headers.get_all("Authorization")).encode(errors="replace")
        if expected and not any(hmac.compare_digest(given, header.encode()) for header in expected):
            self.faults[name] = "it was turned away for a wrong password"
            response = connection.respond(HTTPStatus.UNAUTHORIZED, "Wrong password.\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="gridloop"'
            return response
        return None

    async def _attend(self, connection: ServerConnection) -> None:
        name = _charger_id(connection.request)
        station = Station(connection, self.connectors[name], self.terms, self.table.fallback_a, self._ids, self.faults)
        if name in self.stations:
            # A charger that has lost its link calls again before we have noticed.
            self.stations[name].connection.transport.abort()
        self.stations[name] = station
        listening = asyncio.create_task(station.start())
        steering = asyncio.create_task(station.steer())
        self._steering.add(steering)
        try:
            for task in (await asyncio.wait([listening, steering], return_when=asyncio.FIRST_COMPLETED))[0]:
                if (fault := task.exception()) and not isinstance(fault, ConnectionClosed):
                    self.faults[name] = f"its connection failed ({type(fault).__name__}: {fault})"
        finally:
            self._steering.discard(steering)
            if self.stations.get(name) is station:
                del self.stations[name]
            for task in (listening, steering):
                task.cancel()
            await asyncio.gather(listening, steering, return_exceptions=True)
