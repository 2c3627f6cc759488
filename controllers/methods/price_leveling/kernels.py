"""One vehicle's side of price leveling.

A *period* is a run of slots in which a vehicle is plugged in; `period`, `(vehicles, slots)`, numbers them from 0 and
is -1 while it is away. `parts`, `(vehicles, periods, slots)`, is the thesis's y: the power in each slot that is meant
for the trip after each period.
"""

import numpy as np

from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel


@kernel()
def label(power: Floats, order: Ints, period: Ints, due: Floats, which: Bools, parts: Floats) -> None:
    """Split the `power` of `which` vehicles into `parts`: each trip takes what is `due` from the slots in `order`.

    With the cheapest first, dear energy is left for later trips, which have more slots to move it to.
    """
    for vehicle in np.flatnonzero(which):
        left = power[vehicle].copy()
        parts[vehicle] = 0.0
        for trip in range(due.shape[1]):
            owed = due[vehicle, trip]
            for slot in order:
                if 0 <= period[vehicle, slot] <= trip:
                    parts[vehicle, trip, slot] = taken = min(left[slot], owed)
                    left[slot] = left[slot] - taken
                    owed = owed - taken


@kernel(fastmath={"reassoc", "contract", "nsz"})
def level(parts: Floats, urge: Floats, period: Ints, upper: Floats, room: Floats, out: Floats) -> None:
    """Write to `out` the next `parts`, by (2.14).

    `urge[q, t]`, from 0 to 1, is psi of what slot q costs more than slot t. `room`, `(vehicles, periods)`, is the most
    that can have been charged by the end of each period.
    """
    periods = parts.shape[1]
    slots = parts.shape[2]
    for vehicle in range(len(parts)):
        own = period[vehicle]
        power = parts[vehicle].sum(axis=0)
        last = period[vehicle].max()
        size = np.zeros(periods)
        charged = np.zeros(periods)
        ends = np.zeros(periods, np.int64)
        for slot in range(slots):
            if own[slot] >= 0:
                size[own[slot] :] += 1
                charged[own[slot] :] += power[slot]
                ends[own[slot]] = slot + 1
        # Gamma 1 and gamma 2 share out the charger's and the battery's room among all the moves that could use it.
        by_charger = np.zeros(slots)
        by_battery = np.full(periods, 1e300)
        for slot in range(slots):
            if own[slot] >= 0:
                spare = max(upper[vehicle, slot] - power[slot], 0.0)
                by_charger[slot] = slots * spare / size[own[slot] : last + 1].sum()
        for r in range(last):
            spare = max(room[vehicle, r] - charged[r], 0.0)
            by_battery[r] = slots * spare / (size[r] * (size[r : last + 1] - size[r]).sum())
        out[vehicle] = parts[vehicle]
        for trip in range(last + 1):
            new = out[vehicle, trip]
            for source in range(ends[trip]):
                most = parts[vehicle, trip, source]
                moved = 0.0
                if most < 1e-12:
                    continue
                for r in range(trip, -1, -1):
                    if r < own[source]:
                        most = min(most, by_battery[r])
                    first = ends[r - 1] if r else 0
                    into = new[first : ends[r]]
                    cap = by_charger[first : ends[r]]
                    wish = urge[source, first : ends[r]]
                    for k in range(len(into)):
                        move = min(most, cap[k]) * wish[k] * (1 / slots)
                        into[k] += move
                        moved += move
                new[source] -= moved
