"""The report's time and size for a day, a year, a large fleet and a large grid, against the run that it reports."""

import time
import tracemalloc

from scenarios import run, write_report

CASES = {
    "the demo's day": {},
    "a year of hours": {
        "time.duration": "365d",
        "time.step": "1h",
        "time.horizon": "1h",
        "control.method": "uncontrolled",
    },
    "100,000 vehicles": {"ev.count": 100_000, "time.horizon": "1h", "control.method": "uncontrolled"},
    "5,479 buses": {"grid.source": "simbench:1-MVLV-rural-all-0-sw", "control.method": "uncontrolled"},
}

if __name__ == "__main__":
    run("ev-charging", changes={"time.duration": "6h"})  # Compiles the kernels.
    for name, changes in CASES.items():
        began = time.process_time()
        results = run("ev-charging", changes=changes)
        run_s = time.process_time() - began
        began = time.process_time()
        page = write_report(results.folder)
        page_s = time.process_time() - began
        tracemalloc.start()
        write_report(results.folder)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{name:<18} {page_s:5.2f} s of CPU, {100 * page_s / run_s:4.1f} % of the run's; "
            f"page {page.stat().st_size / 1e6:.1f} MB; arrays and objects peak at {peak / 1e6:.0f} MB",
            flush=True,
        )
