"""The vehicles of section 2.1 of Cortés' thesis: they charge between trips that they know of."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from controllers.fleets.chain import make_chain
from controllers.fleets.fleet import ConvexModel, Fleet, Window
from controllers.fleets.vehicles.charging import FAIRNESS
from grid_models.arrays import Floats, Ints
from grid_models.devices.commuters.commuters import trip_shares
from grid_models.messages.states.vehicles import CommuterFleetState
from grid_models.timeline import DAY_S


def fullest_charging(upper: Floats, used: Floats, stored: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    """The test of Lemma 2.1: charge as much as can be, and see whether a trip still empties the battery.

    All are energies in one unit; `upper` and `used` are `(vehicles, slots)`. Returns what is charged and what is
    lacking in each slot. The trips can be made if and only if nothing is lacking.
    """
    charged, lacking = np.zeros((2, *upper.shape))
    for slot in range(upper.shape[1]):
        charged[:, slot] = np.clip(capacity - stored, 0.0, upper[:, slot])
        stored = stored + charged[:, slot] - used[:, slot]
        lacking[:, slot] = np.maximum(-stored, 0.0)
        stored = np.maximum(stored, 0.0)
    return charged, lacking


class TripVehicles(Fleet):
    """`upper_kw` and `used_kwh` are `(devices, slots)`, and never both above zero. The rest are `(devices,)`.

    A vehicle wants to make its trips and to hold `end_kwh` after the last slot. What fails Lemma 2.1 is `lost`: no plan
    could give it, so it is taken off the needs. Attributes count energy at the meter, in kW-slots.
    """

    kind = "commuter"
    state_type = CommuterFleetState
    adjustable = True

    def __init__(
        self,
        names: Sequence[str],
        node: Ints,
        upper_kw: Floats,
        used_kwh: Floats,
        hours: float,
        stored_kwh: Floats,
        capacity_kwh: Floats,
        end_kwh: Floats,
        efficiency: Floats,
    ) -> None:
        self.names = names
        self.node = node
        self.hours = hours
        self.upper_kw = upper_kw
        self.slots = upper_kw.shape[1]
        self.rating_kw = np.maximum(upper_kw.max(axis=1), 1e-3)
        gain = efficiency * hours
        stored = stored_kwh / gain
        capacity = np.maximum(capacity_kwh, stored_kwh) / gain
        used = used_kwh / gain[:, None]
        self._fullest, lacking = fullest_charging(upper_kw, used, stored, capacity)
        self.lost = lacking.sum(axis=1)
        used = used - lacking
        spent = used.cumsum(axis=1) - stored[:, None]
        low = np.where((used > 0) & (np.pad(used[:, 1:], ((0, 0), (0, 1))) == 0), 0.0, -np.inf)
        low[:, -1] = np.minimum(end_kwh / gain, self._fullest.sum(axis=1) - spent[:, -1])
        self.least_by = spent + low
        self.most_by = spent + capacity[:, None]
        """`(devices, slots)`: the bounds on all that is charged up to the end of each slot."""
        self.chain = make_chain(
            stored, 0.0, upper_kw, drift=-used, ceiling=capacity, low=low, steepness=FAIRNESS / capacity
        )

    @classmethod
    def slots_needed(cls, state: CommuterFleetState, window: Window) -> int:
        return int(np.clip(np.ceil((state.end_s - window.start_s) / window.step_s), 1, window.slots))

    @classmethod
    def from_state(cls, state: CommuterFleetState, node: Ints, window: Window) -> Self:
        trips = state.trips
        slots = window.slots
        edges_s = window.start_s + window.step_s * np.arange(slots + DAY_S // max(window.step_s, 900) + 1.0)
        # Past the window only the sums matter, so short steps are not followed there.
        edges_s[slots:] = edges_s[slots] + max(window.step_s, 900) * np.arange(len(edges_s) - slots)
        edges_s = np.minimum(edges_s, state.end_s)
        shares = trip_shares(trips.leave_s, trips.back_s, edges_s)
        used_kwh, away = np.zeros((2, len(node), len(edges_s) - 1))
        np.add.at(used_kwh, trips.vehicle, shares * trips.kwh[:, None])
        np.add.at(away, trips.vehicle, shares)
        upper_kw = state.max_kw[:, None] * (away == 0) * np.diff(edges_s) / window.step_s
        gain = (state.efficiency * window.hours)[:, None]
        later_kwh = (used_kwh - gain * upper_kw)[:, slots:].cumsum(axis=1).max(axis=1, initial=0.0)
        plan = (upper_kw[:, :slots].copy(), used_kwh[:, :slots], window.hours)
        end_kwh = later_kwh if window.ends_run else np.maximum(state.end_kwh, later_kwh)
        return cls(state.name, node, *plan, state.stored_kwh, state.capacity_kwh, end_kwh, state.efficiency)

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        self.chain.prox(target, prices[0], self.node, penalty / self.rating_kw, shortfall_penalty, out)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        schedule = self.idle()
        self.chain.cheapest(prices[0], self.node, shortfall_penalty, schedule)
        return schedule

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        return self.chain.cost(schedule[:, 0], shortfall_penalty)

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        self.add_to_totals(self.upper_kw[:, None, :].copy(), most)

    def correction_bounds(self, wanted: Floats) -> Floats:
        bounds = super().correction_bounds(wanted)
        bounds[1, :, 0] = np.clip(self.most_by[:, 0], 0.0, bounds[1, :, 0])
        return bounds

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        power = cp.Variable(self.upper_kw.shape, bounds=[0.0, self.upper_kw])
        charged = cp.cumsum(power, axis=1)
        device, slot = np.nonzero(np.isfinite(self.least_by))
        short = cp.Variable(len(device), nonneg=True)
        rules = [charged <= self.most_by, charged[device, slot] + short >= self.least_by[device, slot]]
        harm = shortfall_penalty * (cp.sum(short) + 0.5 * self.chain.steepness[device] @ cp.square(short))
        return ConvexModel([power], cp.Constant(0.0), rules, [short], harm)

    def uncontrolled(self) -> Floats:
        return self._fullest[:, None, :].copy()

    def safe(self) -> Floats:
        """The flattest schedule that makes every trip."""
        schedule = self.idle()
        self.prox(self.idle(), np.zeros((1, self.node.max(initial=0) + 1, self.slots)), 1.0, 10.0, schedule)
        return schedule
