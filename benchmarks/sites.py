"""A warm step of the demo with a site at every house, against the same step without sites."""

import statistics
from typing import Any

from scenarios import run

TARIFF = {"each": "load_bus", "import_fee_per_mwh": 180, "export_per_mwh": 40}
CASES: dict[str, list[dict[str, Any]]] = {
    "no sites": [],
    "two prices": [TARIFF],
    "and limits of 14 kW in and 5 kW out": [TARIFF | {"max_import_kw": 14, "max_export_kw": 5}],
    "and a demand charge": [TARIFF | {"max_import_kw": 14, "max_export_kw": 5, "demand_charge_per_kw": 0.3}],
}
REPEATS = 3


def measure(sites: list[dict[str, Any]]) -> tuple[float, int]:
    """The mean wall time of a whole step, with plan, AC check, power flow and recording, and the run's rounds."""
    results = run("demo", changes={"site": sites} if sites else {})
    assert results.steps.status.isin(["optimal", "local optimum"]).all()
    return results.grid.wall_s[1:].mean(), results.summary["rounds"]


if __name__ == "__main__":
    measure(CASES["two prices"])  # Compiles the kernels.
    runs = [{name: measure(sites) for name, sites in CASES.items()} for _ in range(REPEATS)]
    step_s = {name: statistics.median(each[name][0] for each in runs) for name in CASES}
    for name, seconds in step_s.items():
        ratio = seconds / step_s["no sites"]
        print(f"{name + ':':<38} {1e3 * seconds:6.1f} ms, {ratio:.2f} times, {runs[0][name][1]:,} rounds")
    print("Target: at most twice the step without sites.")
