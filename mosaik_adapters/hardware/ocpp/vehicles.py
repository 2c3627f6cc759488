"""The transactions at real chargers as a fleet of vehicles."""

from typing import Any

import numpy as np

from grid_models.devices.devices import Orders, Outcome
from grid_models.devices.vehicles.chargers import Chargers
from grid_models.messages.states.vehicles import EvFleetState
from mosaik_adapters.hardware.bridge import Bridge
from mosaik_adapters.hardware.ocpp.central import CentralSystem
from mosaik_adapters.hardware.ocpp.currents import signalled_a

MET_KWH = 0.01


class PluggedVehicles(Bridge, Chargers):
    """One device per connector, whose session is written anew for each transaction.

    OCPP 1.6 tells neither what a vehicle needs nor when it leaves, so both come from the charger's table.
    """

    def __init__(self, model: Any, central: CentralSystem) -> None:
        super().__init__(model.sessions, model.timeline)
        self.central = central
        self.settings = central.terms.settings
        self._connectors = [connector for group in central.connectors.values() for connector in group]
        self._present = np.zeros(len(self), bool)
        self._owed_a, self._set_kw = np.zeros((2, len(self)))

    def _arrive(self, step: int) -> None:
        start_s, end_s = self._edges_s(step)
        for at, connector in enumerate(self._connectors):
            if connector.transactions and not self._present[at]:
                self._present[at] = True
                self._owed_a[at] = 0.0
                self.remaining_kwh[at] = connector.charger.energy_kwh
                self.sessions.arrival_s[at] = start_s
                self.sessions.departure_s[at] = start_s + connector.charger.stay
        # One that overstays could leave at any moment.
        np.maximum(self.sessions.departure_s, end_s, out=self.sessions.departure_s)

    def state_message(self, step: int) -> EvFleetState:
        self._arrive(step)
        return self._described(np.flatnonzero(self._present))

    def send(self, step: int, orders: Orders) -> None:
        for at, connector in enumerate(self._connectors):
            charger = connector.charger
            need_kw = (self.remaining_kwh[at] if self._present[at] else charger.energy_kwh) / self.timeline.hours
            wanted_kw = np.nan_to_num(orders.p_kw[at], nan=0.0 if orders.controlled else charger.max_kw)
            wanted_kw = min(wanted_kw, need_kw) * (orders.supplied[at] and need_kw * self.timeline.hours > MET_KWH)
            wanted_a = wanted_kw / charger.kw_per_a
            most_a = charger.max_kw / charger.kw_per_a
            limit_a, self._owed_a[at] = signalled_a(wanted_a, self._owed_a[at], most_a, wanted_kw >= 0.99 * need_kw)
            self._set_kw[at] = limit_a * charger.kw_per_a
            connector.meter.begin()
            connector.order.give(limit_a)
        self.central.wake()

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
            names = ", ".join(self.sessions.name[index[stale]][:10])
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
