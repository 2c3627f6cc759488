"""Closed loops on unbalanced grids.

python benchmarks/unbalanced_loop.py                    a warm step of the example `unbalanced`, against one runpp_3ph
python benchmarks/unbalanced_loop.py MASTER.dss [STEP]  a day with 1,000 vehicles on that feeder, such as IEEE 8500
"""

import copy
import resource
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.grids import load_grid
from scenarios import run
from scenarios.scenario import read_scenario


def example() -> None:
    net = copy.deepcopy(load_grid(read_scenario("unbalanced").grid.source).net)
    run("unbalanced", changes={"time.duration": "4h"})  # Compiles the kernels.
    results = run("unbalanced")
    times = []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(21):
            began = time.perf_counter()
            pp.runpp_3ph(net)
            times.append(time.perf_counter() - began)
    plain_s = statistics.median(times[1:])
    busy_s = results.grid.wall_s[1:][results.steps.status != "idle"]
    print(f"One runpp_3ph takes {1e3 * plain_s:.0f} ms. Of the steps with a plan:")
    for label, step_s in {"median": busy_s.median(), "mean": busy_s.mean(), "slowest": busy_s.max()}.items():
        print(f"  {label + ':':<9}{1e3 * step_s:6.0f} ms, {step_s / plain_s:.2f} times runpp_3ph")


def large_feeder(master: Path, folder: Path, step: str = "15min") -> None:
    stamps = pd.date_range("2024-01-16 12:00", periods=49, freq="h", tz="UTC")
    factor = 0.45 + 0.15 * np.cos(2 * np.pi * (stamps.hour - 18) / 24)
    pd.DataFrame({"time": stamps, "factor": factor}).to_csv(folder / "load.csv", index=False)
    day = {
        "time": {"start": "2024-01-16 12:00", "timezone": "UTC", "duration": "24h", "horizon": "16h", "step": step},
        "grid": {"source": str(master.resolve()), "unbalanced": True, "vm_min_pu": 0.95, "vm_max_pu": 1.08},
        "load": {"file": str(folder / "load.csv")},
        "price": {"tariff": {"00:00": 70, "02:00": 58, "04:00": 66, "06:00": 120, "16:00": 142, "22:00": 88}},
        "ev": [{"count": 1000, "max_kw": 7.2}],
    }
    for method in ("price-only", "admm"):
        began = time.process_time()
        results = run(day, changes={"control.method": method})
        print(
            f"{method}: {results.summary['violation_steps']} violations, {results.summary['unserved_kwh']:.1f} kWh "
            f"unserved, cost {results.summary['device_cost']:.0f}, {time.process_time() - began:.0f} s of CPU time, "
            f"{results.summary['statuses']}"
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with tempfile.TemporaryDirectory() as scratch:
            large_feeder(Path(sys.argv[1]), Path(scratch), *sys.argv[2:])
    else:
        example()
