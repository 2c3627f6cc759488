"""Groups in local processes, behind pipes. No port is opened."""

import os
import queue
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from controllers.communication.transport.groups import Grouping
from controllers.communication.transport.packets import Packet
from controllers.communication.transport.server import Handler, Server
from controllers.communication.transport.transport import Presence, Transport

HOST_MODULE = "controllers.mpc.groups.hosted"


class Worker:
    """A process, with a thread for each pipe, so that one which has stopped reading blocks nobody."""

    def __init__(self, name: str, received: Callable[[bytes], None], left: Callable[[str], None]) -> None:
        paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
        self.process = subprocess.Popen(
            # Without -P, a user's controllers.py in the working folder would hide our package.
            [sys.executable, "-P", "-m", HOST_MODULE, name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        )
        self.outbox = queue.SimpleQueue[bytes | None]()
        self._reader = threading.Thread(target=self._read, args=(name, received, left), daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, daemon=True).start()

    @property
    def ended(self) -> bool:
        return not self._reader.is_alive()

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.outbox.put(None)
        self._reader.join()

    def _read(self, name: str, received: Callable[[bytes], None], left: Callable[[str], None]) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            for line in lines:
                received(line)
        left(name)

    def _write(self) -> None:
        assert self.process.stdin is not None
        with suppress(OSError), self.process.stdin as pipe:
            while (data := self.outbox.get()) is not None:
                pipe.write(data + b"\n")
                pipe.flush()


def _end(workers: dict[str, Worker]) -> None:
    while workers:
        workers.popitem()[1].end()


class ProcessTransport(Transport):
    """The groups share one process for each core, and at least two. One that dies is replaced for the next plan."""

    def __init__(self, grouping: Grouping, timeout_s: float, join_s: float) -> None:
        super().__init__(grouping, timeout_s, join_s)
        self.workers: dict[str, Worker] = {}
        self._placed: dict[str, str] = {}
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._most = max(cores, 2)
        weakref.finalize(self, _end, self.workers)

    def _connect(self) -> None:
        """Processes start when they are first needed."""

    def _disconnect(self) -> None:
        _end(self.workers)

    def _host(self, group: str) -> str:
        return self._placed.setdefault(group, str(len(self._placed) % self._most))

    def _expect(self, groups: Sequence[str]) -> None:
        for name in dict.fromkeys(map(self._host, groups)):
            if (worker := self.workers.get(name)) is None or worker.ended:
                if worker is not None:
                    worker.end()
                self._hosts[name] = Presence()
                self.workers[name] = Worker(name, self._received, self._left)
                self._join_by = time.monotonic() + self._join_s

    def _send(self, packet: Packet) -> int:
        data = packet.encoded()
        self.workers[self._host(packet.group)].outbox.put(data)
        return len(data) + 1


def serve_pipes(name: str, new_group: Callable[[], Handler]) -> None:
    """Be a `Worker`'s process, until its parent closes the pipe or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    pipe = os.fdopen(os.dup(1), "wb")
    # Whatever a library prints must not get between the messages.
    os.dup2(2, 1)
    writing = threading.Lock()

    def send(group: str, data: bytes) -> None:
        with writing, suppress(OSError):
            pipe.write(data + b"\n")
            pipe.flush()

    def read() -> None:
        for line in sys.stdin.buffer:
            server.receive(line)
        os._exit(0)

    server = Server([name], new_group, send)
    threading.Thread(target=read, daemon=True).start()
    server.serve()
