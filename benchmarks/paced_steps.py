"""1,000 steps of the demo study at 10 per wall second: drift, missed deadlines, and latency as a share of the period.

python benchmarks/paced_steps.py [STEPS [SCENARIO]]
"""

import sys

import numpy as np

from scenarios import run

STEP_S = 900
PERIOD_S = 0.1

if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    study = sys.argv[2] if len(sys.argv) > 2 else "demo"
    results = run(study, changes={"time.duration": f"{count * STEP_S}s", "realtime.speed": STEP_S / PERIOD_S})
    steps = results.steps
    summary = results.summary
    tenth = max(count // 10, 1)
    # The recorder times its steps by itself, which checks the clock's own account of them.
    finished_s = results.grid.wall_s[1:].cumsum().to_numpy() - PERIOD_S * np.arange(1, count)
    print(f"{len(steps)} steps: {summary['statuses']}")
    print(f"missed deadlines:  {summary['deadline_misses']}, at {1e3 * summary['deadline_s']:.0f} ms")
    for label, lag_s in {"release": steps.jitter_s.to_numpy(), "finish": finished_s}.items():
        drift_s = np.median(lag_s[-tenth:]) - np.median(lag_s[:tenth])
        print(f"drift of {label + ':':<9} {1e3 * drift_s:+.3f} ms, from the first tenth's median to the last's")
    print(f"jitter:            {1e3 * summary['jitter_s_p99']:.2f} ms at the 99th percentile")
    for name in ("median", "p99", "max"):
        print(f"latency, {name + ':':<9} {100 * summary[f'latency_s_{name}'] / PERIOD_S:.1f} % of the period")
