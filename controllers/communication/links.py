"""Directed links, the fate of what is sent over them, and mailboxes that keep what was last heard."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from controllers.communication.members import COORDINATOR, Members
from controllers.communication.network_model import NetworkModel, Transmission, rounds_late
from grid_models.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from controllers.communication.channel import Channel

BYTES_PER_NUMBER = 8
LOST = -1
CUT = -2
"""In place of a delay: the link dropped the message, or there was no link."""
_UNDECIDED = -3
"""A network model has not been asked yet, since nothing has been sent."""


@dataclass(frozen=True)
class LoggedMessage:
    sender: int
    receiver: int
    round: int
    """When it was sent, counted from 1 in each step."""
    topic: str
    payload: Any
    fate: str = "delivered"
    """Or "late", "lost" or "cut"."""
    step: int = 0
    hops: int = 1


class Links:
    """Link `k` leads from `sender[k]` to `receiver[k]`. All that it carries in one round shares one fate."""

    def __init__(self, channel: "Channel", members: Members, sender: Ints, receiver: Ints) -> None:
        self.channel = channel
        self.members = members
        self.sender = sender
        self.receiver = receiver
        self.agents = len(members)
        self.present = np.ones(self.agents, bool)
        """A method clears this for agents that have not joined. They sleep, and nothing reaches them."""
        self._drawn: tuple[int, Ints] | None = None
        self._down = np.zeros(len(sender), bool)
        self._waiting: dict[int, list[tuple[int, LoggedMessage]]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self.sender)

    @property
    def awake(self) -> Bools:
        """`(agents,)`: whose clock ticks in this round. The others should not compute, and do not send."""
        if self.channel.conditions.slowest_clock == 1:
            return self.present.copy()
        period, phase = self._clocks
        now = self.channel.traffic.rounds
        return self.present & (np.floor(now / period + phase) > np.floor((now - 1) / period + phase))

    @property
    def active(self) -> Bools:
        """`(links,)`: those that belong to this round's graph, as the agents know it. They may still fail."""
        return np.ones(len(self), bool)

    def hops(self) -> Floats:
        """`(links,)`: the length of each link's route in this round, infinite while it is cut."""
        return np.ones(len(self))

    def joins(self, sender: int, receiver: int) -> bool:
        """Whether a link leads from one to the other, in any round."""
        return (sender, receiver) in self._numbers

    def send(self, sender: int, receiver: int, topic: str, payload: Any) -> None:
        """Send any object to a neighbour. It is not copied, so neither side may change it afterwards."""
        if (link := self._numbers.get((sender, receiver))) is None:
            raise ValueError(f"agent {sender} has no link to {receiver}")
        now = self.channel.traffic.rounds
        delay = int(self.transmit(np.array([link]), topic, [payload], count_numbers(payload))[0])
        if delay >= 0:
            self._waiting[receiver].append(
                (now + delay, LoggedMessage(sender, receiver, now, topic, payload, _fate(delay)))
            )

    def receive(self, receiver: int) -> list[LoggedMessage]:
        """What has arrived through `send` since the last call, in the order of sending."""
        now = self.channel.traffic.rounds
        waiting = self._waiting.pop(receiver, [])
        self._waiting[receiver] = [item for item in waiting if item[0] > now]
        return [message for due, message in waiting if due <= now]

    def _fates(self) -> Ints:
        """`(links,)`: this round's delay in rounds, or `LOST` or `CUT`."""
        now = self.channel.traffic.rounds
        if self._drawn is None or self._drawn[0] != now:
            self._drawn = now, self._draw(np.inf if self._drawn is None else abs(now - self._drawn[0]))
        if self.present.all():
            return self._drawn[1]
        there = np.append(self.present, True)
        return np.where(there[self.sender] & there[self.receiver], self._drawn[1], CUT)

    def transmit(self, links: Ints, topic: str, payloads: Any, numbers_each: Ints | int) -> Ints:
        """Count and log one message on each of `links`. Returns their delays in rounds, or `LOST` or `CUT`.

        Not for methods: agents cannot know these.
        """
        channel = self.channel
        fates = self._fates()[links]
        hops = self.hops()[links]
        hops = np.where(np.isfinite(hops), hops, 1).astype(np.int64)
        if channel.network is not None:
            sizes = np.broadcast_to(numbers_each, links.shape)
            for k in np.flatnonzero(fates == _UNDECIDED):
                fates[k] = self._decide(channel.network, int(links[k]), topic, int(sizes[k]), int(hops[k]))
        channel.traffic.messages += int(hops.sum())
        channel.traffic.bytes += BYTES_PER_NUMBER * int((hops * numbers_each).sum())
        channel.traffic.lost += int(np.count_nonzero(fates < 0))
        channel.traffic.late += int(np.count_nonzero(fates > 0))
        if channel.log is not None:
            now = channel.traffic.rounds
            ends = (self.sender[links].tolist(), self.receiver[links].tolist())
            channel.log += [
                LoggedMessage(sender, receiver, now, topic, deepcopy(payload), _fate(fate), channel.step, length)
                for sender, receiver, payload, fate, length in zip(*ends, payloads, fates, hops.tolist(), strict=True)
            ]
        return fates

    def _decide(self, network: NetworkModel, link: int, topic: str, numbers: int, hops: int) -> int:
        assert self._drawn is not None
        sender, sender_bus = self._parties[self.sender[link]]
        receiver, receiver_bus = self._parties[self.receiver[link]]
        message = Transmission(
            time_s=self.channel.now_s,
            round=self.channel.traffic.rounds,
            topic=topic,
            sender=sender,
            receiver=receiver,
            sender_bus=sender_bus,
            receiver_bus=receiver_bus,
            bytes=BYTES_PER_NUMBER * numbers,
            hops=hops,
        )
        delay = rounds_late(network, message)
        fate = self._drawn[1][link] = LOST if delay is None else delay
        return fate

    @cached_property
    def _parties(self) -> dict[int, tuple[str, int | None]]:
        """Each one's name and bus, by its number."""
        members = self.members
        buses = [None] * len(members) if members.network is None or members.bus is None else members.bus_labels.tolist()
        return {COORDINATOR: ("coordinator", None), **dict(enumerate(zip(members.names, buses, strict=True)))}

    def _draw(self, rounds_passed: float) -> Ints:
        conditions = self.channel.conditions
        rng = self.channel.rng
        routes = self.hops()
        usable = np.isfinite(routes)
        if self.channel.network is not None:
            return np.where(usable, _UNDECIDED, CUT)
        hops = np.where(usable, routes, 1).astype(np.int64)
        delay = np.zeros(len(self), np.int64)
        if conditions.delay:
            delay += hops * int(conditions.delay) + rng.binomial(hops, conditions.delay % 1)
        if conditions.jitter:
            delay += rng.integers(conditions.jitter + 1, size=len(self))
        if conditions.loss:
            down = rng.random(len(self)) >= (1 - conditions.loss) ** hops
            # Gilbert's two states: a link keeps its state or draws it anew, which leaves the mean loss as it is.
            if (run := conditions.burst * (1 - conditions.loss)) > 1:
                down = np.where(rng.random(len(self)) < (1 - 1 / run) ** rounds_passed, self._down, down)
            delay[down] = LOST
            self._down = down
        delay[~usable] = CUT
        return delay

    @cached_property
    def _numbers(self) -> dict[tuple[int, int], int]:
        return {pair: link for link, pair in enumerate(zip(self.sender.tolist(), self.receiver.tolist(), strict=True))}

    @cached_property
    def _clocks(self) -> tuple[Floats, Floats]:
        """Periods and phases. They follow from the names, so an agent keeps its clock from step to step."""
        seeds = ([self.channel.seed, crc32(name.encode(errors="replace"))] for name in self.members.names)
        draws = np.array([np.random.default_rng(seed).random(2) for seed in seeds]).reshape(-1, 2)
        return 1 + (self.channel.conditions.slowest_clock - 1) * draws[:, 0], draws[:, 1]


