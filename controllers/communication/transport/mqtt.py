"""Groups anywhere, through an MQTT broker."""

import logging
import os
import socket
import ssl
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from controllers.communication.transport.groups import Grouping
from controllers.communication.transport.packets import DEVICES, Body, Packet
from controllers.communication.transport.sealing import KeyPair, seal
from controllers.communication.transport.server import Handler, Server
from controllers.communication.transport.settings import PASSWORD, Broker, TransportTable
from controllers.communication.transport.transport import Transport
from grid_models.errors import InputError

KEEPALIVE_S = 10

log = logging.getLogger("gridloop")


class BrokerClient:
    """A client that listens to `topics`, and connects again by itself whenever it loses the broker."""

    def __init__(self, table: TransportTable, topics: Sequence[str], received: Callable[[bytes], None]) -> None:
        assert table.broker is not None
        self._table = table
        self._broker = Broker.at(table.broker)
        self._topics = topics
        self._received = received
        self._settled = threading.Event()
        self._refusal = ""
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = self._connected
        self.client.on_subscribe = self._subscribed
        self.client.on_message = self._message
        self.client.connect_timeout = table.timeout
        self.client.reconnect_delay_set(1, 2)
        if table.username is not None:
            if not os.environ.get(PASSWORD):
                raise InputError(f"communication.username: its password is missing. Put it in the variable {PASSWORD}.")
            self.client.username_pw_set(table.username, os.environ[PASSWORD])
        if self._broker.tls:
            try:
                self.client.tls_set_context(ssl.create_default_context(cafile=table.ca_file))
            except OSError:
                raise InputError(f"{table.ca_file}: it cannot be read as certificates. Give a PEM file.") from None

    def open(self) -> None:
        """Raises `InputError` unless the broker takes the connection and the subscriptions."""
        place = f"communication.broker: {self._table.broker}"
        try:
            self.client.connect(self._broker.host, self._broker.port, KEEPALIVE_S)
        except ssl.SSLError as error:
            raise InputError(f"{place} failed at TLS ({error.reason}). Check the address and ca_file.") from None
        except OSError as error:
            raise InputError(f"{place} does not answer ({error}). Start the broker, or correct the address.") from None
        self.client.loop_start()
        if not self._settled.wait(self._table.timeout) or self._refusal:
            self.close()
            if self._refusal:
                raise InputError(f"{place} refuses us ({self._refusal}). Check username, {PASSWORD} and topic.")
            raise InputError(f"{place} does not speak MQTT. Check the port, and whether it needs mqtts://.")

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()

    def _connected(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
            self._settled.set()
            return
        # Without this, a short message can wait 40 ms for the acknowledgement of the one before.
        with suppress(OSError, AttributeError):
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        client.subscribe([(topic, 0) for topic in self._topics])

    def _subscribed(self, client: Client, data: Any, number: int, reasons: Any, properties: Any) -> None:
        self._refusal = next((str(reason) for reason in reasons if reason.is_failure), "")
        self._settled.set()

    def _message(self, client: Client, data: Any, message: MQTTMessage) -> None:
        # What the broker has kept from earlier is stale, and counts as dropped.
        self._received(b"" if message.retain else bytes(message.payload))


class MqttTransport(Transport):
    def __init__(self, grouping: Grouping, table: TransportTable) -> None:
        super().__init__(grouping, table.timeout, table.join_timeout)
        self._topic = table.topic
        self._groups = set(grouping.names())
        self._keys = KeyPair()
        self._link = BrokerClient(table, [f"{table.topic}/+/answer"], self._received)

    def _connect(self) -> None:
        self._link.open()

    def _disconnect(self) -> None:
        self._link.close()

    def _send(self, packet: Packet) -> int:
        if DEVICES in packet.body:
            sealed = seal(packet.body[DEVICES] | {"reply_key": self._keys.public}, self._hosts[packet.group].key)
            packet = packet.model_copy(update={"body": packet.body | {DEVICES: sealed}})
        data = packet.encoded()
        return 0 if self._link.client.publish(f"{self._topic}/{packet.group}/call", data).rc else len(data)

    def _repeat(self, packet: Packet) -> int:
        return self._send(packet)

    def _unseal(self, body: Body) -> None:
        if DEVICES in body:
            body[DEVICES] = self._keys.unseal(body[DEVICES])

    def _known(self, names: list[str], key: str | None) -> list[str]:
        if key is not None:
            self._keys.cipher(key)
        if not (known := [name for name in names if name in self._groups]):
            raise ValueError("it is from no group of this run")
        return known

    def _announce_wait(self, groups: Sequence[str]) -> None:
        options = " ".join(f"--group {group}" for group in groups)
        log.warning("Waiting for agents. Start them with: gridloop agent SCENARIO %s", options)


class _SealedGroup:
    """Decrypts what comes from the group's devices, and encrypts what goes to them."""

    def __init__(self, group: Handler, keys: KeyPair) -> None:
        self._group = group
        self._keys = keys
        self._reply_key = ""

    def __call__(self, kind: str, body: Body) -> Body:
        if DEVICES in body:
            body[DEVICES] = self._keys.unseal(body[DEVICES])
            self._reply_key = body[DEVICES]["reply_key"]
        answer = self._group(kind, body)
        return answer | {DEVICES: seal(answer[DEVICES], self._reply_key)} if DEVICES in answer else answer


def serve_broker(
    table: TransportTable, groups: Sequence[str], new_group: Callable[[], Handler], ready: Callable[[], None]
) -> Server:
    """Serve these groups to one run after another, until Ctrl-C. The result has the counts."""
    keys = KeyPair()

    def send(group: str, data: bytes) -> None:
        if group in groups:
            link.client.publish(f"{table.topic}/{group}/answer", data)

    server = Server(groups, lambda: _SealedGroup(new_group(), keys), send, keys.public)
    link = BrokerClient(table, [f"{table.topic}/{group}/call" for group in groups], server.receive)
    link.client.will_set(f"{table.topic}/{groups[0]}/answer", server.presence("gone"))
    link.open()
    try:
        with suppress(KeyboardInterrupt):
            ready()
            server.serve()
    finally:
        send(groups[0], server.presence("gone"))
        link.close()
    return server
