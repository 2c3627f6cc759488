"""A single plan on a grid with all devices known, as benchmarks and the papers' experiments need it."""

from collections.abc import Sequence

import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.limits.ac import AcLimits
from controllers.objectives import objective_for
from controllers.outlook import Outlook
from controllers.problem import Problem, total_reach
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.band import Band
from grid_models.power_flow import Network
from grid_models.timeline import Timeline


def open_outlook(
    network: Network, band: Band, timeline: Timeline, node_bus: Ints, own_kva: Complexes, price_per_mwh: Floats
) -> Outlook:
    """An outlook over the whole of `timeline`, with no measurement and no cap."""
    window = Window(timeline.start.timestamp(), timeline.step_s, timeline.steps)
    unbounded, unread = np.full(timeline.steps, np.inf), np.full(len(network.buses), np.nan)
    return Outlook(window, network, band, node_bus, own_kva, price_per_mwh, -unbounded, unbounded, unread, unread)


def open_problem(fleets: Sequence[Fleet], outlook: Outlook, objective: str = "cost") -> Problem:
    """A cold start under the grid's AC limits."""
    nodes, channels = len(outlook.node_bus), max(fleet.channels for fleet in fleets)
    limits = AcLimits(outlook, total_reach(fleets, nodes))
    return Problem(fleets, nodes, objective_for(objective, outlook, channels), limits, outlook=outlook)
