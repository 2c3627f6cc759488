"""Seeded random scenarios, and what must be true of every run of them.

`pytest tests/scenarios/test_random_scenarios.py --random-scenarios 300` runs many.
"""

import copy
from functools import cache

import numpy as np
import pandas as pd

from grid_models.grids import load_grid
from grid_models.operating_limits import LOADING_TOLERANCE_PERCENT, VM_TOLERANCE_PU, OperatingLimits
from scenarios import run

# Each grid with the factor by which its devices are larger than a household's.
GRIDS = {
    "simbench:1-LV-rural1--0-sw": 1,
    "simbench:1-LV-rural2--0-sw": 1,
    "pandapower:create_cigre_network_lv": 2,
    "pandapower:create_kerber_landnetz_freileitung_1": 1,
    "pandapower:case33bw": 12,
    "pandapower:simple_mv_open_ring_net": 60,
    "meshed": 12,
}
DAY = [4, 3.5, 3, 3, 3, 4, 6, 8, 7, 6, 6, 7, 8, 7, 6, 6, 7, 9, 10, 10, 9, 8, 6, 5]


@cache
def _meshed():
    import pandapower as pp

    net = copy.deepcopy(load_grid("pandapower:case33bw").net)
    net.line["in_service"] = True
    net.line["max_i_ka"] = 0.3
    return pp.to_json(net)


def _devices(rng, size, switched):
    def pick(*values):
        return values[rng.integers(len(values))]

    def vehicles(**more):
        return {
            "count": pick(3, 8, 20),
            "max_kw": size * pick(3.7, 11, 22),
            "energy_kwh": size * pick(10, 25, 45),
            **more,
        }

    def rooms(**more):
        return {"count": pick(3, 10), "order": pick(1, 1, 2), "preset": "heat_pump", **more}

    capacity_kwh = size * pick(10, 40)
    battery = {"count": pick(1, 4, 8), "capacity_kwh": capacity_kwh, "max_kw": capacity_kwh / 2}
    battery |= {"soc": pick(0.0, 0.5, 0.9), "efficiency": pick(1.0, 0.95, 0.9), "wear_per_mwh": pick(0, 20)}
    offers = [
        ("ev", vehicles()),
        ("ev", vehicles(v2g=True, capacity_kwh=size * 80, wear_per_mwh=pick(0, 20))),
        ("battery", battery),
        ("pv", {"count": pick(3, 10), "peak_kw": size * pick(10, 30), "kva_ratio": pick(1, 1.1)}),
        ("thermal", rooms(name="room")),
        (
            "curtailable",
            {"bus": None, "peak_kw": size * 5, "cost_per_mwh": pick(100, 400), "max_share": pick(0.5, 1.0)},
        ),
    ]
    chosen = [offers[k] for k in rng.choice(len(offers), pick(1, 2, 2, 3, 4), replace=False)]
    if switched:
        on_off = [
            ("ev", vehicles(on_off=True)),
            ("ev", vehicles(min_kw=size * 1.38)),
            ("ev", vehicles(on_off=True, v2g=True, capacity_kwh=size * 80)),
            ("thermal", rooms(name="switched", on_off=True, min_on=pick("15min", "30min"))),
        ]
        chosen.append(pick(*on_off))
    tables = {}
    for kind, table in chosen:
        tables.setdefault(kind, []).append(table)
    return tables


