"""The calling end of a transport: calls, their answers, and knowing who is there."""

import logging
import math
import secrets
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from controllers.communication.transport.groups import Grouping
from controllers.communication.transport.packets import Body, Packet, Shapes, require

HELLO_EVERY_S = 0.5
REPEAT_AFTER_S = 1.5
LOOK_EVERY_S = 0.1
LONGEST_CALL_S = 300.0
"""For a group that says that it is still working, as while it compiles."""

log = logging.getLogger("gridloop")


class Carrier(Protocol):
    """What carries calls to groups in other processes. `Transport` describes the methods."""

    only_divisible: bool
    """Whether fleets that are not `divisible` stay with the controller."""

    @property
    def grouping(self) -> Grouping: ...

    def gather(self, groups: Sequence[str], until: float) -> list[str]: ...

    def call(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes], step: int, round: int
    ) -> Callable[[float], dict[str, Body | None]]: ...

    def take_counts(self) -> tuple[int, int]: ...

    def close(self) -> None: ...


@dataclass
class Presence:
    """What is known of a process that serves groups. Times are on `time.monotonic`."""

    heard_at: float = -math.inf
    working_at: float = -math.inf
    """When it last said that it works on a call of this run."""
    left_at: float = -math.inf
    key: str = ""
    """The public key that its devices' states are sealed with, if any."""


@dataclass
class _Call:
    packet: Packet
    shapes: Shapes
    sent_at: float
    repeated_at: float
    answer: Packet | None = None


