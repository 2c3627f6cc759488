"""Congestion prices: what the grid's limits add to the price of energy at each bus."""

import numpy as np

from controllers.formulation.limits.ac import POWER_ROWS, AcLimits
from controllers.formulation.limits.sensitivities import CURRENT, HIGH, LOW, NEGLIGIBLE_SLOPE
from controllers.mpc.report import Congestion
from grid_models.labels import Labels
from grid_models.phases import NAMES
from grid_models.power_flow import Network

NEGLIGIBLE_PER_MWH = 0.005
NO_CONGESTION = Congestion(bus=[], price_per_mwh=[], limit=[])  # type: ignore[arg-type]


def congestion_prices(limits: AcLimits) -> Congestion:
    """Of the first slot: the sum over the rows of each multiplier times its slope per kW consumed at the bus.

    Caps and floors are left out. They bound the controlled devices, and take no notice of another load.
    """
    priced = np.flatnonzero(limits.multipliers[POWER_ROWS:, 0] > 0)
    if not len(priced):
        return NO_CONGESTION
    rows = limits.rows.select(priced)
    slope = rows.slope[:, 0]
    # The plan has ignored such slopes too.
    slope = np.where(np.abs(slope) > NEGLIGIBLE_SLOPE * np.abs(slope).max(axis=1, keepdims=True), slope, 0.0)
    parts = limits.multipliers[POWER_ROWS + priced, :1] * slope * 1e3 / limits.grid_forecast.window.hours
    labels = Labels.of(limits.network)
    # A current's limit can have several rows.
    names, name_of = np.unique(
        [_limit_name(limits.network, labels, *row) for row in zip(rows.kind, rows.element, strict=True)],
        return_inverse=True,
    )
    by_limit = (name_of == np.arange(len(names))[:, None]) @ parts
    buses = labels.labels
    terminals = {"price_per_mwh": np.arange(len(buses))}
    if limits.network.terminals is not None:
        for phase in "abc":
            terminals[f"{phase}_per_mwh"] = labels.terminals(buses, np.full(len(buses), NAMES.index(phase)))
    at = np.array(list(terminals.values()))
    by_limit = np.where(at >= 0, by_limit[:, at], 0.0)
    prices = by_limit.sum(axis=0)
    prices[np.abs(prices) < NEGLIGIBLE_PER_MWH] = 0.0
    listed = prices.any(axis=0)
    return Congestion(
        bus=buses[listed],
        limit=names[np.abs(by_limit[:, :, listed]).max(axis=1).argmax(axis=0)].tolist(),
        **dict(zip(terminals, prices[:, listed], strict=True)),
    )


def _limit_name(network: Network, labels: Labels, kind: int, element: int) -> str:
    if kind == CURRENT:
        branch = network.end_branch[element]
        return f"loading of {network.branch_kind[branch]} {network.branch_index[branch]}"
    place = f"bus {network.buses[element]}"
    if kind not in (LOW, HIGH):
        return f"unbalance at {place}"
    phases = NAMES[labels.phases[element]]
    return f"{'low' if kind == LOW else 'high'} voltage at {place}{f' on {phases}' if phases else ''}"
