"""PV inverters as agents."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numba import njit

from controllers.fleets.fleet import ConvexModel, Fleet, PriceContext, Window
from grid_models.arrays import Floats, Ints

# Curtailment is the last resort. On top of the energy lost it costs a share of the price level, and several times
# whatever the objective could gain by it.
CURTAILMENT_PREMIUM = 0.02
REWARD_FACTOR = 4.0
EFFORT = 0.01
"""The price of an inverter's last kvar, over the price level. It keeps unneeded reactive power at zero."""


class InverterFleet(Fleet):
    """Each feeds in up to `available_kw`, `(devices, slots)`, and keeps P and Q inside a circle of `max_kva`."""

    kind = "pv"
    components = 2
    curtails = True

    def __init__(self, names: Sequence[str], node: Ints, available_kw: Floats, max_kva: Floats) -> None:
        self.names = names
        self.node = node
        self.slots = available_kw.shape[1]
        self.max_kva = np.full(len(node), max_kva, float)
        self.available_kw = np.ascontiguousarray(np.clip(available_kw, 0.0, self.max_kva[:, None]))
        self.rating_kw = self._size_kva = np.maximum(self.max_kva, 1e-3)
        self.intra_step_kw = np.zeros(len(node))
        """How far above its mean the sun may take each inverter within the first slot."""
        self.set_price_context(PriceContext)

    @classmethod
    def from_state(cls, state: Mapping[str, Any], node: Ints, window: Window) -> Self:
        assert window.foresee is not None
        sun = window.foresee("sun", state["sun"])[state["profile"]]
        return cls(state["name"], node, np.array(state["peak_kw"])[:, None] * sun, np.array(state["max_kva"]))

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        given = price_context()
        self._premium = np.full(self.slots, CURTAILMENT_PREMIUM * given.price_level + REWARD_FACTOR * given.reward)
        self._effort = EFFORT * given.price_level * (1.0 if given.money else 0.2)  # Where losses count, they curb Q.

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        limits = self.available_kw, self.max_kva, self.rating_kw
        _nearest(target, prices, float(penalty), self.node, *limits, self._premium, self._effort, out)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        schedule = self.idle()
        self.prox(schedule, prices, 0.0, shortfall_penalty, schedule)
        return schedule

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        curtailed = self.available_kw + schedule[:, 0]
        reactive = schedule[:, 1]
        squares = np.einsum("ij,ij->i", curtailed, curtailed) + np.einsum("ij,ij->i", reactive, reactive)
        return float((curtailed @ self._premium).sum() + 0.5 * self._effort * squares @ (1 / self._size_kva))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        reach = self.idle()
        reach[:, 1] = self.max_kva[:, None]
        self.add_to_totals(reach, most)
        reach[:, 0] = self.available_kw
        self.add_to_totals(-reach, least)

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        shape = self.available_kw.shape
        curtailed = cp.Variable(shape, bounds=[0.0, self.available_kw])
        reactive = cp.Variable(shape)
        active = curtailed - self.available_kw
        both = cp.vstack([cp.vec(active, order="C"), cp.vec(reactive, order="C")])
        weight = np.broadcast_to(0.5 * self._effort / self._size_kva[:, None], shape)
        cost = cp.sum(curtailed @ self._premium) + cp.sum(cp.multiply(weight, curtailed**2 + reactive**2))
        return ConvexModel([active, reactive], cost, [cp.SOC(cp.Constant(self.max_kva.repeat(self.slots)), both)])

    def uncontrolled(self) -> Floats:
        return np.stack([-self.available_kw, np.zeros_like(self.available_kw)], axis=1)

    def safe(self) -> Floats:
        return self.uncontrolled()

    def set_points(self, schedule: Floats) -> dict[str, Any]:
        """An inverter that neither curtails nor holds the voltage down is free to use sun that was not forecast."""
        first = schedule[:, :, :1].copy()
        available_kw = self.available_kw[:, 0]
        free = (available_kw + first[:, 0, 0] <= 1e-6 * self.rating_kw) & (first[:, 1, 0] <= 0.01 * self.rating_kw)
        first[:, 0, 0] -= self.intra_step_kw
        first[free, 0, 0] = -self.max_kva[free]
        return super().set_points(first)


@njit(cache=True, error_model="numpy", fastmath={"contract", "arcp", "nsz", "nnan"})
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
    """The cost is as round as the proximal term, so the answer is a projection onto a strip of the circle."""
    for device in range(len(node)):
        radius = max_kva[device]
        stiffness = penalty / rating[device]
        step = 1 / (stiffness + effort / max(radius, 1e-3))
        held = stiffness * step
        for slot in range(available.shape[1]):
            least = -available[device, slot]
            p = (
                held * target[device, 0, slot]
                + (1 - held) * least
                - step * (prices[0, node[device], slot] + premium[slot])
            )
            q = held * target[device, 1, slot] - step * prices[1, node[device], slot]
            active = min(max(p, least), 0.0)
            if active * active + q * q > radius * radius:
                active = min(max(p * radius / np.sqrt(p * p + q * q), least), 0.0)
                q = np.copysign(np.sqrt(max(radius * radius - active * active, 0.0)), q)
            out[device, 0, slot] = active
            out[device, 1, slot] = q
