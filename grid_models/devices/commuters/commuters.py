"""Batteries that trips empty and a charger fills."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.devices.devices import Devices, Orders, Outcome, StudyContext
from grid_models.messages.states.vehicles import CommuterFleetState, Trips
from grid_models.timeline import DAY_S

NEGLIGIBLE_KWH = 1e-6


def trip_shares(leave_s: Floats, back_s: Floats, edges_s: Floats) -> Floats:
    """`(trips, intervals)`: the part of each trip that falls between two edges."""
    return np.diff(np.clip((edges_s - leave_s[:, None]) / (back_s - leave_s)[:, None], 0.0, 1.0), axis=1)


class Commuters(Devices):
    """Left alone, a vehicle charges at full power whenever it is there. It is away in any interval that a trip touches.

    `values` has the rows capacity_kwh, max_kw, efficiency, soc and end_soc; `trips` is `CommuterTable.dated_trips`.
    What a trip needs and the battery lacks is bought elsewhere, and counts as unserved.
    """

    kind = "commuter"
    agent = "commuter"

    def __init__(self, names: Sequence[str], bus: Ints, values: Floats, trips: Floats, context: StudyContext) -> None:
        self.names = names
        self.bus = bus.astype(np.int64)
        self.timeline = context.timeline
        self.capacity_kwh, self.max_kw, self.efficiency = values[:3]
        self.stored_kwh, self.end_kwh = values[3:] * self.capacity_kwh
        self._edges_s = context.timeline.edges_s
        step_s = context.timeline.step_s
        # A day past the horizon, so that a short one still prepares for tomorrow's trips.
        self._sight_s = context.horizon_steps * step_s + DAY_S
        start_s = self._edges_s[0]
        trips = trips[np.argsort(trips[:, 1], kind="stable")]
        self._vehicle = trips[:, 0].astype(np.int64)
        self._trip_kwh = trips[:, 3]
        self._leave_s = start_s + step_s * np.floor((trips[:, 1] - start_s) / step_s)
        self._back_s = np.maximum(start_s + step_s * np.ceil((trips[:, 2] - start_s) / step_s), self._leave_s + step_s)
        self._longest_s = float((self._back_s - self._leave_s).max(initial=0.0))

    def state_message(self, step: int) -> CommuterFleetState:
        now_s = self._edges_s[step]
        near = self._trips(now_s, min(now_s + self._sight_s, self._edges_s[-1]))
        return CommuterFleetState(
            **self._common_fields(),
            capacity_kwh=self.capacity_kwh,
            max_kw=self.max_kw,
            efficiency=self.efficiency,
            stored_kwh=self.stored_kwh,
            end_kwh=self.end_kwh,
            end_s=float(self._edges_s[-1]),
            trips=Trips(
                vehicle=self._vehicle[near],
                leave_s=self._leave_s[near],
                back_s=self._back_s[near],
                kwh=self._trip_kwh[near],
            ),
        )

    def state(self) -> dict[str, Any]:
        return {"stored_kwh": self.stored_kwh.copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.stored_kwh = np.array(state["stored_kwh"])

    def advance(self, step: int, orders: Orders) -> Outcome:
        edges_s = self._edges_s[step : step + 2]
        gain = self.efficiency * self.timeline.hours
        near = self._trips(*edges_s)
        shares = trip_shares(self._leave_s[near], self._back_s[near], edges_s)[:, 0]
        used_kwh = np.bincount(self._vehicle[near], shares * self._trip_kwh[near], len(self))
        plugged = orders.supplied & (np.bincount(self._vehicle[near], minlength=len(self)) == 0)
        wanted_kw = np.where(np.isnan(orders.p_kw), 0.0 if orders.controlled else np.inf, orders.p_kw)
        most_kw = np.minimum(self.max_kw * plugged, (self.capacity_kwh - self.stored_kwh) / gain)
        p_kw = np.maximum(np.minimum(wanted_kw, most_kw), 0.0)
        stored_kwh = self.stored_kwh + gain * p_kw - used_kwh
        gain_kwh = float((np.maximum(stored_kwh, 0.0) - self.stored_kwh).sum())
        self.stored_kwh = np.maximum(stored_kwh, 0.0)
        outcome = Outcome(np.arange(len(self)), p_kw, np.zeros(len(self)), {"soc": self.stored_kwh / self.capacity_kwh})
        outcome.totals = {"unserved_kwh": float((unserved_kwh := self._at_meter(-stored_kwh)).sum())}
        outcome.totals["commuter_gain_kwh"] = gain_kwh
        if step == self.timeline.steps - 1:
            outcome.totals["pending_kwh"] = float(self._at_meter(self.end_kwh - self.stored_kwh).sum())
        if unserved_kwh.max(initial=0.0) > 0.01:
            worst = int(unserved_kwh.argmax())
            outcome.notices["trip-unserved"] = (
                f"{(unserved_kwh > 0.01).sum()} vehicle(s) are on a trip with an empty battery and miss "
                f"{unserved_kwh.sum():.2f} kWh; the most is {unserved_kwh[worst]:.2f} kWh, for {self.names[worst]}."
            )
        return outcome

    def _at_meter(self, missing_kwh: Floats) -> Floats:
        return np.where(missing_kwh > NEGLIGIBLE_KWH, missing_kwh / self.efficiency, 0.0)

    def _trips(self, from_s: float, to_s: float) -> Ints:
        """Those that touch a span of time."""
        near = np.arange(*np.searchsorted(self._leave_s, [from_s - self._longest_s, to_s]))
        return near[self._back_s[near] > from_s]
