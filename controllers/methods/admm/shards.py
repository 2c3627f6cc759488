"""A run of one fleet's devices with their state in ADMM. It can live on a thread of its own."""

import numpy as np

from controllers.fleets.fleet import Fleet
from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel

SHARD_DEVICES = 8192
"""Shards depend on the fleet's size alone and are summed in order, so the number of threads changes no result."""
FEW_SHARDS = 4
"""A smaller fleet gets this many, if its devices far outnumber the nodes, for each of which every shard keeps sums."""


def shard_count(fleet: Fleet, nodes: int) -> int:
    if len(fleet) > max(SHARD_DEVICES, 20 * nodes):
        return max(len(fleet) // SHARD_DEVICES, FEW_SHARDS)
    return len(fleet) // SHARD_DEVICES


class Shard:
    """`point`, `anchor` and `schedule` are as in `AgentGroup`, and are changed in place."""

    def __init__(self, fleet: Fleet, point: Floats, anchor: Floats, schedule: Floats) -> None:
        self.fleet = fleet
        self.point = point
        self.anchor = anchor
        self.schedule = schedule

    def divided(self, count: int) -> list["Shard"]:
        """As views of the same arrays."""
        if count < 2 or not self.fleet.divisible:
            return [self]
        edges = np.unique(np.linspace(0, len(self.fleet), count + 1).astype(int))
        shards = []
        for run in map(slice, edges, edges[1:]):
            part = self.fleet.select(run)
            shards.append(Shard(part, self.point[run], self.anchor[run], self.schedule[run]))
        return shards

    def answer(
        self, prices: Floats, penalty: float, shortfall_penalty: float, halpern_weight: float
    ) -> tuple[Floats, float, float]:
        self.fleet.prox(self.point, prices, penalty, shortfall_penalty, self.schedule)
        totals = np.zeros(prices.shape)
        fleet = self.fleet
        step, drift = advance_points(
            self.schedule, self.point, self.anchor, halpern_weight, fleet.node, fleet.rating_kw, totals
        )
        return totals, step, drift

    def restart(self) -> None:
        self.point[:] = self.anchor[:] = self.schedule

    def costs(self, prices: Floats | None, shortfall_penalty: float) -> tuple[float, float]:
        """Their own costs now, and the least that they could pay in all at `prices`, if any are given."""
        least = -np.inf if prices is None else self.fleet.dual_value(prices, shortfall_penalty)
        return self.fleet.cost(self.schedule, shortfall_penalty), least


@kernel(allocates=False, nogil=True, fastmath={"reassoc", "contract"})
def advance_points(
    schedule: Floats, point: Floats, anchor: Floats, halpern_weight: float, node: Ints, rating: Floats, totals: Floats
) -> tuple[float, float]:
    step = 0.0
    drift = 0.0
    for device in range(schedule.shape[0]):
        for component in range(schedule.shape[1]):
            new = schedule[device, component]
            old = point[device, component]
            home = anchor[device, component]
            sums = totals[component, node[device]]
            device_step = 0.0
            device_drift = 0.0
            for slot in range(len(new)):
                change = new[slot] - old[slot]
                sums[slot] += new[slot]
                device_step += change * change
                device_drift += (new[slot] - home[slot]) ** 2
                old[slot] = (1 - halpern_weight) * (new[slot] + change) + halpern_weight * home[slot]
            step = step + device_step / rating[device]
            drift = drift + device_drift / rating[device]
    return step, drift
