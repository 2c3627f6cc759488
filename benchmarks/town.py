"""A winter day in closed loop on SimBench's 5,479-bus rural grid, with all three families of device."""

import argparse
import resource

from closed_loop import runpp_s

from scenarios import run
from scenarios.scenario import read_scenario

GRID = "simbench:1-MVLV-rural-all-0-sw"


def town(duration: str) -> dict:
    demo = read_scenario("demo").plain()
    return {
        "seed": 1,
        "time": demo["time"] | {"duration": duration},
        "grid": {"source": GRID, "vm_min_pu": 0.95, "vm_max_pu": 1.1},
        "price": {"tariff": demo["price"]["tariff"]},
        "ev": [{"count": 5000}],
        "battery": [{"count": 1000, "wear_per_mwh": 20}],
        "thermal": [{"count": 1000}],
        "pv": [{"sgens": "pv"}],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", default="24h")
    parser.add_argument("--out")
    parser.add_argument("--others", action="store_true", help="also count the violations without coordination")
    arguments = parser.parse_args()
    results = run(town(arguments.duration), arguments.out, overwrite=True)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    summary = results.summary
    step_s = results.grid.wall_s[1:]
    plain_s = runpp_s(GRID, 10)
    for method in ("uncontrolled", "price-only") if arguments.others else ():
        other = run(town(arguments.duration), changes={"control.method": method}).summary
        print(f"{method}: {other['violation_steps']} steps break a limit")
    keys = ("violation_steps", "vm_min_pu", "max_loading_percent", "unserved_kwh", "statuses", "gap_percent_max")
    print("admm:", {key: summary[key] for key in keys}, f"notices: {list(summary['notices'])}")
    print(f"rounds per step: median {results.steps.rounds.median():.0f}; peak memory {peak_gb:.2f} GB")
    print(f"plain runpp: {plain_s:.3f} s")
    for label, value_s in {"median": step_s.median(), "mean": step_s.mean(), "slowest": step_s.max()}.items():
        print(f"{label + ' warm step:':<20} {value_s:6.2f} s, {value_s / plain_s:.1f} times runpp")
    print("Targets: a mean of 15 times runpp, and a slowest of 60.")
