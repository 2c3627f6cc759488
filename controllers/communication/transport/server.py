"""The groups' end of a transport."""

import logging
import queue
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controllers.communication.transport.packets import Body, Packet
from controllers.communication.transport.transport import HELLO_EVERY_S

Handler = Callable[[str, Body], Body]
"""One group during one run. It takes a call's kind and body, and gives the answer's body."""
MOST_WAITING = 20_000

log = logging.getLogger("gridloop")


class ForgottenError(Exception):
    """A call builds on what the group does not hold, as after a restart. The caller then sends everything."""


@dataclass
class _Session:
    handler: Handler
    run: str
    number: int = 0
    answer: bytes = b""


class Server:
    """Answers calls one after another, and says hello meanwhile under `names`.

    `new_group` makes a group when a run first calls it. `send` takes a group's name and a message.
    """

    def __init__(
        self,
        names: Sequence[str],
        new_group: Callable[[], Handler],
        send: Callable[[str, bytes], object],
        key: str = "",
    ) -> None:
        self._names = list(names)
        self._new_group = new_group
        self._send = send
        self._key = key
        self._inbox = queue.SimpleQueue[bytes | None]()
        self._sessions: dict[str, _Session] = {}
        self._past_runs = deque[tuple[str, str]](maxlen=MOST_WAITING)
        self._working_for = ""
        self.answered = 0
        self.dropped = 0

    def receive(self, data: bytes) -> None:
        """Takes anything, on any thread."""
        if self._inbox.qsize() < MOST_WAITING:
            self._inbox.put(data)
        else:
            self.dropped += 1

    def stop(self) -> None:
        self._inbox.put(None)

    def presence(self, kind: str) -> bytes:
        """A message of the kind "hello" or "gone"."""
        body = {"groups": self._names, "key": self._key}
        return Packet(kind=kind, group=self._names[0], run=self._working_for, body=body).encoded()

    def serve(self) -> None:
        """Until `stop`."""
        ended = threading.Event()
        greeter = threading.Thread(target=self._greet, args=(ended,), name="gridloop-hello", daemon=True)
        greeter.start()
        try:
            while (data := self._inbox.get()) is not None:
                try:
                    self._take(Packet.decoded(data))
                except ValueError as error:
                    self.dropped += 1
                    log.debug("A message was dropped: %.200s", error)
                if self._inbox.empty():
                    self._working_for = ""
        finally:
            ended.set()
            greeter.join(HELLO_EVERY_S)

    def _greet(self, ended: threading.Event) -> None:
        while not ended.is_set():
            self._send(self._names[0], self.presence("hello"))
            ended.wait(HELLO_EVERY_S)

    def _take(self, call: Packet) -> None:
        known = self._sessions.get(call.group)
        session = known if known is not None and known.run == call.run else None
        if session is not None and call.number <= session.number:
            if call.number == session.number:
                # Its answer may have been lost. To work it out again would take the iteration a step further.
                self._send(call.group, session.answer)
            raise ValueError("it is stale or repeated")
        if session is None and (call.kind != "open" or (call.group, call.run) in self._past_runs):
            raise ValueError("it is of another run")
        self._working_for = call.run
        try:
            session = session or _Session(self._new_group(), call.run)
            body = session.handler(call.kind, call.body)
            session.answer = call.model_copy(update={"kind": "answer", "body": body}).encoded()
        except Exception as error:  # Whatever a call holds, the group must live to answer the next.
            if not isinstance(error, ForgottenError):
                log.warning("Group %.64r cannot answer a call: %s: %.300s", call.group, type(error).__name__, error)
                self.dropped += 1
            self._send(call.group, call.model_copy(update={"kind": "failed", "body": {}}).encoded())
            return
        if known is not None and known.run != call.run:
            self._past_runs.append((call.group, known.run))
        session.number = call.number
        self._sessions[call.group] = session
        self.answered += 1
        self._send(call.group, session.answer)
