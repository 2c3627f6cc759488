"""The web server of `gridloop watch`. No request names a file, so none but the run's page can be read."""

import json
import re
import socketserver
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from mosaik_adapters.addresses import LOOPBACK
from scenarios.report.rendering import plotly_script
from scenarios.watch.following import FollowedRun

OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
"""Another site can point a name of its own at loopback. Any port will do, since an SSH tunnel changes it."""
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class WatchServer(socketserver.ThreadingTCPServer):
    """Listens from the moment it is made. Port 0 takes any free one."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, folder: Path, port: int = 0) -> None:
        self.followed = FollowedRun(folder)
        try:
            super().__init__((LOOPBACK, port), _PageRequest)
        except OSError as error:
            raise InputError(f"--port {port}: it cannot be used ({error.strerror}). Choose another, or none.") from None

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.server_address[1]}/"


class _PageRequest(BaseHTTPRequestHandler):
    server: WatchServer
    timeout = 60

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host", [])
        path = self.path.partition("?")[0]
        if len(hosts) != 1 or not OWN_HOST.fullmatch(hosts[0]):
            self.send_error(HTTPStatus.FORBIDDEN, explain="Open the page as 127.0.0.1 or localhost")
        elif path == "/":
            self._send("text/html", self.server.followed.page().encode(errors="replace"))
        elif path == "/status":
            self._send("application/json", json.dumps(self.server.followed.status()).encode())
        elif path == "/plotly.js":
            self._send("text/javascript", plotly_script())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def do_HEAD(self) -> None:
        self.do_GET()

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": len(body), **HEADERS}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A page asks every second, which would fill the terminal."""