class Transport(ABC):
    """It connects at its first use, and again after `close`.

    A group is given up on after `timeout_s` without a sign of life. One that has never been heard of is waited for
    until `join_s` after connecting.
    """

    only_divisible = False

    def __init__(self, grouping: Grouping, timeout_s: float, join_s: float) -> None:
        self.grouping = grouping
        self._timeout_s = timeout_s
        self._join_s = join_s
        self._changed = threading.Condition()
        self._hosts: defaultdict[str, Presence] = defaultdict(Presence)
        self._calls: dict[str, _Call] = {}
        self._run = ""
        self._number = 0
        self._join_by = -math.inf
        self._gathered_at = -math.inf
        self._bytes = 0
        self._dropped = 0

    @abstractmethod
    def _connect(self) -> None:
        """Raises `InputError` if the settings cannot work."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    @abstractmethod
    def _send(self, packet: Packet) -> int:
        """Hand a call over without waiting. Returns its bytes."""

    def _host(self, group: str) -> str:
        """The name under which the process that serves a group says hello."""
        return group

    def _expect(self, groups: Sequence[str]) -> None:  # noqa: B027
        """Start the processes of these groups, if that is the transport's job."""

    def _repeat(self, packet: Packet) -> int:
        """Send a call again that may have been lost. Returns its bytes."""
        return 0

    def _unseal(self, body: Body) -> None:  # noqa: B027
        """Decrypt, in place, what an answer holds for the devices. Raises `ValueError` if that fails."""

    def _announce_wait(self, groups: Sequence[str]) -> None:  # noqa: B027
        """Tell the user which groups have yet to be started."""

    def close(self) -> None:
        if self._run:
            self._run = ""
            self._disconnect()
            with self._changed:
                self._hosts.clear()

    def gather(self, groups: Sequence[str], until: float) -> list[str]:
        """Begin a plan. Returns those of `groups` that are there, by `until` at the latest."""
        if not self._run:
            self._connect()
            self._run = secrets.token_hex(8)
            self._join_by = time.monotonic() + self._join_s
        self._expect(groups)
        announce_at = time.monotonic() + 4 * HELLO_EVERY_S
        with self._changed:
            while (now := time.monotonic()) < min(until, self._join_by) and (new := self._unheard(groups)):
                if now > announce_at:
                    announce_at = math.inf
                    self._announce_wait(new)
                self._changed.wait(min(LOOK_EVERY_S, until - now))
            self._gathered_at = now
            return [group for group in groups if self._present(self._hosts[self._host(group)], now)]

    def call(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes], step: int, round: int
    ) -> Callable[[float], dict[str, Body | None]]:
        """Send each group its body. The result takes a deadline, and gives the answers that came, in their `shapes`.

        A group that says that it cannot answer gives None.
        """
        self._number += 1
        now = time.monotonic()
        calls = {}
        for group, body in bodies.items():
            packet = Packet(
                kind=kind, group=group, run=self._run, number=self._number, step=step, round=round, body=body
            )
            calls[group] = _Call(packet, shapes[group], now, now)
        self._calls = calls
        sent = sum(self._send(call.packet) for call in calls.values())
        with self._changed:
            self._bytes += sent
        return lambda until: self._answers(calls, until)

    def take_counts(self) -> tuple[int, int]:
        """The bytes sent and received, and the messages dropped, since they were last taken."""
        with self._changed:
            counts = self._bytes, self._dropped
            self._bytes = self._dropped = 0
        return counts

    def _unheard(self, groups: Sequence[str]) -> list[str]:
        hosts = ((group, self._hosts[self._host(group)]) for group in groups)
        return [group for group, host in hosts if host.heard_at == host.left_at == -math.inf]

    def _present(self, host: Presence, now: float) -> bool:
        return host.heard_at > max(host.left_at, now - self._timeout_s)

    def _answers(self, calls: Mapping[str, _Call], until: float) -> dict[str, Body | None]:
        while True:
            with self._changed:
                now = time.monotonic()
                waiting = [call for call in calls.values() if call.answer is None and self._hopeful(call, now)]
                if not waiting or now >= until:
                    answers = {group: call.answer for group, call in calls.items() if call.answer is not None}
                    return {group: came.body if came.kind == "answer" else None for group, came in answers.items()}
                due = [call for call in waiting if now - max(call.repeated_at, self._sign(call)) > REPEAT_AFTER_S]
                if not due:
                    self._changed.wait(min(LOOK_EVERY_S, until - now))
            for call in due:
                call.repeated_at = now
                sent = self._repeat(call.packet)
                with self._changed:
                    self._bytes += sent

    def _sign(self, call: _Call) -> float:
        return max(call.sent_at, self._hosts[self._host(call.packet.group)].working_at)

    def _hopeful(self, call: _Call, now: float) -> bool:
        stayed = self._hosts[self._host(call.packet.group)].left_at < self._gathered_at
        return stayed and now - self._sign(call) < self._timeout_s and now - call.sent_at < LONGEST_CALL_S

    def _left(self, host: str) -> None:
        with self._changed:
            self._hosts[host].left_at = time.monotonic()
            self._changed.notify_all()

    def _received(self, data: bytes) -> None:
        """Takes anything, on any thread."""
        with self._changed:
            self._bytes += len(data)
            try:
                self._take(Packet.decoded(data))
            except ValueError as error:
                self._dropped += 1
                log.debug("A message was dropped: %.200s", error)

    def _take(self, packet: Packet) -> None:
        if packet.kind in ("hello", "gone"):
            self._note_presence(packet)
            return
        call = self._calls.get(packet.group)
        if call is None or call.answer is not None or (packet.run, packet.number) != (self._run, call.packet.number):
            raise ValueError("it is stale or repeated")
        if packet.kind == "answer":
            require(packet.body, call.shapes)
            self._unseal(packet.body)
        elif packet.kind != "failed":
            raise ValueError("its kind is unknown")
        call.answer = packet
        self._hosts[self._host(packet.group)].heard_at = time.monotonic()
        self._changed.notify_all()

    def _note_presence(self, packet: Packet) -> None:
        names = packet.body.get("groups")
        key = packet.body.get("key", "")
        if not isinstance(names, list) or not all(isinstance(text, str) for text in [*names, key]):
            raise ValueError("it must list its groups")
        now = time.monotonic()
        for name in self._known(names, key if packet.kind == "hello" else None):
            host = self._hosts[name]
            if packet.kind == "gone":
                host.left_at = now
                continue
            host.heard_at = now
            host.key = key
            if packet.run and packet.run == self._run:
                host.working_at = now
        self._changed.notify_all()

    def _known(self, names: list[str], key: str | None) -> list[str]:
        """The hosts that a hello with this key, or a farewell, is about. Raises `ValueError` if it cannot be used."""
        return names
