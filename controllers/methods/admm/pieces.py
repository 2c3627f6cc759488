"""A run of one fleet's devices with their state in ADMM. It can live on a thread or a worker of its own."""

from copy import copy

import numpy as np
from numba import njit

from controllers.fleets.fleet import Fleet
from controllers.fleets.vehicles.charging import Vehicles
from grid_models.arrays import Floats, Ints


def divisible(fleet: Fleet) -> bool:
    """Each array of plain vehicles is by device, and no other agent ever needs their schedules between rounds."""
    return type(fleet) is Vehicles


class Piece:
    """`point`, `anchor` and `schedule` are as in `Agents`, and are changed in place."""

    def __init__(self, fleet: Fleet, point: Floats, anchor: Floats, schedule: Floats, need_price: float) -> None:
        self.fleet, self.point, self.anchor, self.schedule, self.need_price = fleet, point, anchor, schedule, need_price

    def divided(self, count: int) -> list["Piece"]:
        """As views of the same arrays."""
        if count < 2 or not divisible(self.fleet):
            return [self]
        edges, pieces = np.unique(np.linspace(0, len(self.fleet), count + 1).astype(int)), []
        for run in map(slice, edges, edges[1:]):
            part = copy(self.fleet)
            vars(part).update({key: v[run] for key, v in vars(part).items() if isinstance(v, np.ndarray | list)})
            pieces.append(Piece(part, self.point[run], self.anchor[run], self.schedule[run], self.need_price))
        return pieces

    def answer(self, prices: Floats, penalty: float, pull: float) -> tuple[Floats, float, float]:
        self.fleet.nearest(self.point, prices, penalty, self.need_price, self.schedule)
        totals, fleet = np.zeros(prices.shape), self.fleet
        step, drift = move_on(self.schedule, self.point, self.anchor, pull, fleet.node, fleet.rating_kw, totals)
        return totals, step, drift

    def restart(self) -> None:
        self.point[:] = self.anchor[:] = self.schedule

    def costs(self, prices: Floats | None) -> tuple[float, float]:
        """Their own costs now, and the least that they could pay in all at `prices`, if any are given."""
        least = -np.inf if prices is None else self.fleet.least_cost(prices, self.need_price)
        return self.fleet.cost(self.schedule, self.need_price), least


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def move_on(
    schedule: Floats, point: Floats, anchor: Floats, pull: float, node: Ints, rating: Floats, totals: Floats
) -> tuple[float, float]:
    step, drift = 0.0, 0.0
    for device in range(schedule.shape[0]):
        for channel in range(schedule.shape[1]):
            new, old, home = schedule[device, channel], point[device, channel], anchor[device, channel]
            sums, own_step, own_drift = totals[channel, node[device]], 0.0, 0.0
            for slot in range(len(new)):
                change = new[slot] - old[slot]
                sums[slot] += new[slot]
                own_step += change * change
                own_drift += (new[slot] - home[slot]) ** 2
                old[slot] = (1 - pull) * (new[slot] + change) + pull * home[slot]
            step, drift = step + own_step / rating[device], drift + own_drift / rating[device]
    return step, drift
