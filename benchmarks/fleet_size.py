"""A whole closed-loop step with 100,000 vehicles against one with 10,000, on one thread and on all."""

import json
import os
import resource
import subprocess
import sys

from scenarios import run
from scenarios.scenario import read_scenario


def late_evening_scenario(count: int) -> dict:
    """Five hours in which nearly all are plugged in, with a cap that grows with the fleet and binds at night."""
    demo = read_scenario("demo").plain()
    return {
        "seed": 1,
        "time": demo["time"] | {"start": "2016-01-20 21:00", "duration": "5h"},
        "grid": {"source": "simbench:1-HV-mixed--0-sw"},
        "price": {"tariff": demo["price"]["tariff"]},
        "ev": [{"count": count}],
        "event": [{"kind": "power_cap", "until": "2016-01-22 00:00", "p_kw": 2.0 * count}],
    }


def late_evening(count: int, **changes: object) -> dict:
    results = run(late_evening_scenario(count), changes=changes)
    return {
        "step_s": results.grid.wall_s[1:].mean(),
        "rounds": results.steps.rounds[1:].mean(),
        "statuses": results.summary["statuses"],
        "cost": results.summary["device_cost"],
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def in_a_new_process(count: int, threads: int) -> dict:
    environment = os.environ | {"NUMBA_NUM_THREADS": str(threads)}
    found = json.loads(subprocess.check_output([sys.executable, __file__, str(count)], env=environment))
    print(f"{count:>7,} vehicles, {threads} thread(s): {found}")
    return found


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(late_evening(int(sys.argv[1]))))
    else:
        cores = os.cpu_count() or 1
        small, alone, large = (in_a_new_process(*case) for case in ((10_000, cores), (100_000, 1), (100_000, cores)))
        print(f"Ten times the vehicles take {large['step_s'] / small['step_s']:.1f} times as long,")
        print(f"or {alone['step_s'] / small['step_s']:.1f} on one thread.")
        print(f"The cost is the same to the last bit: {alone['cost'] == large['cost']}")
