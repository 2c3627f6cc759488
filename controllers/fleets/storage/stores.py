"""What batteries and bidirectional vehicles share: a lossy store of energy as an agent.

With losses, the schedules that fit a store are not a convex set. The agents answer for its convex hull, in which a slot
can be shared between charging and discharging. That only pays where wasting energy does, as at negative prices, and
then `fix_directions` gives each such slot one direction.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from controllers.fleets.chain import make_chain
from controllers.fleets.fleet import ConvexModel, Fleet, PriceContext
from controllers.fleets.storage.directions import IDLE, choose_directions, follow_wishes, overflows
from controllers.fleets.storage.inverters import CURTAILMENT_PREMIUM
from grid_models.arrays import Floats, Ints

WASTE_MARGIN = 1.1
"""Losses in a store cost this many times what the objective could gain from them, unless that gain is money."""
MOST_TURNS = 2
"""How many times a plan may reverse the fixed direction of slots in which the store ended up idle."""


class Stores(Fleet):
    """`limit_kw`, `(devices, 1 or slots)`, bounds the power both ways. `bounds` are those of `Chain`, in kWh stored."""

    adjustable = True

    def __init__(
        self,
        names: Sequence[str],
        node: Ints,
        slots: int,
        hours: float,
        limit_kw: Floats,
        stored_kwh: Floats,
        efficiency: Floats,
        wear_per_mwh: Floats,
        **bounds: Any,
    ) -> None:
        self.names = names
        self.node = node
        self.slots = slots
        self.hours = hours
        self.stored_kwh = stored_kwh
        self.efficiency = efficiency
        self.wear_per_mwh = wear_per_mwh
        self.rating_kw = np.maximum(limit_kw.max(axis=1), 1e-3)
        gains = {"gain_up": efficiency * hours, "gain_down": hours / efficiency}
        self._free = self.chain = make_chain(stored_kwh, -limit_kw, limit_kw, **gains, **bounds)
        self._turns = 0
        self.set_price_context(PriceContext)

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        given = price_context()
        # Penalise losses, or the plan would burn a surplus in the stores instead of curtailing it or leaving it be.
        waste: Any = CURTAILMENT_PREMIUM * given.price_level * given.curtailment
        waste = WASTE_MARGIN * (waste if given.surplus_reward is None else waste + given.surplus_reward[self.node])
        self.chain.wear_up[:] = waste * (1 - self.efficiency)
        self.chain.wear_down[:] = waste * (1 / self.efficiency - 1) + given.money * self.wear_per_mwh * self.hours / 1e3
        self._tariff = np.full(self.slots, given.tariff)
        self._need_price = given.shortfall_penalty

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        self.chain.prox(target, prices[0], self.node, penalty / self.rating_kw, shortfall_penalty, out)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        """Where wasting energy pays, this is optimal only for the directions that `fix_directions` chooses."""
        schedule = self.idle()
        idle = self.idle()
        before = self.chain
        # A tiny quadratic term breaks ties in favour of idling. Without it, a store could cycle for no gain.
        self.prox(idle, prices, 1e-9 * shortfall_penalty, shortfall_penalty, schedule)
        while self.fix_directions(schedule):
            self.prox(idle, prices, 1e-9 * shortfall_penalty, shortfall_penalty, schedule)
        self.chain = before
        return schedule

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        return self.chain.least_cost(prices[0], self.node, shortfall_penalty)

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        """Includes the wear from charging and discharging within one slot, which the convex hull allows."""
        chain = self.chain
        power = np.ascontiguousarray(schedule[:, 0])
        both_kw = overflows(chain, power).sum(axis=1) / np.maximum(chain.gain_down - chain.gain_up, 1e-3 * self.hours)
        return chain.cost(power, shortfall_penalty) + float(both_kw @ (chain.wear_up + chain.wear_down))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        for bound, totals in ((self._free.least, least), (self._free.most, most)):
            self.add_to_totals(self._full(bound)[:, None, :].copy(), totals)

    def correction_bounds(self, wanted: Floats) -> Floats:
        chain = self._free
        bounds = super().correction_bounds(wanted)
        bounds[0, :, 0] = np.maximum(bounds[0, :, 0], (chain.floor[:, 0] - self.stored_kwh) / chain.gain_down)
        bounds[1, :, 0] = np.minimum(bounds[1, :, 0], (chain.ceiling[:, 0] - self.stored_kwh) / chain.gain_up)
        return bounds

    def fix_directions(self, schedule: Floats) -> bool:
        chain = self.chain
        power = np.ascontiguousarray(schedule[:, 0])
        least = self._full(chain.least).copy()
        most = self._full(chain.most).copy()
        again = chain is not self._free
        self._turns *= again
        if not choose_directions(chain, power, self._tariff, self._need_price, again, least, most):
            if not again or self._turns >= MOST_TURNS or not self._turn_unused(power, least, most):
                return False
            self._turns += 1
        self.chain = chain._replace(least=least, most=most)
        return True

    def _turn_unused(self, power: Floats, least: Floats, most: Floats) -> bool:
        """Reverse the direction of slots that stayed idle. It was chosen without the grid's limits in view."""
        unused = (np.abs(power) < IDLE * self.rating_kw[:, None]) & ((least == 0) != (most == 0)) & (self._tariff < 0)
        charging = least == 0
        np.copyto(least, self._free.least * charging, where=unused)
        np.copyto(most, self._free.most * ~charging, where=unused)
        return bool(unused.any())

    def free_directions(self, schedule: Floats) -> None:
        self.chain = self._free
        schedule[:] = self.follow(schedule[:, 0])

    def follow(self, wanted_kw: Floats) -> Floats:
        """The schedule that does in each slot as much of `wanted_kw`, `(devices, slots)`, as the store allows."""
        power = np.array(self._full(wanted_kw), float, order="C")
        follow_wishes(self._free, power)
        return power[:, None, :]

    def _full(self, values: Floats) -> Floats:
        return np.broadcast_to(values, (len(self), self.slots))

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        chain = self.chain
        shape = (len(self), self.slots)
        most, depth, floor, ceiling = map(
            np.array, map(self._full, (chain.most, -chain.least, chain.floor, chain.ceiling))
        )
        up = cp.Variable(shape, bounds=[0.0, most])
        down = cp.Variable(shape, bounds=[0.0, depth])
        stored = cp.Variable(shape, bounds=[floor, ceiling])
        gain = sp.diags_array(chain.gain_up) @ up - sp.diags_array(chain.gain_down) @ down
        change = stored @ (sp.eye_array(self.slots) - sp.eye_array(self.slots, k=1))
        rules = [
            change == gain + np.outer(chain.start, np.arange(self.slots) == 0),
            up + down <= np.maximum(most, depth),
        ]
        wear = cp.sum(chain.wear_up @ up + chain.wear_down @ down)
        missed = []
        harm = cp.Constant(0.0)
        for side, soft, hard in ((-1, self._full(chain.low), floor), (1, self._full(chain.high), ceiling)):
            device, slot = np.nonzero(side * (hard - soft) > 0)
            if len(device):
                beyond = cp.Variable(len(device), nonneg=True)
                price = shortfall_penalty * self._full(chain.weight)[device, slot]
                rules.append(side * (stored[device, slot] - soft[device, slot]) <= beyond)
                missed.append(beyond)
                harm += price @ beyond
                if chain.steepness.any():
                    harm += (0.5 * price * chain.steepness[device]) @ cp.square(beyond)
        return ConvexModel([up - down], wear, rules, missed, harm)