class Mailbox:
    """One topic on some links. The receiving end of each keeps the newest value that has reached it."""

    def __init__(self, links: Links, which: Ints, topic: str, initial: ArrayLike) -> None:
        self._links = links
        self._which = which
        self.topic = topic
        self.heard = np.array(initial, order="C")
        """`(links, ...)`, changed in place by each `send`."""
        if self.heard.dtype.kind != "c":
            self.heard = self.heard.astype(float, copy=False)
        if self.heard.shape[:1] != which.shape:
            raise ValueError(f"{topic}: the first values need one row for each of {len(which)} links")
        self.fresh = np.zeros(len(which), bool)
        """Where the last `send` brought something new."""
        self.sent_in = np.full(len(which), -1)
        """The round in which each value was sent; -1 where nothing has been heard."""
        self._under_way: dict[int, list[tuple[int, Ints, np.ndarray]]] = defaultdict(list)

    def send(self, values: ArrayLike, sending: Bools | None = None) -> np.ndarray:
        """Send a row of `values` on each link, take in all that is due, and return `heard`.

        Only links in `sending`, `(links,)`, carry anything, and only if they are active and their sender is awake.
        Late messages arrive during later calls, so call it in every round, if need be with nobody sending.
        """
        links = self._links
        now = self._links.channel.traffic.rounds
        going = (links.active & np.append(links.awake, True)[links.sender])[self._which]
        rows = np.flatnonzero(going if sending is None else going & sending)
        values = np.broadcast_to(values, self.heard.shape)
        delays = links.transmit(self._which[rows], self.topic, (values[row] for row in rows), self.heard[:1].size)
        for delay in np.flatnonzero(np.bincount(delays[delays >= 0])).tolist():
            batch = rows[delays == delay]
            self._under_way[now + delay].append((now, batch, values[batch]))
        self.fresh = np.zeros(len(self._which), bool)
        for due in sorted(due for due in self._under_way if due <= now):
            for sent_in, batch, payload in self._under_way.pop(due):
                newer = self.sent_in[batch] <= sent_in
                kept = batch[newer]
                self.heard[kept] = payload if len(kept) == len(batch) else payload[newer]
                self.sent_in[kept] = sent_in
                self.fresh[kept] = True
        return self.heard


def count_numbers(payload: Any) -> int:
    """The size of arrays, numbers, and containers or dataclasses of them."""
    if isinstance(payload, np.ndarray):
        return payload.size
    if is_dataclass(payload):
        payload = [getattr(payload, field.name) for field in fields(payload)]
    if isinstance(payload, Mapping):
        payload = list(payload.values())
    if isinstance(payload, list | tuple | set | frozenset):
        return sum(map(count_numbers, payload))
    return int(payload is not None)


def _fate(delay: int) -> str:
    return {0: "delivered", LOST: "lost", CUT: "cut"}.get(int(delay), "late")
