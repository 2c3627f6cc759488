"""Charge-only vehicles as agents."""

from collections.abc import Sequence
from copy import copy
from typing import ClassVar, Self, cast

import numpy as np

from controllers.fleets.fleet import ConvexModel, Fleet, Window
from controllers.fleets.vehicles.charging_kernels import add_most, cheapest_schedules, fill_presence, nearest_schedules
from controllers.fleets.vehicles.tapering import taper_constraints, taper_of, tapered_bounds
from grid_models.arrays import Floats, Ints, aligned_copy
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.vehicles import EvFleetState

# The price of a missed kWh rises with the share of its request that a vehicle misses, by this many times its first
# value at 100 %. Vehicles behind one bottleneck therefore miss equal shares.
FAIRNESS = 20.0


class EvFleet(Fleet):
    """Vehicles that draw up to `upper_kw`, `(devices, slots)`, and want `need_kwh` within the window.

    A shortfall has a linear and a quadratic penalty. The quadratic one is relative to `requested_kwh`, the request of
    the whole session. Energy that the charger can no longer deliver, `lost`, raises the price of any further shortfall,
    but its penalty is left out of the cost, since no plan could change it.
    """

    kind = "ev"
    can_idle = True
    state_type: ClassVar[type[EvFleetState]] = EvFleetState
    divisible = True
    exact_taper = False
    """Whether `convex_model` has the taper itself, beyond the bounds by slot that all other operations keep to."""
    adjustable = True

    def __init__(
        self,
        names: Sequence[str],
        node: Ints,
        upper_kw: Floats,
        need_kwh: Floats,
        hours: float,
        requested_kwh: Floats | None = None,
    ) -> None:
        self.names = names
        self.node = node
        self.hours = hours
        self.upper_kw = aligned_copy(upper_kw)
        self.slots = upper_kw.shape[1]
        self.rating_kw = np.maximum(upper_kw.max(axis=1), 1e-3)
        self.need = np.maximum(need_kwh / hours, 0.0)
        """Energies are in kW-slots: the sum of the powers over the slots."""
        self.lost = np.maximum(self.need - upper_kw.sum(axis=1), 0.0)
        self.steepness = FAIRNESS * hours / np.maximum(need_kwh if requested_kwh is None else requested_kwh, 1e-3)
        self._energy_value = np.zeros(len(node))
        """The multiplier of each energy constraint, kept as the warm start of `prox`."""
        self._rate = np.ones(len(node))
        """The set-point over the first slot's mean power: above 1 for a vehicle that is there for a part of it."""

    @classmethod
    def slots_needed(cls, state: EvFleetState, window: Window) -> int:
        return int(np.clip(np.ceil((state.departure_s.max() - window.start_s) / window.step_s), 1, window.slots))

    @classmethod
    def from_state(cls, state: EvFleetState, node: Ints, window: Window) -> Self:
        max_kw = state.max_kw
        arrival = (state.arrival_s - window.start_s) / window.step_s
        departure = (state.departure_s - window.start_s) / window.step_s
        # A request beyond what the charger can deliver in the whole stay must not win priority over other vehicles.
        requested_kwh = np.minimum(state.energy_kwh, max_kw * (departure - arrival) * window.hours)
        remaining_kwh = state.remaining_kwh - (state.energy_kwh - requested_kwh)
        arrival = np.maximum(arrival, 0.0)
        if window.zero_order_hold:
            # The charger keeps a constant power and cannot catch up just before departure, so plan on whole slots only.
            lag = window.lag_s / window.step_s
            departure = np.maximum(departure - lag, np.minimum(departure, min(lag, 1.0)))
            departure = np.where(departure >= 1, np.floor(departure), departure)
        present = presence(arrival, departure, window.slots)
        # A vehicle that stays past the horizon charges pro rata within it. Else all would put off their charging.
        share = present.sum(axis=1) / np.maximum(departure - arrival, 1e-12)
        need_kwh = remaining_kwh * share
        if window.ends_run:
            need_kwh = remaining_kwh - later_kwh(state, window)
        if (taper := taper_of(state)) is None:
            upper_kw = max_kw[:, None] * present
        else:
            stay_h = np.maximum(departure - arrival, 0.0) * window.hours
            upper_kw, urgent_kwh = tapered_bounds(taper, state.remaining_kwh, present, stay_h, window)
            need_kwh = np.maximum(need_kwh, np.minimum(urgent_kwh, remaining_kwh))
        fleet = cls(state.name, node, upper_kw, need_kwh, window.hours, requested_kwh)
        if window.zero_order_hold:
            fleet._rate = 1 / np.maximum(present[:, 0], 1e-12)
        return fleet

    def select(self, devices: slice) -> Self:
        part = copy(self)
        part.origin = None
        part.names = self.names[devices]
        part.node = self.node[devices]
        part.upper_kw = self.upper_kw[devices]
        part.rating_kw = self.rating_kw[devices]
        part.need = self.need[devices]
        part.lost = self.lost[devices]
        part.steepness = self.steepness[devices]
        part._energy_value = self._energy_value[devices]
        part._rate = self._rate[devices]
        return part

    def set_points(self, schedule: Floats) -> FleetSetPoints:
        return super().set_points(schedule[:, :, :1] * self._rate[:, None, None])

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        nearest_schedules(
            target,
            prices[0],
            self.rating_kw / penalty,
            shortfall_penalty,
            self.upper_kw,
            self.node,
            self.need,
            self.steepness,
            self._energy_value,
            out,
        )

    def _cheapest(self, prices: Floats, shortfall_penalty: float, out: Floats) -> float:
        order = np.argsort(prices[0], kind="stable")
        return cheapest_schedules(
            prices[0], order, shortfall_penalty, self.upper_kw, self.node, self.need, self.steepness, out
        )

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        schedule = self.idle()
        self._cheapest(prices, shortfall_penalty, schedule)
        return schedule

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        return self._cheapest(prices, shortfall_penalty, np.zeros((0, 1, self.slots))) - shortfall_penalty * self._harm(
            self.lost
        )

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        short = np.maximum(self.need - schedule[:, 0] @ np.ones(self.slots), 0.0)
        return shortfall_penalty * (self._harm(short) - self._harm(self.lost))

    def _harm(self, short: Floats) -> float:
        return float(short @ (1 + 0.5 * self.steepness * short))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        add_most(self.upper_kw, self.need, self.node, most[0])

    def correction_bounds(self, wanted: Floats) -> Floats:
        """A vehicle can take all that it still lacks, and not only the window's share of that."""
        assert self.origin is not None and isinstance(self.origin.state, EvFleetState)
        bounds = super().correction_bounds(wanted)
        bounds[1, :, 0] = np.clip(self.origin.state.remaining_kwh / self.hours, 0.0, self.upper_kw[:, 0])
        return bounds

    def unplanned(self) -> Floats:
        return self.idle()

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        power = cp.Variable(self.upper_kw.shape, bounds=[0.0, self.upper_kw])
        short = cp.Variable(len(self), nonneg=True)
        fairness = 0.5 * shortfall_penalty * cp.sum(cp.multiply(self.steepness, cp.square(short)))
        constraints = [cp.sum(power, axis=1) + short == self.need - self.lost]
        if self.exact_taper and self.origin is not None:
            constraints += taper_constraints(cast(EvFleetState, self.origin.state), self.origin.window, power)
        first_price = shortfall_penalty * (1 + self.steepness * self.lost)
        return ConvexModel([power], cp.Constant(0.0), constraints, [short], first_price @ short + fairness)

    def uncontrolled(self) -> Floats:
        before = np.cumsum(self.upper_kw, axis=1) - self.upper_kw
        return np.clip(self.need[:, None] - before, 0.0, self.upper_kw)[:, None, :]

    def safe(self) -> Floats:
        share = (self.need - self.lost) / np.maximum(self.upper_kw.sum(axis=1), 1e-12)
        return (self.upper_kw * share[:, None])[:, None, :]


def later_kwh(state: EvFleetState, window: Window) -> Floats:
    """What each charger can deliver at its rating between the end of the window and the departure."""
    return state.max_kw * np.maximum(state.departure_s - window.start_s - window.slots * window.step_s, 0.0) / 3600


def presence(arrival: Floats, departure: Floats, slots: int) -> Floats:
    """`(devices, slots)`: the part of each slot that lies between two times, which are counted in slots."""
    present = np.empty((len(arrival), slots))
    fill_presence(np.ascontiguousarray(arrival, float), np.ascontiguousarray(departure, float), present)
    return present
