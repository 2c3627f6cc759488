"""Section 2.4 of Cortés' thesis: 20 vehicles and 48 slots over links that fail."""

import time
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from controllers.communication.channel import Channel
from controllers.fleets.commuters.trips import TripVehicles
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import valley_filling
from controllers.formulation.problem import Problem
from controllers.methods.price_leveling.method import PriceLeveling
from grid_models.arrays import Floats
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

SLOTS = 48
HOURS = 0.5
VEHICLES = 20
THESIS_ITERATIONS = 150

Usage = tuple[Sequence[tuple[float, float, float]], float]
"""A vehicle's trips, as hours after noon and shares of its battery, and the share that it must hold at the end."""


def base_load_kw() -> Floats:
    """Ours, from noon to noon: an evening peak, a valley at night and a smaller peak in the morning."""
    hour = HOURS * (np.arange(SLOTS) + 0.5)
    bumps = ((7.0, 2.2, 45), (15.5, 3.2, -45), (20.0, 1.3, 20))
    return 100 + np.sum([kw * np.exp(-0.5 * ((hour - at) / width) ** 2) for at, width, kw in bumps], axis=0)


def fleet(usages: Sequence[Usage], rng: np.random.Generator, slow: Sequence[int] = ()) -> TripVehicles:
    """Batteries and chargers are ours. The `slow` vehicles cannot fill up after their last trip alone."""
    capacity_kwh = rng.uniform(10, 20, VEHICLES)
    max_kw = rng.uniform(4, 7, VEHICLES)
    max_kw[list(slow)] = capacity_kwh[list(slow)] / 9
    upper_kw = np.tile(max_kw[:, None], SLOTS)
    used_kwh = np.zeros((VEHICLES, SLOTS))
    for vehicle, (trips, _) in enumerate(usages):
        for leave, back, share in trips:
            away = slice(round(leave / HOURS), round(back / HOURS))
            upper_kw[vehicle, away] = 0.0
            used_kwh[vehicle, away] = share * capacity_kwh[vehicle] * HOURS / (back - leave)
    stored_kwh = capacity_kwh * [0.7 if trips and trips[0][2] == 1 else 0.35 for trips, _ in usages]
    batteries = (stored_kwh, capacity_kwh, capacity_kwh * [end for _, end in usages], np.full(VEHICLES, 0.9))
    return TripVehicles(
        [f"pev{k + 1}" for k in range(VEHICLES)], np.zeros(VEHICLES, int), upper_kw, used_kwh, HOURS, *batteries
    )


def part_one(rng: np.random.Generator) -> TripVehicles:
    usages: list[Usage] = [([(4.5, 7.5, rng.uniform(0.6, 0.9))], rng.uniform(0.25, 1)) for _ in range(4)]
    usages += [([(2, 4, 1.0)], 0.8)] * 6
    usages += [([(0, 1, 0.3), (16.5, 18, used)], end) for used, end in ((0.8, 0.8), (0.9, 1.0))]
    return fleet([*usages, *[([(16.5, 19, 5 / 9)], 0.8)] * 8], rng, slow=(10, 11))


def part_two(rng: np.random.Generator) -> TripVehicles:
    return fleet([*[((), 1.0)] * 6, *[([(14, 16.5, 0.0)], 1.0)] * 14], rng)


def cost(vehicles_kw: Floats) -> Any:
    """The thesis's J with p(x) = x^2, less that of the base load, in (100 kW)^3. Slots are on the last axis."""
    return (((base_load_kw() + vehicles_kw) / 100) ** 3 - (base_load_kw() / 100) ** 3).sum(axis=-1)


def optimum(vehicles: TripVehicles) -> float:
    model = vehicles.convex_model(1.0)
    total = cp.sum(model.powers[0], axis=0)
    rules = [*model.constraints, model.missed[0] == 0]
    cp.Problem(cp.Minimize(cp.sum(((base_load_kw() + total) / 100) ** 3)), rules).solve(cp.CLARABEL)
    return float(cost(total.value))


def leveled(vehicles: TripVehicles, success: float, seed: int, **options: Any) -> tuple[Floats, dict[str, Any], float]:
    """The cost after each iteration, further columns, and seconds. `success` is that of both directions together."""
    problem = Problem([vehicles], 1, valley_filling(base_load_kw(), HOURS, 1), Limits.none(1, SLOTS), gap_percent=0.05)
    method = PriceLeveling(Channel(loss=1 - success**0.5, seed=seed), {"exponent": 2, **options})
    began = time.perf_counter()
    method.plan(problem)
    return cost(np.array(method.loads_kw)), {"messages": method.channel.traffic.messages}, time.perf_counter() - began


def run(full: bool) -> Reproduction:
    rng = np.random.default_rng(1)
    rows = []
    curves = dict[str, Any]()
    vehicles = part_one(rng)
    best = optimum(vehicles)
    leveled(vehicles, 1.0, 0, iterations=2)  # Compiles the kernels.
    claims = {0.3: "converges, more slowly than at 0.8", 0.8: "converges; stopped after 150 iterations"}
    for relabel, name in ((True, "price-leveling"), (False, "price-leveling, fixed labels")):
        for success, claim in claims.items():
            costs, more, seconds = leveled(vehicles, success, 1, relabel=relabel, iterations=10_000)
            gaps = 100 * (costs / best - 1)
            more |= {
                "gap_percent_at_150": gaps[:THESIS_ITERATIONS][-1],
                "rounds_to_0.1_percent": int((gaps <= 0.1).argmax()) + 1 if gaps.min() <= 0.1 else None,
            }
            rows.append(Row(name, f"link success {success}", costs[-1], best, len(costs), seconds, claim, more))
            curves[f"{name}, {success}"] = (list(range(1, len(gaps) + 1))[:1000], gaps[:1000].tolist())
    charts = [Chart("Non-anonymous form", "iteration", "gap to the optimum, %", curves, log_y=True)]
    vehicles = part_two(rng)
    reliabilities = (0.2, 0.4, 0.6, 0.8, 1.0)
    iterations = 600
    best = optimum(vehicles)
    for success in reliabilities:
        runs = [
            leveled(vehicles, success, seed, anonymous=True, iterations=iterations) for seed in range(20 if full else 2)
        ]
        mean = float(np.mean([costs[len(costs) // 2 :].mean() for costs, _, _ in runs]))
        claim = "optimal" if success == 1 else "near the optimum; nearer on better links"
        costs, more, seconds = runs[0]
        rows.append(
            Row("price-leveling, anonymous", f"link success {success}", mean, best, len(costs), seconds, claim, more)
        )
    gaps_by_success: dict[str, Any] = {
        "anonymous": (reliabilities, [row.gap_percent for row in rows[-len(reliabilities) :]])
    }
    charts.append(Chart("Anonymous form", "link success", "mean gap to the optimum, %", gaps_by_success))
    notes = [
        "Trips are the thesis's. Its base load, batteries and chargers are not published, so ours are made up.",
        "The thesis gives curves and no figures, so the published column holds its statements.",
        "The objective is what the vehicles add to the thesis's cost, the sum of the cubed load, in (100 kW)^3. "
        "The reference is its minimum by cvxpy.",
        "Fixed labels are the algorithm as published. The default relabels each vehicle's energy at each iteration.",
        f"Anonymous rows are means over the second half of {len(runs)} runs.",
    ]
    return Reproduction("Price leveling under link failures", rows, notes, charts)
