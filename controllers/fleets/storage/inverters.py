"""PV inverters as agents."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from controllers.fleets.fleet import ConvexModel, Fleet, PriceContext, Window
from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.storage import InverterFleetState

# Curtailment is the last resort. On top of the energy lost it costs a share of the price level, and several times
# whatever the objective could gain by it.
CURTAILMENT_PREMIUM = 0.02
REWARD_FACTOR = 4.0
EFFORT = 0.01
"""The marginal cost of reactive power at full rating, as a share of the price level. It keeps unneeded Q at zero."""


class InverterFleet(Fleet):
    """Each feeds in up to `available_kw`, `(devices, slots)`, and keeps P and Q inside a circle of `max_kva`."""

    kind = "pv"
    state_type = InverterFleetState
    components = 2
    curtails = True
    can_idle = True
    adjustable = True

    def __init__(self, names: Sequence[str], node: Ints, available_kw: Floats, max_kva: Floats) -> None:
        self.names = names
        self.node = node
        self.slots = available_kw.shape[1]
        self.max_kva = np.full(len(node), max_kva, float)
        self.available_kw = np.ascontiguousarray(np.clip(available_kw, 0.0, self.max_kva[:, None]))
        self.rating_kw = self._size_kva = np.maximum(self.max_kva, 1e-3)
        self.intra_step_kw = np.zeros(len(node))
        """How far above its mean the sun may take each inverter within the first slot."""
        self.message: InverterFleetState | None = None
        """The state that the fleet was made from, if any. It has the sun at the devices' own resolution."""
        self.set_price_context(PriceContext)

    @classmethod
    def from_state(cls, state: InverterFleetState, node: Ints, window: Window) -> Self:
        assert window.foresee is not None
        sun = window.foresee("sun", state.sun)[state.profile]
        fleet = cls(state.name, node, state.peak_kw[:, None] * sun, state.max_kva)
        fleet.message = state
        return fleet

    def intra_step_deviation(self, origin_s: float, interval_s: int, intervals: range, perfect: bool) -> Floats | None:
        """The set-points then leave room for the highest of these deviations, so that it is not curtailed."""
        if (state := self.message) is None:
            return None
        coming = state.sun.coming
        first = round((origin_s - state.sun.start_s) / interval_s) + intervals.start
        factor = coming[:, np.clip(first + np.arange(len(intervals)), 0, coming.shape[1] - 1)][state.profile]
        deviation_kw = np.minimum(state.peak_kw[:, None] * factor, self.max_kva[:, None])
        deviation_kw -= self.available_kw[:, :1] if perfect else deviation_kw.mean(axis=1, keepdims=True)
        self.intra_step_kw = deviation_kw.max(axis=1).clip(0.0)
        return deviation_kw

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        given = price_context()
        self._premium = np.full(self.slots, CURTAILMENT_PREMIUM * given.price_level + REWARD_FACTOR * given.reward)
        self._node_premium = given.curtailment_premium
        if self._node_premium is not None:
            self._premium[:] = 0.0
        self._effort = EFFORT * given.price_level * (1.0 if given.money else 0.2)  # Where losses count, they curb Q.

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        limits = self.available_kw, self.max_kva, self.rating_kw
        if self._node_premium is not None:
            prices = prices.copy()
            prices[0] += self._node_premium
        _nearest(target, prices, float(penalty), self.node, *limits, self._premium, self._effort, out)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        schedule = self.idle()
        self.prox(schedule, prices, 0.0, shortfall_penalty, schedule)
        return schedule

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        curtailed = self.available_kw + schedule[:, 0]
        reactive = schedule[:, 1]
        squares = np.einsum("ij,ij->i", curtailed, curtailed) + np.einsum("ij,ij->i", reactive, reactive)
        cost = float((curtailed @ self._premium).sum() + 0.5 * self._effort * squares @ (1 / self._size_kva))
        return cost if self._node_premium is None else cost + float(np.vdot(curtailed, self._node_premium[self.node]))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        bounds = self.idle()
        bounds[:, 1] = self.max_kva[:, None]
        self.add_to_totals(bounds, most)
        bounds[:, 0] = self.available_kw
        self.add_to_totals(-bounds, least)

    def correction_bounds(self, wanted: Floats) -> Floats:
        """The box lies within the kVA circle. It has the Q that is wanted, or that fits beside all of the sun."""
        available_kw = self.available_kw[:, 0]
        most_kvar = np.clip(np.abs(wanted[:, 1]), np.sqrt(self.max_kva**2 - available_kw**2), self.max_kva)
        most_kw = np.minimum(available_kw, np.sqrt(self.max_kva**2 - most_kvar**2))
        return np.array([[-most_kw, -most_kvar], [np.zeros(len(self)), most_kvar]]).swapaxes(1, 2)

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        shape = self.available_kw.shape
        curtailed = cp.Variable(shape, bounds=[0.0, self.available_kw])
        reactive = cp.Variable(shape)
        active = curtailed - self.available_kw
        both = cp.vstack([cp.vec(active, order="C"), cp.vec(reactive, order="C")])
        weight = np.broadcast_to(0.5 * self._effort / self._size_kva[:, None], shape)
        cost = cp.sum(curtailed @ self._premium) + cp.sum(cp.multiply(weight, curtailed**2 + reactive**2))
        if self._node_premium is not None:
            cost += cp.sum(cp.multiply(self._node_premium[self.node], curtailed))
        return ConvexModel([active, reactive], cost, [cp.SOC(cp.Constant(self.max_kva.repeat(self.slots)), both)])

    def uncontrolled(self) -> Floats:
        return np.stack([-self.available_kw, np.zeros_like(self.available_kw)], axis=1)

    def safe(self) -> Floats:
        return self.uncontrolled()

    def at_shares(self, schedule: Floats, p_share: Floats, q_share: Floats) -> Floats:
        schedule = schedule.copy()
        made_kw = p_share.clip(0.0, 1.0) * self.available_kw[:, 0]
        room_kvar = np.sqrt(np.maximum(self.max_kva**2 - made_kw**2, 0.0))
        schedule[:, 0, 0] = -made_kw
        schedule[:, 1, 0] = np.clip(q_share * self.max_kva, -room_kvar, room_kvar)
        return schedule

    def set_points(self, schedule: Floats) -> FleetSetPoints:
        """P is a cap. It is lifted for an inverter that neither curtails nor absorbs Q, so no extra sun is lost."""
        first = schedule[:, :, :1].copy()
        available_kw = self.available_kw[:, 0]
        free = (available_kw + first[:, 0, 0] <= 1e-6 * self.rating_kw) & (first[:, 1, 0] <= 0.01 * self.rating_kw)
        first[:, 0, 0] -= self.intra_step_kw
        first[free, 0, 0] = -self.max_kva[free]
        return super().set_points(first)


