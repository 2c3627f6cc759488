"""The coordinator's calls to a gateway in another simulator: lines of JSON over TCP, beside mosaik's own messages."""

import hmac
import secrets
import socket
import socketserver
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

from controllers.communication.calls import Call, Replies
from controllers.communication.transport.packets import MOST_BYTES, Body, dump, load, require
from controllers.communication.transport.transport import LONGEST_CALL_S
from controllers.fleets.fleet import Window
from controllers.mpc.groups.gateway import Gateway
from grid_models.errors import InputError, RunError

CONNECT_S = 10.0
PATIENCE_S = 3 * LONGEST_CALL_S
"""A gateway may itself wait for groups to join, and then for their answers."""


class GatewayServer:
    """Serves a gateway on a free port of `host`, to callers whose first line is `key`. Hold `lock` to use it beside."""

    def __init__(self, gateway: Gateway, host: str) -> None:
        self.key = secrets.token_hex(16)
        self.lock = threading.Lock()
        self._gateway = gateway
        self._server = socketserver.ThreadingTCPServer((host, 0), self._attend)  # type: ignore[arg-type]
        self._server.daemon_threads = True
        self.address = f"{host}:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), name="gridloop-gateway", daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _attend(self, connection: socket.socket, *unused: object) -> None:
        with suppress(OSError, ValueError), connection.makefile("rb") as lines:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.settimeout(CONNECT_S)
            if not hmac.compare_digest(lines.readline(len(self.key) + 1).strip(), self.key.encode()):
                return
            connection.settimeout(None)
            while True:
                connection.sendall(dump(self._answer(load(_line(lines)))) + b"\n")

    def _answer(self, request: Body) -> Body:
        try:
            with self.lock:
                if "window" in request:
                    return {"slots": self._gateway.slots_needed(Window(**request["window"]))}
                shapes = {
                    name: {key: tuple(shape) for key, shape in own.items()} for name, own in request["shapes"].items()
                }
                return vars(self._gateway.call(replace(Call(**request), shapes=shapes))())
        except InputError as error:
            return {"bad_input": str(error)}
        except Exception as error:  # The caller reports it.
            return {"error": f"{type(error).__name__}: {error}"}


class GatewayClient:
    """The gateway of the simulator `sender`. One thread does all the talking, so a caller may be abandoned anywhere."""

    def __init__(self, sender: str, host: str, port: int, key: str) -> None:
        self._sender = sender
        try:
            self._connection = socket.create_connection((host, port), CONNECT_S)
            self._connection.sendall(key.encode() + b"\n")
        except OSError as error:
            raise InputError(
                f"{sender}: the controller cannot reach it at {host}:{port} ({error}). If they are on different "
                "machines, give the group an address of its own machine as listen."
            ) from None
        self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection.settimeout(PATIENCE_S)
        self._lines = self._connection.makefile("rb")
        self._thread = ThreadPoolExecutor(1, "gridloop-side")

    def close(self) -> None:
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._thread.shutdown(cancel_futures=True)
        self._lines.close()
        self._connection.close()

    def slots_needed(self, window: Window) -> int:
        return int(self._thread.submit(self._exchange, {"window": window.plain()}).result()[0]["slots"])

    def call(self, call: Call) -> Callable[[], Replies]:
        coming = self._thread.submit(self._exchange, vars(call))

        def replies() -> Replies:
            plain, size = coming.result()
            came = Replies(**plain)
            came.wire_bytes += size
            for name, answer in came.answers.items():
                require(answer, call.shapes[name])
            return came

        return replies

    def _exchange(self, request: Body) -> tuple[Body, int]:
        """The answer, and the bytes both ways."""
        data = dump(request) + b"\n"
        try:
            self._connection.sendall(data)
            answer = load(line := _line(self._lines))
        except (OSError, ValueError) as error:
            raise RunError(f"{self._sender}: the connection to this group has failed ({error}).") from None
        if "bad_input" in answer:
            raise InputError(answer["bad_input"])
        if "error" in answer:
            raise RunError(f"{self._sender}: this group cannot answer a call ({answer['error']}).")
        return answer, len(data) + len(line)


def _line(lines: BinaryIO) -> bytes:
    if not (line := lines.readline(MOST_BYTES)).endswith(b"\n"):
        raise ValueError(f"it was closed, or a message passes {MOST_BYTES >> 20} MB")
    return line
