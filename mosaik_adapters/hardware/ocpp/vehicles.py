"""The transactions at real chargers as a fleet of vehicles."""

import math
from typing import Any

import numpy as np

from grid_models.arrays import Complexes
from grid_models.devices.devices import Orders, Outcome
from grid_models.devices.vehicles.chargers import Chargers
from grid_models.errors import first_few
from grid_models.messages.states.vehicles import EvFleetState, HeldEvFleetState
from mosaik_adapters.hardware.bridge import Bridge
from mosaik_adapters.hardware.ocpp.central import CentralSystem
from mosaik_adapters.hardware.ocpp.currents import signalled_a
from mosaik_adapters.hardware.settings import LEAST_A

MET_KWH = 0.01


class PluggedVehicles(Bridge, Chargers):
    """One device per connector, whose session is written anew for each transaction.

    OCPP 1.6 tells neither what a vehicle needs nor when it leaves, so both come from the charger's table.
    The minimum current and the minimum on and off times are kept here, whether or not the plan knows of them.
    """

    def __init__(self, model: Any, central: CentralSystem) -> None:
        super().__init__(model.sessions, model.timeline)
        self.central = central
        self.settings = central.terms.settings
        self._connectors = [connector for group in central.connectors.values() for connector in group]
        self._present = np.zeros(len(self), bool)
        self.agent = model.agent
        self._set_kw = np.zeros(len(self))
        self._running = np.zeros(len(self), bool)
        self._held_until_s = np.zeros(len(self))
        """Until when each stays running, or stays paused."""
        self._last_ids: list[int | None] = [None] * len(self)

    def _arrive(self, step: int) -> None:
        start_s, end_s = self._edges_s(step)
        step_s = self.timeline.step_s
        for at, connector in enumerate(self._connectors):
            if connector.transactions and not self._present[at]:
                self._present[at] = True
                charger = connector.charger
                if connector.transactions[0].id == self._last_ids[at]:
                    # It was taken to have left, and its account is closed. What it still needs is a new session.
                    self.sessions.energy_kwh[at] = max(self.remaining_kwh[at], 0.0)
                else:
                    self.sessions.energy_kwh[at] = charger.energy_kwh
                    self.sessions.departure_s[at] = start_s + math.ceil(charger.stay / step_s) * step_s
                    self._running[at] = False
                    self._held_until_s[at] = 0.0
                self._last_ids[at] = connector.transactions[0].id
                self.remaining_kwh[at] = self.sessions.energy_kwh[at]
                self.sessions.arrival_s[at] = start_s
        # One that overstays could leave at any moment.
        np.maximum(self.sessions.departure_s, end_s, out=self.sessions.departure_s)

    def state_message(self, step: int) -> EvFleetState:
        self._arrive(step)
        index = np.flatnonzero(self._present)
        if self.agent == Chargers.agent:
            return self._described(index)
        chargers = [self._connectors[at].charger for at in index]
        remaining_kwh = self.remaining_kwh[index]
        held_until_s = self._held_until_s[index]
        fields = self._common_fields() | self._fields(index)
        fields["max_kw"] = np.array([charger.most_a * charger.kw_per_a for charger in chargers])
        fields["remaining_kwh"] = np.where(remaining_kwh > MET_KWH, remaining_kwh, 0.0)
        return HeldEvFleetState(
            **fields,
            min_kw=self.sessions.extra["min_kw"][index],
            on_until_s=held_until_s * self._running[index],
            off_until_s=held_until_s * ~self._running[index],
        )

    def send(self, step: int, orders: Orders) -> None:
        for at, connector in enumerate(self._connectors):
            limit_a = self._limit_a(at, self._edges_s(step)[0], orders)
            self._set_kw[at] = limit_a * connector.charger.kw_per_a
            connector.meter.begin()
            connector.order.give(limit_a)
        self.central.wake()

    def drawing(self) -> Complexes:
        return np.array([connector.meter.latest for connector in self._connectors])

    def _limit_a(self, at: int, now_s: float, orders: Orders) -> float:
        charger = self._connectors[at].charger
        need_kwh = self.remaining_kwh[at] if self._present[at] else charger.energy_kwh
        need_kw = need_kwh / self.timeline.hours
        wanted_kw = np.nan_to_num(orders.p_kw[at], nan=0.0 if orders.controlled else charger.max_kw)
        if self.agent == Chargers.agent and wanted_kw >= 0.99 * need_kw:
            # The last of a request goes out at once, however little it is. A plan that knows the minimum sees to that.
            wanted_kw = max(need_kw + 0.1 * charger.kw_per_a, LEAST_A * charger.kw_per_a)
        limit_a = signalled_a(wanted_kw / charger.kw_per_a, charger.most_a)
        if not (orders.supplied[at] and need_kwh > MET_KWH):
            limit_a = 0.0
        elif self._present[at] and now_s < self._held_until_s[at]:
            limit_a = max(limit_a, LEAST_A) if self._running[at] else 0.0
        if self._present[at] and self._running[at] != (limit_a > 0):
            self._running[at] = limit_a > 0
            self._held_until_s[at] = now_s + (charger.min_on if limit_a else charger.min_off)
        return limit_a

    def advance(self, step: int, orders: Orders) -> Outcome:
        self._arrive(step)
        index = np.flatnonzero(self._present)
        end_s = self._edges_s(step)[1]
        connectors = [self._connectors[at] for at in index]
        notices = self._link_notices()
        p_kw = np.zeros(len(index))
        stale = np.zeros(len(index), bool)
        ended = np.array([connector.transactions[0].ended for connector in connectors], bool)
        for at, connector in enumerate(connectors):
            power_kva, gap_s = connector.meter.mean()
            p_kw[at] = power_kva.real * orders.supplied[index[at]]
            stale[at] = gap_s > self.settings.stale_after
            if connector.meter.age_s > max(self.settings.revert_after, self.settings.stale_after):
                # If it is cut off from us, its profile has run out by now.
                p_kw[at] = min(p_kw[at], self.central.table.fallback_a * connector.charger.kw_per_a)
        if stale.any():
            names = first_few(self.sessions.name[index[stale]], 10)
            notices["stale"] = f"No fresh meter value from {names}; taken to draw {p_kw[stale].sum():.2f} kW."
        self.remaining_kwh[index] -= p_kw * self.timeline.hours
        columns = {"remaining_kwh": np.maximum(self.remaining_kwh[index], 0.0), "set_kw": self._set_kw[index]}
        outcome = Outcome(index, p_kw, np.zeros(len(index)), columns | {"stale": stale}, notices=notices)
        self.sessions.departure_s[index[ended]] = end_s
        self._settle(index[ended | (step == self.timeline.steps - 1)], end_s, outcome)
        for at in index[ended]:
            self._connectors[at].transactions.popleft()
            self._present[at] = False
        outcome.totals["stale_readings"] = int(stale.sum())
        return outcome

    def _link_notices(self) -> dict[str, str]:
        central = self.central
        faults = {name: "it is not connected" for name in central.connectors if name not in central.stations}
        faults |= {name: central.faults.pop(name) for name in list(central.faults)}
        texts = [f"{name or 'OCPP'}: {fault}." for name, fault in faults.items()]
        return {"link": " ".join(texts[:10])} if texts else {}