@kernel(allocates=False, error_model="numpy", fastmath={"contract", "arcp", "nsz", "nnan"})
def _nearest(
    target: Floats,
    prices: Floats,
    penalty: float,
    node: Ints,
    available: Floats,
    max_kva: Floats,
    rating: Floats,
    premium: Floats,
    effort: float,
    out: Floats,
) -> None:
    """The cost has the same curvature in P and Q, so the proximal step is a projection onto the feasible set.

    That set is the part of the kVA circle in which `-available <= P <= 0`.
    """
    for device in range(len(node)):
        radius = max_kva[device]
        stiffness = penalty / rating[device]
        step = 1 / (stiffness + effort / max(radius, 1e-3))
        target_weight = stiffness * step
        for slot in range(available.shape[1]):
            least = -available[device, slot]
            p = (
                target_weight * target[device, 0, slot]
                + (1 - target_weight) * least
                - step * (prices[0, node[device], slot] + premium[slot])
            )
            q = target_weight * target[device, 1, slot] - step * prices[1, node[device], slot]
            active = min(max(p, least), 0.0)
            if active * active + q * q > radius * radius:
                active = min(max(p * radius / np.sqrt(p * p + q * q), least), 0.0)
                q = np.copysign(np.sqrt(max(radius * radius - active * active, 0.0)), q)
            out[device, 0, slot] = active
            out[device, 1, slot] = q
