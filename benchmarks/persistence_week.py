"""A winter week planned from measurements alone, against the same week left alone.

python benchmarks/persistence_week.py [SCENARIO ...]
"""

import sys

from scenarios import run

WEEK = {"time.duration": "7d", "control.forecast": "persistence"}

if __name__ == "__main__":
    for study in sys.argv[1:] or ("ev-charging", "demo"):
        alone, planned = (run(study, changes=WEEK | {"control.method": m}).summary for m in ("uncontrolled", "admm"))
        before = alone["violation_steps"]
        after = planned["violation_steps"]
        print(
            f"{study}: {before} steps break a limit uncontrolled and {after} under admm, "
            f"{100 * (1 - after / before):.1f} % fewer; {planned['unserved_kwh']:.2f} kWh unserved"
        )
