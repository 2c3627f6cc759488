"""Vehicles at their chargers."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.devices.devices import Devices, Orders, Outcome
from grid_models.devices.vehicles.taper import Taper
from grid_models.messages.states.vehicles import EvFleetState
from grid_models.sessions import Sessions
from grid_models.timeline import Timeline

NEGLIGIBLE_KWH = 1e-6


class Chargers(Devices):
    """One device per session. Left alone, a vehicle charges at full power from the moment it plugs in.

    The sessions' `extra` may have `charger_efficiency`, and `taper_kwh` with `taper_end_kw`. NaN is none.
    """

    kind = "ev"
    agent = "ev"
    state_type: ClassVar[type[EvFleetState]] = EvFleetState
    announced = False
    """Whether the state message also has the sessions that are yet to begin."""

    def __init__(self, sessions: Sessions, timeline: Timeline) -> None:
        self.sessions = sessions.select(np.argsort(sessions.arrival_s, kind="stable"))
        self.names, self.bus = self.sessions.name.tolist(), self.sessions.bus
        self.timeline = timeline
        self._start_s = timeline.start.timestamp()
        self.remaining_kwh = self.sessions.energy_kwh.copy()
        self._staying: Ints = np.zeros(0, np.int64)
        self._arrived = 0

    def state_message(self, step: int) -> EvFleetState:
        """The vehicles that are plugged in.

        One that arrives inside an interval waits for the next plan. If waiting would cost it energy, it joins this
        interval's plan instead, as if its arrival had triggered one.
        """
        sessions = self.sessions
        start_s, end_s = self._edges_s(step)
        if self.announced:
            return self._described(self._plugged(np.inf))
        index = self._plugged(end_s)
        later_kwh = self._deliverable_kwh(index, (sessions.departure_s[index] - end_s) / 3600)
        index = index[(sessions.arrival_s[index] <= start_s) | (self.remaining_kwh[index] > later_kwh)]
        return self._described(index)

    def state(self) -> dict[str, Any]:
        return {"remaining_kwh": self.remaining_kwh.copy(), "staying": self._staying.copy(), "arrived": self._arrived}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.remaining_kwh = np.array(state["remaining_kwh"])
        self._staying = np.array(state["staying"])
        self._arrived = state["arrived"]

    def advance(self, step: int, orders: Orders) -> Outcome:
        sessions = self.sessions
        start_s, end_s = self._edges_s(step)
        index = self._plugged(end_s)
        stay_s = np.minimum(sessions.departure_s[index], end_s) - np.maximum(sessions.arrival_s[index], start_s)
        present = orders.supplied[index] * stay_s / self.timeline.step_s
        p_kw = self._drawn(index, present, orders)
        self.remaining_kwh[index] -= self._served_kwh(index, p_kw)
        outcome = Outcome(index, p_kw, np.zeros(len(index)), self._columns(index))
        leaving = (sessions.departure_s[index] <= end_s) | (step == self.timeline.steps - 1)
        self._settle(index[leaving], end_s, outcome)
        if (efficiency := sessions.extra.get("charger_efficiency")) is not None:
            outcome.totals["charger_loss_kwh"] = float(np.nansum(p_kw * (1 - efficiency[index]))) * self.timeline.hours
        self._arrived = int(np.searchsorted(sessions.arrival_s, end_s))
        self._staying = index[~leaving]
        return outcome

    def _described(self, index: Ints) -> EvFleetState:
        return self.state_type(**self._common_fields() | self._fields(index))

    def _fields(self, index: Ints) -> dict[str, Any]:
        """The lists of the state message, for the sessions `index`."""
        keys = ("name", "bus", "max_kw", "energy_kwh", "arrival_s", "departure_s")
        fields = {key: getattr(self.sessions, key)[index] for key in keys} | {
            "remaining_kwh": self.remaining_kwh[index]
        }
        if (taper := self._taper(index)) is not None:
            fields |= {"taper_kwh": taper.taper_kwh, "taper_end_kw": taper.end_kw}
        return fields

    def _taper(self, index: Ints) -> Taper | None:
        extra = self.sessions.extra
        if "taper_kwh" not in extra:
            return None
        return Taper(self.sessions.max_kw[index], extra["taper_kwh"][index], extra["taper_end_kw"][index])

    def _deliverable_kwh(self, index: Ints, hours: Floats) -> Floats:
        """What the sessions could take in so many hours from now. Without a taper it may be more than remains."""
        if (taper := self._taper(index)) is None:
            return self.sessions.max_kw[index] * hours
        return self.remaining_kwh[index] - taper.after(self.remaining_kwh[index], np.maximum(hours, 0.0))

    def _columns(self, index: Ints) -> dict[str, Floats]:
        return {"remaining_kwh": self.remaining_kwh[index]}

    def _drawn(self, index: Ints, present: Floats, orders: Orders) -> Floats:
        """The mean power over the interval, of which each vehicle is `present` for a part."""
        told_kw = orders.p_kw[index] * (present if orders.zero_order_hold else 1.0)
        wanted_kw = np.where(np.isnan(told_kw), 0.0 if orders.controlled else np.inf, told_kw)
        most_kw = np.minimum(self.sessions.max_kw[index] * present, self.remaining_kwh[index] / self.timeline.hours)
        if "taper_kwh" in self.sessions.extra:
            most_kw = self._deliverable_kwh(index, present * self.timeline.hours) / self.timeline.hours
        return np.maximum(np.minimum(wanted_kw, most_kw), 0.0)

    def _served_kwh(self, index: Ints, p_kw: Floats) -> Floats:
        return p_kw * self.timeline.hours

    def _edges_s(self, step: int) -> tuple[float, float]:
        start_s = self._start_s + step * self.timeline.step_s
        return start_s, start_s + self.timeline.step_s

    def _plugged(self, end_s: float) -> Ints:
        """Found without a look at past or later sessions, so that a step costs the same all year."""
        return np.append(self._staying, np.arange(self._arrived, np.searchsorted(self.sessions.arrival_s, end_s)))

    def _settle(self, index: Ints, now_s: float, outcome: Outcome) -> None:
        """Account for sessions that end. At the study's end, what a charger could still deliver is only pending."""
        outcome.totals = {"unserved_kwh": 0.0, "pending_kwh": 0.0}
        if not len(index):
            return
        sessions = self.sessions.select(index)
        missing_kwh = np.where(self.remaining_kwh[index] > NEGLIGIBLE_KWH, self.remaining_kwh[index], 0.0)
        left_h = np.maximum(sessions.departure_s - now_s, 0.0) / 3600
        pending_kwh = np.minimum(missing_kwh, self._deliverable_kwh(index, left_h))
        unserved_kwh = missing_kwh - pending_kwh
        outcome.totals = {"unserved_kwh": float(unserved_kwh.sum()), "pending_kwh": float(pending_kwh.sum())}
        columns = {
            "device": sessions.name,
            "bus": sessions.bus,
            "arrival_s": sessions.arrival_s,
            "departure_s": sessions.departure_s,
            "requested_kwh": sessions.energy_kwh,
            "delivered_kwh": sessions.energy_kwh - self.remaining_kwh[index],
            "unserved_kwh": unserved_kwh,
            "pending_kwh": pending_kwh,
        }
        outcome.tables["vehicles"] = {key: values.tolist() for key, values in columns.items()}
        if unserved_kwh.max() > 0.01:
            worst = unserved_kwh.argmax()
            outcome.notices["unserved"] = (
                f"{(unserved_kwh > 0.01).sum()} vehicle(s) miss {unserved_kwh.sum():.2f} kWh; the most is "
                f"{unserved_kwh[worst]:.2f} kWh, for {sessions.name[worst]} at bus {sessions.bus[worst]}."
            )
