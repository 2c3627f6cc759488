"""Closed-loop steps for vehicles in one process, against the same steps with the fleet in groups on dask workers."""

import argparse

import numpy as np
from fleet_size import late_evening_scenario

from scenarios import run


def measure(count: int, workers: int) -> None:
    """The first step starts the workers and loads their kernels, and is left out."""
    scenario = late_evening_scenario(count)
    changes = {"time.duration": "90min"}
    alone = run(scenario, changes=changes)
    split = run(scenario, changes=changes | {"control.options.workers": workers})
    alone_s, split_s = (results.steps.solve_s[1:].median() for results in (alone, split))
    print(
        f"{count:>7,} vehicles: a step takes {alone_s:.3f} s in one process, and {split_s:.3f} s split "
        f"({split_s / alone_s:.1f} times); {alone.summary['rounds']} and {split.summary['rounds']} rounds in all; "
        f"{split.steps.wire_bytes[1:].mean() / 1e6:.1f} MB a step; {split.summary['statuses']}, "
        f"plans {np.abs(alone.devices.p_kw - split.devices.p_kw).max():.0e} kW apart",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--vehicles", type=int, nargs="+", default=[1000, 10_000, 100_000])
    arguments = parser.parse_args()
    for vehicles in arguments.vehicles:
        measure(vehicles, arguments.workers)
