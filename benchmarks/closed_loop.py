"""A whole warm step on the demo grid, with plan, AC check, power flow and recording, against one plain runpp."""

import copy
import statistics
import time

import pandapower as pp

from grid_models.grids import load_grid
from scenarios import run
from scenarios.scenario import read_scenario


def runpp_s(source: str, repeats: int = 30) -> float:
    """The median time of pandapower's own power flow, compiled and with its defaults."""
    net = copy.deepcopy(load_grid(source).net)
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        pp.runpp(net)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def measure(example: str) -> None:
    run(example)  # Compiles the kernels.
    results = run(example)
    plain_s = runpp_s(read_scenario(example).grid.source)
    busy_s = results.grid.wall_s[1:][results.steps.status != "idle"]
    print(f"{example}, in {results.summary['rounds']:,} rounds, where a plain runpp takes {1e3 * plain_s:.1f} ms")
    for label, step_s in {
        "median of all steps": results.summary["step_s_median"],
        "median of the steps with a plan": busy_s.median(),
        "mean of the steps with a plan": busy_s.mean(),
        "slowest step": busy_s.max(),
    }.items():
        print(f"  {label + ':':<32} {1e3 * step_s:6.1f} ms, {step_s / plain_s:.2f} times runpp")


if __name__ == "__main__":
    measure("ev-charging")
    measure("demo")
    print("Targets for the demo: 1,500 rounds, a mean step of 0.7 times runpp, and a slowest of 3.")
