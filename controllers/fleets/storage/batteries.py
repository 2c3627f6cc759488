"""Stationary batteries as agents."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from controllers.fleets.fleet import ConvexModel, PriceContext, Window
from controllers.fleets.storage.stores import Stores
from grid_models.arrays import Floats, Ints
from grid_models.messages.states.storage import BatteryFleetState

RESERVE_WEIGHT = 0.1
"""The penalty on missing `end_kwh` or `min_kwh`, as a share of the shortfall penalty.

That is five times the highest energy price, so selling the reserve never pays, but users' needs come first.
"""
DAY_H = 24.0
"""A horizon of this length shows a battery at a site the evening for which it should store the day's surplus."""


class BatteryFleet(Stores):
    """Stationary batteries. Arguments from `max_kw` on are `(devices,)` or numbers, as in `BatteryFleetState`.

    A plan ends with at least `end_kwh`, by default what is stored now. A battery outside `min_kwh` and `max_kwh` goes
    no further out, and is led back.
    """

    kind = "battery"
    can_idle = True
    state_type = BatteryFleetState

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
        # Clip the soft bounds to what is reachable. The rest would add a constant to the cost and distort the gap.
        moved_kwh = np.outer(self.max_kw, hours * np.arange(1, slots + 1))
        low = np.column_stack([np.repeat(self.min_kwh[:, None], slots - 1, axis=1), self.end_kwh])
        low = np.minimum(low, stored_kwh[:, None] + moved_kwh * efficiency[:, None])
        # For an overfull battery the upper bound is soft: a grid limit may keep it from discharging at full power.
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
    def from_state(cls, state: BatteryFleetState, node: Ints, window: Window) -> Self:
        return cls(
            state.name,
            node,
            window.slots,
            window.hours,
            max_kw=state.max_kw,
            max_kwh=state.max_kwh,
            stored_kwh=state.stored_kwh,
            efficiency=state.efficiency,
            min_kwh=state.min_kwh,
            end_kwh=state.min_kwh if window.ends_run else state.end_kwh,
            wear_per_mwh=state.wear_per_mwh,
        )

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        """Under a horizon of less than a day, what a battery at a site still holds at its end has a value.

        That lies halfway between what the energy would have earned as export and what it saves at the lowest import
        price. So a surplus is stored, the site's own load is served from the store, and nothing is bought to fill it.
        """
        super().set_price_context(price_context)
        prices = price_context().storage_prices
        if prices is None or (self.origin and self.origin.window.ends_run) or self.slots * self.hours >= DAY_H - 1e-9:
            return
        chain = self.chain
        import_price, export_price = prices[self.node].T
        earned = (np.maximum(export_price, 0.0) + chain.wear_up) / chain.gain_up
        saved = (import_price - chain.wear_down) / chain.gain_down
        value_per_kwh = np.where(saved > earned, 0.5 * (earned + saved), 0.0)
        chain.wear_up[:] -= value_per_kwh * chain.gain_up
        chain.wear_down[:] += value_per_kwh * chain.gain_down

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        """The reserve's penalty is part of `cost`. It is low, so a solver may not assume that its slack is zero."""
        model = super().convex_model(shortfall_penalty)
        return replace(model, cost=model.cost + model.missed_cost, missed=(), missed_cost=0.0)

    def uncontrolled(self) -> Floats:
        return self.idle()

    def safe(self) -> Floats:
        return self.idle()
