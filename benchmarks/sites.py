"""A warm step of the demo with a site at every house, against the same step without sites."""

from typing import Any

import numpy as np

from scenarios import Results, run

TARIFF = {"each": "load_bus", "import_fee_per_mwh": 180, "export_per_mwh": 40}
LIMITS = {"max_import_kw": 14, "max_export_kw": 5}
CASES: dict[str, list[dict[str, Any]]] = {
    "no sites": [],
    "two prices": [TARIFF],
    "and limits of 14 kW in and 5 kW out": [TARIFF | LIMITS],
    "and a demand charge": [TARIFF | LIMITS | {"demand_charge_per_kw": 0.3}],
}
SUMMER = {"time.start": "2016-07-07 06:00", "time.duration": "8h", "thermal": [], "ev": [{"count": 30}]}
SUMMER |= {"pv": [{"count": 40, "peak_kw": 8}], "battery": [{"count": 30}]}
REPEATS = 4


def demo(sites: list[dict[str, Any]], changes: dict[str, Any]) -> Results:
    results = run("demo", changes=changes | ({"site": sites} if sites else {}))
    assert results.steps.status.isin(["optimal", "local optimum"]).all()
    return results


def mean_step_s(repeats: list[Results]) -> float:
    """Of whole steps, with plan, AC check, power flow and recording. Each counts with its fastest repeat."""
    return float(np.min([results.grid.wall_s[1:] for results in repeats], axis=0).mean())


def compare(names: list[str], changes: dict[str, Any]) -> None:
    runs = [{name: demo(CASES[name], changes) for name in names} for _ in range(REPEATS)]
    step_s = {name: mean_step_s([each[name] for each in runs]) for name in names}
    for name, seconds in step_s.items():
        rounds = runs[0][name].summary["rounds"]
        print(f"{name + ':':<38} {1e3 * seconds:6.1f} ms, {seconds / step_s['no sites']:.2f} times, {rounds:,} rounds")


if __name__ == "__main__":
    compare(list(CASES), {})
    print("Target: at most twice the step without sites.")
    print("A summer morning with 40 PV systems and 30 batteries, on a grid with room:")
    compare(list(CASES)[:2], SUMMER)
