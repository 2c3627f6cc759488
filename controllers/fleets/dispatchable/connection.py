"""The grid connection as an agent."""

from typing import Self

import numpy as np

from controllers.fleets.fleet import ConvexModel, Fleet, Window
from grid_models.arrays import Floats, Ints
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.dispatchable import ConnectionFleetState
from grid_models.messages.states.fleet import Signal
from grid_models.series import Pieces
from grid_models.tariff import Tariff


class ConnectionFleet(Fleet):
    """It adds no power at its bus, so its schedule is zero. A method that plans the import sets `scheduled_kw`."""

    kind = "connection"
    state_type = ConnectionFleetState

    def __init__(self, state: ConnectionFleetState, node: Ints, window: Window) -> None:
        self.names = state.name
        self.node = node
        self.slots = window.slots
        self.rating_kw = np.ones(1)
        self.limits_kw = [np.inf if kw is None else kw for kw in (*state.max_import_kw, *state.max_export_kw)]
        self.scheduled_kw: float | None = None
        self._state = state
        self._window = window

    @classmethod
    def from_state(cls, state: ConnectionFleetState, node: Ints, window: Window) -> Self:
        return cls(state, node, window)

    def tariff(self, buy_per_mwh: Floats) -> Tariff:
        state = self._state
        sell_per_mwh = buy_per_mwh if state.sell is None else self._in_slots(state.sell)[0]
        return Tariff(buy_per_mwh, sell_per_mwh, state.shortage_fee_per_mwh.item(), state.surplus_fee_per_mwh.item())

    def scenarios(self, weather: str) -> tuple[Floats, Floats] | None:
        """Of "sun" or "wind": what each had in the last interval, and `(scenarios, slots)`. None if none are drawn."""
        if (signal := self._state.scenarios.get(weather)) is None:
            return None
        return signal.latest(), self._in_slots(signal)

    def _in_slots(self, signal: Signal) -> Floats:
        coming = signal.coming
        window = self._window
        slot_edges = window.start_s - signal.start_s + window.step_s * np.arange(self.slots + 1.0)
        edges = signal.step_s * np.arange(coming.shape[1] + 1.0)
        edges[0], edges[-1] = min(edges[0], slot_edges[0]), max(edges[-1], slot_edges[-1])
        return np.array([Pieces(edges, values).means(slot_edges) for values in coming])

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        out[:] = 0.0

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        return self.idle()

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        return 0.0

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        """It has none."""

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        return ConvexModel([cp.Constant(self.idle()[:, 0])], 0.0, [])

    def uncontrolled(self) -> Floats:
        return self.idle()

    def safe(self) -> Floats:
        return self.idle()

    def set_points(self, schedule: Floats) -> FleetSetPoints:
        return FleetSetPoints(name=list(self.names), p_kw=np.array([self.scheduled_kw], float))
