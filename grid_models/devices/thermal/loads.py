"""What heated rooms and memoryless loads have in common: a rating, and perhaps a switch with minimum times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, Orders, Outcome, StudyContext, signal
from grid_models.devices.thermal.stock import Stock
from grid_models.messages.states.thermal import MemorylessFleetState

NEGLIGIBLE_KWH = 1e-4


class FlexibleLoads(Devices):
    """An on/off load is on when it is told at least half its rating, unless a minimum time holds it as it is."""

    kind = "thermal"

    def __init__(self, agent: str, stock: Stock, profiles: Floats, context: StudyContext) -> None:
        self.agent = agent
        self.stock = stock
        self.profiles = profiles
        self.context = context
        self.names = stock.name.tolist()
        self.bus = stock.bus
        self.on_off = agent.endswith("on-off")
        self.on = np.zeros(len(self), bool)
        self.locked_s = np.zeros(len(self))
        """How long each must still stay as it is."""

    def _common_fields(self) -> dict[str, Any]:
        """The fields of `BuildingLoadFleetState`."""
        fields = {key: getattr(self.stock, key) for key in ("building", "max_kw", "min_on_s", "min_off_s", "profile")}
        return super()._common_fields() | fields | {"on": self.on, "locked_s": self.locked_s}

    def state(self) -> dict[str, Any]:
        return {"on": self.on.copy(), "locked_s": self.locked_s.copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.on = np.array(state["on"])
        self.locked_s = np.array(state["locked_s"])

    def _draw(self, orders: Orders, uncontrolled_kw: Floats) -> Floats:
        stock = self.stock
        p_kw = np.clip(np.where(np.isnan(orders.p_kw), uncontrolled_kw, orders.p_kw), 0.0, stock.max_kw)
        if not self.on_off:
            self.on = orders.supplied & (p_kw > 0)
            return p_kw * orders.supplied
        on = orders.supplied & np.where(self.locked_s > 0, self.on, p_kw >= stock.max_kw / 2)
        locked_s = np.where(on == self.on, self.locked_s, np.where(on, stock.min_on_s, stock.min_off_s))
        self.on = on
        self.locked_s = np.maximum(locked_s - self.context.timeline.step_s, 0.0)
        return stock.max_kw * on


class MemorylessLoads(FlexibleLoads):
    """Loads such as lighting. Left alone they run at their rating whenever they are needed at all."""

    def state_message(self, step: int) -> MemorylessFleetState:
        return MemorylessFleetState(**self._common_fields(), need=signal(self.profiles, step, self.context))

    def advance(self, step: int, orders: Orders) -> Outcome:
        wanted_kw = self.stock.max_kw * (self.profiles[self.stock.profile, step] > 0)
        p_kw = self._draw(orders, wanted_kw)
        shed_kw = np.maximum(wanted_kw - p_kw, 0.0)
        shed_kwh = shed_kw * self.context.timeline.hours
        outcome = Outcome(np.arange(len(self)), p_kw, np.zeros(len(self)), {"shed_kw": shed_kw})
        outcome.totals["shed_kwh"] = float(shed_kwh.sum())
        if (short := shed_kwh > NEGLIGIBLE_KWH).any():
            worst = shed_kw.argmax()
            outcome.notices["shed"] = (
                f"{short.sum()} load(s) are cut by {shed_kw.sum():.2f} kW; the most is {shed_kw[worst]:.2f} kW, "
                f"for {self.names[worst]} at bus {self.bus[worst]}."
            )
        return outcome
