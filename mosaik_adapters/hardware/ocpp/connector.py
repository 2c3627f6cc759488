"""What is known of one connector. It outlives its charger's connections."""

import asyncio
import math
import time
from collections import deque
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from mosaik_adapters.hardware.bridge import LinkSettings, Order
from mosaik_adapters.hardware.meter import Meter
from mosaik_adapters.hardware.ocpp.clock import ChargerClock, seconds_of
from mosaik_adapters.hardware.ocpp.currents import ENERGY, measured_kw, total
from mosaik_adapters.hardware.ocpp.register import Register
from mosaik_adapters.hardware.settings import ChargerTable

_IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")


@dataclass
class Transaction:
    id: int
    start: object = None
    """What its StartTransaction said, by which one that is sent twice is known."""
    live: bool = False
    """Whether a message that was not queued has shown it. Only then is it a vehicle."""
    ended: bool = False


class Connector:
    """Its `order` is a current in A. The link appends to `transactions`, and the run takes ended ones off the front."""

    def __init__(self, charger: ChargerTable, number: int, terms: LinkSettings, clock: ChargerClock) -> None:
        self.charger = charger
        self.number = number
        self.meter = Meter(charger.max_kw)
        self.order = Order[float](terms)
        self.transactions: deque[Transaction] = deque()
        self.open: Transaction | None = None
        self.accepted = (0.0, 0.0)
        """The current of the transaction's profile, and when that runs out, on `time.monotonic`."""
        self.fallback_a = charger.most_a
        """The current without such a profile."""
        self._settings = terms.settings
        self._clock = clock
        self._finished: deque[int] = deque(maxlen=100)
        self._started_s: float | None = None
        self._leaving: asyncio.TimerHandle | None = None
        self._register = Register()
        self._power_read_at = -math.inf

    def reconnect(self) -> None:
        """The charger has called again, perhaps with other settings."""
        self._power_read_at = -math.inf

    def start(self, transaction: Transaction, stamp_s: float | None = None) -> None:
        """`stamp_s` is by the charger's clock."""
        if self.open is not None:
            self.finish(self.open.id)
        self.open = transaction
        self.accepted = (0.0, 0.0)
        self._started_s = stamp_s
        self._register = Register()
        if self._clock.is_live(stamp_s, time.time()):
            self._confirm()

    def finish(self, transaction_id: int) -> None:
        """That transaction is over for good, whichever connector had it."""
        self._finished.append(transaction_id)
        if self.open is not None and self.open.id == transaction_id:
            self._leave()

    def hear_status(self, status: str, stamp_s: float | None) -> None:
        """`Available` may be overtaken by the next start, so it ends a transaction only if nothing contradicts it."""
        if self.open is None or (stamp_s is not None and self._started_s is not None and stamp_s < self._started_s):
            return
        if status == "Available" and self._leaving is None:
            self._leaving = asyncio.get_running_loop().call_later(self._settings.stale_after, self._leave)
        elif status in _IN_TRANSACTION and self._clock.is_live(stamp_s, time.time()):
            self._confirm()

    def _confirm(self) -> None:
        self._stay()
        if self.open is not None and not self.open.live:
            self.open.live = True
            self.meter.rest()
            self.transactions.append(self.open)

    def _stay(self) -> None:
        if self._leaving is not None:
            self._leaving.cancel()
        self._leaving = None

    def _leave(self) -> None:
        self._stay()
        if self.open is not None:
            self.meter.rest()
            self.open.ended = True
            self.open = None

    def read(self, entries: Any, transaction_id: int | None) -> None:
        """Take the entries of a MeterValues, unchecked. Raises `ValueError` if they make no sense."""
        now_s = time.time()
        samples = _by_time(entries, now_s)
        # Only the newest is put to the clock, so that a batch of old entries does not pass for a queue.
        newest = max(samples, default=now_s)
        if not samples or not self._clock.is_live(newest if newest != now_s else None, now_s):
            return
        if transaction_id is not None and transaction_id not in self._finished and self.open is None:
            # The vehicle was charging before the run began, or was wrongly taken to have left.
            self.start(Transaction(transaction_id))
        if self.open is None or transaction_id not in (None, self.open.id):
            return
        if transaction_id is not None:
            self._confirm()
        recent = {at_s: samples[at_s] for at_s in sorted(samples) if newest - at_s <= self._settings.stale_after}
        if powers_kw := self._powers_kw(recent):
            if not all(-0.01 * self.charger.max_kw <= p_kw < math.inf for p_kw in powers_kw):
                raise ValueError(f"it reads {', '.join(f'{p_kw:g}' for p_kw in powers_kw)} kW")
            if min(powers_kw) > 0.1 * self.charger.max_kw:
                self._confirm()
            if self.open.live:
                for p_kw in (fmean(powers_kw), powers_kw[-1]):
                    self.meter.add(complex(max(p_kw, 0.0)))

    def _powers_kw(self, samples: dict[float, list[Any]]) -> list[float]:
        """In the order of time. The register counts only while the charger gives nothing better."""
        now = time.monotonic()
        measured = [p_kw for each in samples.values() if (p_kw := measured_kw(each, self.charger)) is not None]
        if readable := [p_kw for p_kw in measured if not math.isnan(p_kw)]:
            self._power_read_at = now
            return readable
        energies = {at_s: wh for at_s, each in samples.items() if (wh := total(each, ENERGY)) is not None}
        if now - self._power_read_at <= self._settings.stale_after or not energies:
            return measured
        if not all(map(math.isfinite, energies.values())):
            raise ValueError("its energy register cannot be read")
        limit_a, until = self.accepted
        offered_kw = (limit_a if now < until else self.fallback_a) * self.charger.kw_per_a
        return [self._register.power_kw(wh, at_s, offered_kw) for at_s, wh in energies.items()]


def _by_time(entries: Any, now_s: float) -> dict[float, list[Any]]:
    """The samples of all entries by their time stamp, or by `now_s` where they have none."""
    samples = dict[float, list[Any]]()
    for entry in entries if isinstance(entries, list) else [None]:
        if not (isinstance(entry, dict) and isinstance(listed := entry.get("sampled_value"), list)):
            raise ValueError("it is not a list of entries with samples")
        stamp_s = seconds_of(entry.get("timestamp"))
        samples.setdefault(now_s if stamp_s is None else stamp_s, []).extend(s for s in listed if isinstance(s, dict))
    return samples
