"""The coordinator's calls to groups of agents within one control step, wherever the groups run."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

from controllers.communication.channel import Channel
from controllers.communication.members import Outage
from controllers.communication.transport.packets import Body, Shapes
from grid_models.arrays import Ints

ITERATION = ("begin", "prox", "costs", "fix", "exclude", "finish")
"""The kinds of call that a silent group misses. Its devices' side answers all others, for their fallback."""
WAITING_SHARE = 0.4
"""Under a deadline, a call may take this share of the time that is left."""
LEAST_SHARE = (0.1, 0.3)
"""Or if that is more, these shares of all the time: a call of the iteration, and any other."""


@dataclass(frozen=True)
class Call:
    kind: str
    bodies: Mapping[str, Body]
    """By the group's name."""
    shapes: Mapping[str, Shapes]
    """What each answer must hold."""
    step: int
    round: int
    wait_s: float


@dataclass
class Replies:
    answers: dict[str, Body] = field(default_factory=dict)
    silent: list[str] = field(default_factory=list)
    """The groups that have been given up on in this step."""
    wire_bytes: int = 0
    dropped: int = 0


class Reach(Protocol):
    """The way to some groups."""

    def call(self, call: Call) -> Callable[[], Replies]:
        """Send each group its body. The result waits for the answers."""


@dataclass(frozen=True)
class GroupRecord:
    """What the coordinator knows of a group in this step."""

    reach: Reach
    nodes: Ints
    """Those of which it gets prices and gives sums, rising. It numbers them from 0."""
    devices: Sequence[str]


class GroupCalls:
    """A group that falls silent is cut off for the rest of the step, as by an outage."""

    def __init__(self, channel: Channel, deadline: float) -> None:
        self.groups: dict[str, GroupRecord] = {}
        self.silent: list[str] = []
        self.contexts: dict[str, dict[str, Body]] = {}
        """By group and fleet: price contexts that travel with the group's next call."""
        self._channel = channel
        self._deadline = deadline
        self._began = time.monotonic()
        self._labels = count()

    def new_label(self) -> str:
        """A name under which groups are to keep a schedule until the step ends."""
        return str(next(self._labels))

    def send(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes]
    ) -> Callable[[], dict[str, Body]]:
        """Send each group its body. The result waits for the answers."""
        left_s = self._deadline - time.monotonic()
        wait_s = max(WAITING_SHARE * left_s, LEAST_SHARE[kind not in ITERATION] * (self._deadline - self._began), 0.0)
        traffic = self._channel.traffic
        by_reach: dict[Reach, dict[str, Body]] = {}
        for name, body in bodies.items():
            contexts = {"contexts": self.contexts[name]} if name in self.contexts else {}
            by_reach.setdefault(self.groups[name].reach, {})[name] = body | contexts
        coming = [
            reach.call(
                Call(kind, own, {name: shapes[name] for name in own}, self._channel.step, traffic.rounds, wait_s)
            )
            for reach, own in by_reach.items()
        ]

        def answers() -> dict[str, Body]:
            came: dict[str, Body] = {}
            for wait in coming:
                replies = wait()
                came |= replies.answers
                traffic.wire_bytes += replies.wire_bytes
                traffic.dropped += replies.dropped
                for name in replies.silent:
                    self._give_up(name)
            for name in came:
                self.contexts.pop(name, None)
            return came

        return answers

    def _give_up(self, name: str) -> None:
        if name not in self.silent:
            self._channel.outages.append(Outage(devices=self.groups[name].devices))
            self.silent.append(name)
            self._channel.notices["silent-group"] = (
                f"These groups of agents were not there, or did not answer in time: {', '.join(self.silent)}."
            )
