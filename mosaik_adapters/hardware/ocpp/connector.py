"""What is known of one connector. It outlives its charger's connections."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from mosaik_adapters.hardware.bridge import LinkSettings, Order
from mosaik_adapters.hardware.meter import Meter
from mosaik_adapters.hardware.ocpp.currents import ENERGY, measured_kw, total
from mosaik_adapters.hardware.settings import ChargerTable


@dataclass
class Transaction:
    id: int
    start: object = None
    """What its StartTransaction said, by which one that is sent twice is known."""
    ended: bool = False


class Connector:
    """Its `order` is a current in A. The link appends to `transactions`, and the run takes ended ones off the front."""

    def __init__(self, charger: ChargerTable, number: int, terms: LinkSettings) -> None:
        self.charger = charger
        self.number = number
        self.meter = Meter(charger.max_kw)
        self.order = Order[float](terms)
        self.transactions: deque[Transaction] = deque()
        self.open: Transaction | None = None
        self._known: deque[int] = deque(maxlen=100)
        self._register: tuple[float, float] | None = None

    def start(self, transaction: Transaction) -> None:
        self.stop()
        self.meter.rest()
        self._known.append(transaction.id)
        self.open = transaction
        self._register = None
        self.transactions.append(transaction)

    def stop(self) -> None:
        if self.open is not None:
            self.meter.rest()
            self.open.ended = True
            self.open = None

    def read(self, reading: Mapping[str, Any], transaction_id: int | None) -> None:
        """Take a MeterValue. Raises `ValueError` if it makes no sense."""
        if transaction_id is not None and transaction_id not in self._known and self.open is None:
            # The vehicle was charging before the run began.
            self.start(Transaction(transaction_id))
        if self.open is None or transaction_id not in (None, self.open.id):
            return
        samples = reading["sampled_value"]
        if (p_kw := measured_kw(samples, self.charger)) is None:
            p_kw = self._from_register(total(samples, ENERGY), datetime.fromisoformat(reading["timestamp"]).timestamp())
        if p_kw is not None:
            if p_kw < -0.01 * self.charger.max_kw:
                raise ValueError(f"it reads {p_kw:g} kW")
            self.meter.add(complex(max(p_kw, 0.0)))

    def _from_register(self, energy_wh: float | None, at_s: float) -> float | None:
        """Time stamps are often in whole seconds, so readings that are closer than that are passed over."""
        if energy_wh is None or not math.isfinite(energy_wh):
            raise ValueError("it holds neither a power, a current nor an energy")
        if self._register is not None and abs(at_s - self._register[1]) < 1:
            return None
        before = self._register
        self._register = (energy_wh, at_s)
        return None if before is None else 3.6 * (energy_wh - before[0]) / (at_s - before[1])
