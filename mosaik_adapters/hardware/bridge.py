"""What every fleet with a link to the outside is, and what its links have in common."""

import asyncio
import logging
import time
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from grid_models.arrays import Complexes
from grid_models.devices.devices import Devices, Orders
from mosaik_adapters.hardware.settings import HardwareTable

Value = TypeVar("Value")

log = logging.getLogger("gridloop")
quiet = logging.getLogger("gridloop.protocols")
"""For the protocol libraries, which would print a traceback for every stray message. Faults become notices instead."""
for _logger in (quiet, logging.getLogger("pymodbus")):
    _logger.addHandler(logging.NullHandler())


class HardwareLink(Protocol):
    async def open(self) -> None: ...

    async def close(self) -> None:
        """Leave the devices safe, in a bounded time. It follows even an `open` that failed."""


@dataclass(frozen=True)
class LinkSettings:
    """What the links of one run keep to."""

    settings: HardwareTable
    period_s: float
    """The wall time of one interval."""

    @property
    def poll_s(self) -> float:
        return max(min(self.period_s / 4, self.settings.stale_after / 4, self.renew_s, 1.0), 0.02)

    @property
    def renew_s(self) -> float:
        """How often a set-point is sent again, so that one lost message does not make the device fall back."""
        return self.settings.revert_after / 3

    @property
    def answer_s(self) -> float:
        """How long a device may take over one request."""
        return min(max(self.settings.stale_after, 1.0), 5.0)

    @property
    def late_s(self) -> float:
        """How old a plant's sample may be when it arrives."""
        return self.settings.late_after or min(self.period_s, self.settings.stale_after)

    @property
    def settle_s(self) -> float:
        """How long a plant takes to answer its set-points."""
        return min(self.period_s / 5, 1.0) if self.settings.settle is None else self.settings.settle


class Order(Generic[Value]):
    """The run's latest wish for one device. It lapses, so that links do not keep a run alive that has hung."""

    def __init__(self, terms: LinkSettings) -> None:
        self._lasts_s = max(2 * terms.period_s, terms.renew_s)
        self._given: tuple[Value | None, float] = None, 0.0

    def give(self, value: Value | None) -> None:
        self._given = value, time.monotonic() + self._lasts_s

    @property
    def standing(self) -> Value | None:
        value, until = self._given
        return value if time.monotonic() < until else None


class Bell:
    """Wakes a link from any thread."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._loop.call_soon_threadsafe(self._rung.set)

    async def wait(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._rung.wait()
        self._rung.clear()


class Bridge(Devices):
    """`send` starts an interval and `advance` ends it, nearly a period later. Neither waits for the network."""

    resumable = False

    def state(self) -> dict[str, Any]:
        raise TypeError("the state of linked devices is outside this process")

    def restore(self, state: Mapping[str, Any]) -> None:
        raise TypeError("the state of linked devices is outside this process")

    def send(self, step: int, orders: Orders) -> None:
        """Pass the set-points on."""

    @abstractmethod
    def drawing(self) -> Complexes:
        """`(devices,)`: the latest that is known of each one's power, in kW + j kvar. Any thread may ask."""

    def see(self, measurements: Mapping[str, Any]) -> None:
        """Hear of the power flow of the interval that has ended."""
