"""Stationary batteries as agents."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from controllers.fleets.fleet import ConvexModel, Window
from controllers.fleets.storage.stores import Stores
from grid_models.arrays import Floats, Ints

RESERVE_WEIGHT = 0.1
"""What a battery's reserve is worth beside a user's need: five times the dearest energy, so selling it never pays."""


class BatteryFleet(Stores):
    """Arguments are `(devices,)` or numbers, and are kept as arrays under their own names.

    A plan ends with at least `end_kwh`, by default what is stored now. A battery outside `min_kwh` and `max_kwh` goes
    no further out, and is led back.
    """

    kind = "battery"

    def __init__(
        self,
        names: Sequence[str],
        node: Ints,
        slots: int,
        hours: float,
        max_kw: Any,
        max_kwh: Any,
        stored_kwh: Any,
        efficiency: Any = 1.0,
        min_kwh: Any = 0.0,
        end_kwh: Any = None,
        wear_per_mwh: Any = 0.0,
    ) -> None:
        def each(values: Any) -> Floats:
            return np.full(len(node), values, float)

        self.max_kw = each(max_kw)
        self.min_kwh = each(min_kwh)
        self.max_kwh = each(max_kwh)
        stored_kwh = each(stored_kwh)
        efficiency = each(efficiency)
        self.end_kwh = np.clip(stored_kwh if end_kwh is None else each(end_kwh), self.min_kwh, self.max_kwh)
        # What no plan can reach would only add a constant to the cost, and so loosen the gap.
        moved_kwh = np.outer(self.max_kw, hours * np.arange(1, slots + 1))
        low = np.column_stack([np.repeat(self.min_kwh[:, None], slots - 1, axis=1), self.end_kwh])
        low = np.minimum(low, stored_kwh[:, None] + moved_kwh * efficiency[:, None])
        # A ceiling that sinks at full power could not be kept behind a limit, so a store that is too full pays instead.
        high = np.maximum(self.max_kwh[:, None], stored_kwh[:, None] - moved_kwh / efficiency[:, None])
        super().__init__(
            names,
            node,
            slots,
            hours,
            self.max_kw[:, None],
            stored_kwh,
            efficiency,
            each(wear_per_mwh),
            floor=np.minimum(self.min_kwh, stored_kwh),
            ceiling=np.maximum(self.max_kwh, stored_kwh),
            low=low,
            high=high if (stored_kwh > self.max_kwh + 1e-9).any() else np.inf,
            weight=RESERVE_WEIGHT / (hours * efficiency),
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Any], node: Ints, window: Window) -> Self:
        keys = ("max_kw", "max_kwh", "stored_kwh", "efficiency", "min_kwh", "end_kwh", "wear_per_mwh")
        return cls(state["name"], node, window.slots, window.hours, **{key: state[key] for key in keys})

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        """The reserve is cheaper than a need, so it may not be taken as met."""
        model = super().convex_model(shortfall_penalty)
        return replace(model, cost=model.cost + model.missed_cost, missed=(), missed_cost=0.0)

    def uncontrolled(self) -> Floats:
        return self.idle()

    def safe(self) -> Floats:
        return self.idle()
