"""PV inverters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.devices.devices import Devices, Orders, Outcome, StudyContext, signal
from grid_models.devices.storage.placing import Units
from grid_models.messages.states.storage import InverterFleetState


class Inverters(Devices):
    """A set-point for P caps the output. Q has priority within the kVA circle, by night too.

    Left alone, an inverter feeds in all that it can, with no reactive power but what the grid has saved for it.
    """

    kind = "pv"
    agent = "pv"

    def __init__(self, units: Units, context: StudyContext) -> None:
        self.units = units
        self.context = context
        self.names = units.names
        self.bus = units.bus
        self.adopted = {"sgen": units.adopted} if units.adopted else {}
        self.peak_kw = units.values["peak_kw"]
        self.max_kva = units.values["max_kva"]

    def state_message(self, step: int) -> InverterFleetState:
        return InverterFleetState(
            **self._common_fields(),
            peak_kw=self.peak_kw,
            max_kva=self.max_kva,
            profile=self.units.profile,
            sun=signal(self.units.profiles, step, self.context),
        )

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Nothing changes during a run."""

    def advance(self, step: int, orders: Orders) -> Outcome:
        units = self.units
        hours = self.context.timeline.hours
        available_kw = np.minimum(self.peak_kw * units.profiles[units.profile, step], self.max_kva) * orders.supplied
        q_kvar = np.where(
            np.isnan(orders.q_kvar), 0.0 if orders.controlled else units.values["saved_kvar"], orders.q_kvar
        )
        q_kvar = np.clip(q_kvar, -self.max_kva, self.max_kva) * orders.supplied + 0.0
        made_kw = np.clip(np.fmin(available_kw, -orders.p_kw), 0.0, np.sqrt(self.max_kva**2 - q_kvar**2))
        curtailed_kw = available_kw - made_kw
        columns = {"available_kw": available_kw, "curtailed_kw": curtailed_kw}
        totals = {"pv_kwh": float(made_kw.sum()) * hours, "curtailed_kwh": float(curtailed_kw.sum()) * hours}
        return Outcome(np.arange(len(self)), 0.0 - made_kw, q_kvar, columns, totals)
