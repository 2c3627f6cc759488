"""120 vehicles on the demo grid at speed 1: steps of 1 s, plans over 12 h, and a load of 30 kW that nobody announced.

python benchmarks/two_rates.py [SECONDS [FOLDER]]

A plan is made every minute. The load comes after 20 s and leaves after 45 s, and comes again just as the second plan
is begun. It exits with 1 if a deadline is missed, or if a limit stays broken for more than 3 steps.
"""

import sys
import tomllib
from itertools import groupby

import pandas as pd

from scenarios import run
from scenarios.bundled import example_file

START = pd.Timestamp("2016-01-21 02:00")
MOST_BROKEN_STEPS = 3


def surprise(at_s: int, until_s: int) -> dict[str, object]:
    times = (str(START + pd.Timedelta(seconds=seconds)) for seconds in (at_s, until_s))
    return {"kind": "load", "bus": 40, "p_kw": 30, **dict(zip(("at", "until"), times, strict=True))}


if __name__ == "__main__":
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 125
    study = tomllib.loads(example_file("demo").read_text())
    study = {key: table for key, table in study.items() if key not in ("thermal", "battery", "pv")}
    study["time"] |= {"start": str(START), "duration": f"{seconds}s", "step": "1s", "horizon": "12h"}
    study["control"] |= {"step": "1min", "correct_every": "1s"}
    study |= {"realtime": {"speed": 1}, "event": [surprise(20, 45), surprise(60, 90)]}
    results = run(study, sys.argv[2] if len(sys.argv) > 2 else None)
    summary = results.summary
    steps = results.steps
    plans = steps[~steps.status.isin(["following", "corrected"])]
    broken = [len(list(run)) for violated, run in groupby(results.grid.violated) if violated]
    print(f"{len(steps)} steps with {results.devices.device.nunique()} vehicles: {summary['statuses']}")
    print(f"missed deadlines: {summary['deadline_misses']}, at {1e3 * summary['deadline_s']:.0f} ms")
    for name in ("median", "max"):
        print(
            f"latency, {name + ':':<8} {100 * summary[f'latency_s_{name}'] / summary['period_s']:.1f} % of the period"
        )
    for plan in plans.itertuples():
        print(f"plan taken over in step {plan.Index}: {plan.status}, after {plan.solve_s:.2f} s")
    print(f"steps in a row with a broken limit: {broken}")
    print(f"largest correction: {steps.corrected_kw.max():.1f} kW")
    sys.exit(int(summary["deadline_misses"] > 0 or max(broken, default=0) > MOST_BROKEN_STEPS))