def random_scenario(seed, folder):
    """A few steps with limits near what the base load needs: loose, tight, or already broken."""
    rng = np.random.default_rng([seed, 15])

    def pick(*values):
        return values[rng.integers(len(values))]

    folder.mkdir(parents=True, exist_ok=True)
    source = pick(*GRIDS)
    size = GRIDS[source]
    if source == "meshed":
        source = str(folder / "meshed.json")
        (folder / "meshed.json").write_text(_meshed())
    step_min = pick(15, 30, 60)
    steps = pick(4, 6)
    start = pd.Timestamp(pick("2016-01-20", "2016-05-15", "2016-07-07", "2016-10-28"))
    start += pd.Timedelta(hours=pick(5, 10, 12, 16, 18, 21))
    tariff = 90 + 40 * np.sin((np.arange(24) - 12) / 24 * 2 * np.pi) + rng.normal(0, pick(5, 40), 24)
    tariff[rng.choice(24, pick(0, 0, 5), replace=False)] *= -0.6
    made = {
        "seed": seed,
        "time": {
            "start": str(start),
            "timezone": "UTC",
            "step": f"{step_min}min",
            "duration": f"{steps * step_min}min",
            "horizon": f"{pick(4, 12, 24) * step_min}min",
        },
        "grid": {"source": source},
        "price": {"tariff": {f"{hour:02}:00": round(float(price), 1) for hour, price in enumerate(tariff)}},
    }
    if not source.startswith("simbench"):
        (folder / "day.csv").write_text("time,load\n" + "".join(f"{h:02}:00,{v / 10}\n" for h, v in enumerate(DAY)))
        made["load"] = {"file": str(folder / "day.csv"), "column": "load", "scale": pick(0.4, 0.7, 1.0)}
    grid = load_grid(source)
    if rng.random() < 0.15:
        at = start + pd.Timedelta(minutes=step_min)
        until = at + pd.Timedelta(minutes=2 * step_min)
        line = int(rng.choice(grid.net.line.index[grid.net.line.in_service]))
        made["event"] = [{"kind": "line_out", "at": str(at), "until": str(until), "line": line}]
    idle = run(made, changes={"control.method": "uncontrolled"})
    low, high, loading = (idle.summary[key] for key in ("vm_min_pu", "vm_max_pu", "max_loading_percent"))
    spread = high - low
    made["grid"] |= {
        "vm_min_pu": round(low - pick(0.05, 0.3 * spread, 0.05 * spread, -0.1 * spread, -0.3 * spread), 4),
        "vm_max_pu": round(high + pick(0.05, 0.01, 0.002, 0.002, -0.05 * spread), 4),
        "max_loading_percent": max(round(loading * pick(4, 2, 1.2, 1.02, 0.8), 1), 1.0),
    }
    made |= _devices(rng, size, switched=rng.random() < 0.25)
    for table in made.get("curtailable", []):
        table["bus"] = int(rng.choice(grid.load_buses))
    if rng.random() < 0.2:
        kind, p_kw = pick(("power_cap", 20), ("power_cap", 0), ("power_cap", -3), ("power_floor", 5))
        made["event"] = [*made.get("event", []), {"kind": kind, "p_kw": size * p_kw}]
    made["control"] = {
        "objective": pick("cost", "cost", "cost", "flatten", "losses+cost"),
        "forecast": pick("perfect", "perfect", "perfect", "persistence", "noisy"),
    }
    return made, idle


def faults(made, idle, results):
    """What is wrong with a run. `idle` is the same study with no devices."""
    steps = results.steps
    found = [f"{count} x {status}" for status, count in steps.status.value_counts().items() if status in _FAILURES]
    if (steps.bound > steps.objective).any():
        found.append(f"a bound {(steps.bound - steps.objective).max():.3g} above the objective")
    if made["control"]["forecast"] == "perfect" and _can_idle(made):
        # An outage is not announced, so the steps in which it begins and ends are planned on the other topology.
        foreseen = ~results.grid.time.isin(_surprises(made))
        limits = made["grid"]
        for table, keys, column, sign, limit, tolerance in (
            ("buses", ["bus"], "vm_pu", -1, limits["vm_min_pu"], VM_TOLERANCE_PU),
            ("buses", ["bus"], "vm_pu", 1, limits["vm_max_pu"], VM_TOLERANCE_PU),
            (
                "branches",
                ["element", "index"],
                "loading_percent",
                1,
                limits["max_loading_percent"],
                LOADING_TOLERANCE_PERCENT,
            ),
        ):
            ours, theirs = (
                sign * r.table(table).pivot(index="time", columns=keys, values=column) for r in (results, idle)
            )
            worse = (ours - theirs.clip(lower=sign * limit))[foreseen.to_numpy()].max(axis=None)
            if worse > tolerance:
                found.append(f"{column} is worse than idle by {worse:.3g}")
        extremes = idle.grid[["vm_min_pu", "vm_max_pu", "max_loading_percent"]].to_numpy()
        operating_limits = OperatingLimits(limits["vm_min_pu"], limits["vm_max_pu"], limits["max_loading_percent"])
        held = np.array([not any(operating_limits.broken(*row)) for row in extremes])
        if (results.grid.violated & held & foreseen).any():
            found.append("a step is violated that is not with idle devices")
    return found


def disagreement(ours, central):
    """What differs in the first plan, which is the only one that both methods make from the same state."""
    first = [results.steps.iloc[0] for results in (ours, central)]
    found = []
    for column, tolerance in (("remaining_violation_pu", 5e-4), ("remaining_violation_percent", 0.5)):
        values = [row[column] for row in first]
        if abs(values[0] - values[1]) > tolerance + 0.03 * max(values):
            found.append(f"{column} is {values[0]:.4g} against central's {values[1]:.4g}")
    if all(row.status == "optimal" for row in first):
        scale = max(_scale(row) for row in first)
        if abs(first[0].objective - first[1].objective) > 0.02 * scale:
            found.append(f"the objective is {first[0].objective:.6g} against central's {first[1].objective:.6g}")
    return found


_FAILURES = ("round limit", "fallback", "deadline")


def _scale(row):
    """What the row's gap is a percentage of."""
    return max(abs(row.objective), 100 * (row.objective - row.bound) / row.gap_percent if row.gap_percent else 0, 1e-3)


def _can_idle(made):
    """A curtailable load has a least power, and a switched room stays on for a time."""
    return "curtailable" not in made and not any(table.get("on_off") for table in made.get("thermal", []))


def _surprises(made):
    outages = [event for event in made.get("event", []) if event["kind"] == "line_out"]
    return [pd.Timestamp(event[key], tz="UTC") for event in outages for key in ("at", "until")]
