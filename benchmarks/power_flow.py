"""The power flow and its derivatives against one plain `runpp` of the same grid.

python benchmarks/power_flow.py [GRID ...]
"""

import copy
import sys
import time
from collections.abc import Callable

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.grids import load_grid
from grid_models.timeline import Timeline

GRIDS = ["simbench:1-LV-rural3--2-sw", "simbench:1-MVLV-rural-all-0-sw"]
DAY = Timeline(pd.Timestamp("2016-01-12", tz="Europe/Berlin"), 900, 96)


def fastest_s(work: Callable[[], object]) -> float:
    """The best of a second's repeats, after one call that may compile."""
    work()
    times: list[float] = []
    while sum(times) < 1 or len(times) < 3:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def measure(source: str) -> None:
    grid = load_grid(source)
    network = grid.network()
    net = copy.deepcopy(grid.net)
    own = grid.background(DAY).window(0, DAY.steps)
    device = 0.1 * own
    start = network.solve(own).voltage
    one = [array[:, 72:73].copy() for array in (own, device, start)]
    buses = np.arange(len(network.buses))
    rows = np.arange(min(10, len(network.end_node), len(network.buses)))
    runpp_s = fastest_s(lambda: pp.runpp(net))
    difference = abs(grid.describe()["vm_min_pu"] - net.res_bus.vm_pu.min())
    print(f"{source}: {len(buses)} buses, runpp {1000 * runpp_s:.1f} ms, lowest voltages {difference:.0e} pu apart")
    cases = {
        "1 slot, warm": lambda: network.solve(*one, tolerance=1e-7),
        "96 slots, warm": lambda: network.solve(own, device, start, tolerance=1e-7),
        "96 slots, cold": lambda: network.solve(own, device),
        "sensitivities, 20 rows": lambda: network.sensitivities(start[:, 72], buses, rows, rows, np.ones(len(rows))),
        "load_grid, cached": lambda: load_grid(source),
    }
    for name, work in cases.items():
        seconds = fastest_s(work)
        print(f"  {name:24}{1000 * seconds:9.3f} ms {seconds / runpp_s:9.4f} runpp")


if __name__ == "__main__":
    for argument in sys.argv[1:] or GRIDS:
        measure(argument)
