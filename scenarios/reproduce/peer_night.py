"""A night of home charging after section VI-A of "Asynchronous Distributed Charging Protocol for Plug-in Electric
Vehicles". The vehicles' parameters are the paper's. It gives no prices, load or stays, so those are invented.
"""

import numpy as np

from controllers.fleets.vehicles.charging import EvFleet, presence
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost, valley_filling
from controllers.formulation.problem import Problem

HOUSEHOLD_KW = np.array([1.55, 1.8, 1.9, 1.85, 1.7, 1.45, 1.15, 0.9, 0.78, 0.72, 0.7, 0.72, 0.85, 1.1, 1.3, 1.2])
"""Hourly, from 17:00."""
PRICE_PER_MWH = np.array([620, 750, 700, 580, 500, 440, 390, 350, 320, 300, 305, 330, 380, 470, 520, 450.0])
"""At a level where 36 vehicles pay about what they do in the paper, so that its tolerance means the same."""


def night(count: int, seed: int, objective: str = "cost") -> Problem:
    """One household and vehicle per node. For `cost`, the feeder's head carries no more than the households' peak."""
    rng = np.random.default_rng(seed)
    slots = len(HOUSEHOLD_KW)
    arrival = np.clip(rng.normal(1.5, 1.5, count).round(), 0, 6)
    departure = np.clip(rng.normal(14.5, 1.0, count).round(), 12, slots)
    need_kwh = rng.uniform(18, 20, count) * (rng.uniform(0.7, 0.9, count) - rng.uniform(0.3, 0.5, count)) / 0.9
    upper_kw = 3.3 * presence(arrival, departure, slots)
    base_kw = count * HOUSEHOLD_KW
    fleets = [EvFleet([f"ev{k}" for k in range(count)], np.arange(count), upper_kw, need_kwh, 1.0)]
    if objective == "flatten":
        return Problem(fleets, count, valley_filling(base_kw, 1.0, count), Limits.none(count, slots))
    head = Limits(np.ones((1, count)), (base_kw.max() - base_kw)[None], np.full((1, 1), 1e-3))
    return Problem(fleets, count, energy_cost(PRICE_PER_MWH, 1.0, count), head)


def feeder_links(count: int, diameter: int, seed: int) -> list[tuple[str, str]]:
    """A random tree with this diameter: a trunk that starts at the first vehicle, and laterals."""
    rng = np.random.default_rng([seed, diameter])
    links = [(k, k + 1) for k in range(diameter)]
    spare = [min(k, diameter - k) for k in range(diameter + 1)]
    """How much longer a lateral from each node may grow."""
    for node in range(diameter + 1, count):
        parent = int(rng.choice(np.flatnonzero(spare)))
        links.append((parent, node))
        spare.append(spare[parent] - 1)
    return [(f"ev{a}", f"ev{b}") for a, b in links]
