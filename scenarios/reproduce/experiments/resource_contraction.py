"""Vujanic et al., "A decomposition method for large scale MILPs" (2016), section 4: Tables 1 to 3."""

from itertools import product

import numpy as np

from controllers.methods.milp_method import solve
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult
from controllers.milp.vehicles import Vehicles
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

SLOTS = 24
SLOT_H = 1 / 3
PUBLISHED_PERCENT = {
    200: (3.32, 10.51),
    350: (2.44, 3.24),
    500: (1.46, 2.15),
    700: (1.05, 1.54),
    1000: (0.72, 1.05),
    1500: (0.47, 0.68),
    2000: (0.35, 0.50),
    5000: (0.14, 0.15),
    7000: (0.05, 0.10),
    10000: (0.03, 0.07),
}
"""The average gaps of Tables 2 and 3, by the number of vehicles: charge-only, and V2G."""
MODES = {"resource-contraction": {}, "resource-contraction, as published": {"contraction": "rank", "perturbation": 0}}
"""The instances carry the paper's perturbation already."""


def instance(vehicles: int, v2g: bool, smooth: bool = True, draw: int = 0) -> BlockProblem:
    """Table 1. It gives the range of the prices but not their curve, which is either smooth or drawn slot by slot."""
    rng = np.random.default_rng([vehicles, draw])
    drawn = rng.uniform(19, 35, SLOTS)
    price = 27 + 8 * np.cos(np.linspace(0, 2 * np.pi, SLOTS, endpoint=False)) if smooth else drawn
    capacity = rng.uniform(8, 16, vehicles)
    loss = rng.uniform(0.015, 0.075, vehicles)
    fleet = Vehicles(
        "vehicles",
        slots=SLOTS,
        slot_h=SLOT_H,
        price_per_mwh=price + rng.uniform(-0.3, 0.3, (vehicles, SLOTS)),
        sell_price_per_mwh=1.1 * price + rng.uniform(-0.3, 0.3, (vehicles, SLOTS)),
        max_kw=rng.uniform(3, 5, vehicles),
        min_kwh=1.0,
        capacity_kwh=capacity,
        initial_kwh=rng.uniform(0.2, 0.5, vehicles) * capacity,
        required_kwh=rng.uniform(0.55, 0.8, vehicles) * capacity,
        charge_efficiency=1 - loss,
        discharge_efficiency=1 / (1 + loss),
        v2g=v2g,
    )
    fleet.contribute("power_kw", fleet["total_kw"])
    return BlockProblem([fleet], {"power_kw": (-3.0 * vehicles, 3.0 * vehicles)})


def run(full: bool) -> Reproduction:
    solve(instance(20, True), "resource-contraction")  # Compiles the kernels before any clock starts.
    rows: list[Row] = []
    curves: dict[str, tuple[list[int], list[float]]] = {}
    for smooth, v2g in product((True, False), (False, True)):
        kind = f"{'V2G' if v2g else 'charge-only'}, {'night curve' if smooth else 'independent prices'}"
        sizes = list(PUBLISHED_PERCENT) if full else [200, 1000, 10000] if smooth else [200, 1000]
        found: dict[str, list[Row]] = {method: [] for method in MODES}
        for size in sizes:
            results: dict[str, list[BlockResult]] = {method: [] for method in MODES}
            for draw in range(10 if full else 1):
                problem = instance(size, v2g, smooth, draw)
                for method, options in MODES.items():
                    results[method].append(solve(problem, "resource-contraction", **options))
            published = f"{PUBLISHED_PERCENT[size][v2g]} %"
            for method in MODES:
                rows.append(_row(method, f"{size} vehicles, {kind}", results[method], published))
                found[method].append(rows[-1])
        if smooth:
            curves |= {f"{method}: {kind}": (sizes, [row.gap_percent for row in found[method]]) for method in MODES}
            curves[f"the paper: {kind}"] = (sizes, [PUBLISHED_PERCENT[size][v2g] for size in sizes])
    notes = [
        "The reference is the dual bound, so each gap is certified. Rows are means over the draws whose answer passed "
        "the feasibility check; `feasible` counts them. The published figure is the paper's average gap.",
        "The paper does not give its price curve. The night curve falls from 35 to 19 per MWh and rises again. Under "
        "both kinds of price V2G earns back most of what charging costs, and so small a net cost makes the relative "
        "gaps of the published contraction far larger than in Table 3.",
    ]
    chart = Chart("Certified gap by the size of the fleet", "Vehicles", "Gap (%)", dict(curves), log_y=True)
    return Reproduction(
        "On/off charging by resource contraction (Vujanic et al., Tables 2 and 3)", rows, notes, [chart]
    )


def _row(method: str, case: str, results: list[BlockResult], published: str) -> Row:
    solved = [result for result in results if result.solution is not None]
    objective, bound = np.mean([(r.objective, r.bound) for r in solved], axis=0) if solved else (np.nan, np.nan)
    rounds, seconds = np.mean([(result.rounds, result.seconds) for result in results], axis=0)
    more = {
        "worst_gap_percent": max((100 * (r.objective - r.bound) / abs(r.bound) for r in solved), default=np.nan),
        "feasible": len(solved),
        "draws": len(results),
    }
    return Row(method, case, objective, bound, round(rounds), seconds, published, more)
