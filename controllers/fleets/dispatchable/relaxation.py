"""A generator as a convex agent, slot by slot."""

from collections.abc import Sequence

import numpy as np

from controllers.milp.generator import Generator
from grid_models.arrays import Floats


def output_range(unit: Generator, slots: int) -> Floats:
    """`(2, slots)`: the least and the most that the unit can make in each slot, from where it stands."""
    slot = np.arange(slots)
    rise, fall = (min(ramp, unit.most) for ramp in (unit.ramp_up, unit.ramp_down))
    if unit.on:
        too_high = unit.output - fall * slot > min(unit.stop_limit, unit.least + fall) + 1e-9 * unit.most
        runs = too_high | (slot < unit.min_up - unit.since) | unit.must_run
        least = runs * np.maximum(unit.output - fall * (slot + 1), unit.least)
        most = unit.output + rise * (slot + 1)
    else:
        running = slot - max(max(unit.min_down, 1) - unit.since, 0)
        least = np.full(slots, unit.least * unit.must_run)
        most = (running >= 0) * (min(unit.start_limit, unit.least + rise) + rise * running)
    return np.array([least, np.minimum(most, unit.most)])


def relaxed_curves(units: Sequence[Generator], least: Floats, most: Floats) -> tuple[float, Floats, Floats]:
    """The cost of making `least`, `(units, slots)`, and the widths and slopes, `(units, slots, pieces)`, up to `most`.

    Where a unit may be off, its curve starts with the tangent from the origin.
    """
    widths, slopes = np.zeros((2, *least.shape, max(len(unit.curve) for unit in units)))
    floor_cost = 0.0
    for index, unit in enumerate(units):
        kw, cost = np.array(unit.curve, float).T
        edges = np.append(0.0, kw)
        runs = least[index] > 0
        marginal = np.append(0.0, np.diff(cost) / np.maximum(np.diff(kw), 1e-12))
        cheapest = int((cost / kw).argmin())
        envelope = np.where(np.arange(len(kw)) <= cheapest, cost[cheapest] / kw[cheapest], marginal)
        widths[index, :, : len(kw)] = np.diff(np.clip(edges, least[index, :, None], most[index, :, None]))
        slopes[index, :, : len(kw)] = np.where(runs[:, None], marginal, envelope)
        floor_cost += float(np.interp(least[index], kw, cost) @ runs)
    return floor_cost, widths, slopes
