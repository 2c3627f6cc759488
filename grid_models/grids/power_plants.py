"""The dispatchable generators of a pandapower net, with their limits and costs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.errors import Problems

if TYPE_CHECKING:
    from grid_models.grids.grid import Grid

SEGMENTS = 5
"""Of equal width, in place of a quadratic cost."""


@dataclass(frozen=True, eq=False)
class PowerPlant:
    table: str
    label: int
    bus: int
    curve: Floats
    """`(points, 2)`: MW, and the cost of an hour, from the least output to the most."""

    @property
    def name(self) -> str:
        return f"{self.table} {self.label}"


def power_plants(grid: "Grid", min_output: float = 0.0) -> list[PowerPlant]:
    """Every `ext_grid`, `gen` and controllable `sgen` that is in service and supplied.

    The least output is `min_p_mw`, or the share `min_output` of the capacity if that is more. A unit whose limits are
    both negative is a load that may be shed, and stays in the grid as it is saved.
    """
    net = grid.net
    network = grid.network()
    problems = Problems()
    plants = []
    supplied = set(network.buses[network.supplied].tolist())
    costs = {(row["et"], row["element"]): row for row in net.poly_cost.to_dict("records")}
    costs |= {(row["et"], row["element"]): row for row in net.pwl_cost.to_dict("records") if row["power_type"] == "p"}
    for table in ("ext_grid", "gen", "sgen"):
        for label, row in net[table].to_dict("index").items():
            if not row["in_service"] or row["bus"] not in supplied:
                continue
            least, most = (float(np.nan if row.get(key) is None else row[key]) for key in ("min_p_mw", "max_p_mw"))
            if (table == "sgen" and row.get("controllable") is not True) or (least < 0 and most <= 0):
                continue
            place = f"{grid.name}: {table} {label}"
            cost = costs.get((table, label))
            if not 0 <= most < 1e8 or least > most:
                problems.add(f"{place}: commitment needs its capacity. Give it a max_p_mw, of at least its min_p_mw.")
            elif cost is None and most:
                problems.add(
                    f"{place}: commitment needs its cost. Give it a row in poly_cost, pwl_cost or mpc.gencost."
                )
            else:
                curve = _curve(cost or {}, float(np.fmax(least, min_output * most)), most)
                plants.append(PowerPlant(table, int(label), int(row["bus"]), curve))
    problems.raise_any()
    return plants


def _curve(cost: dict[str, Any], least: float, most: float) -> Floats:
    if "points" in cost:
        starts, ends, slopes = np.array(cost["points"], float).T
        mw = np.unique(np.clip([least, *ends[:-1], most], least, most))
        low = np.append(-np.inf, starts[1:])
        high = np.append(ends[:-1], np.inf)
        # pandapower prices the first point at the first slope. A MATPOWER file gives its cost.
        first = np.nan_to_num(cost.get("first_point_eur", np.nan), nan=starts[0] * slopes[0])
        return np.column_stack([mw, first + (np.clip(mw[:, None], low, high) - starts) @ slopes])
    factors = np.nan_to_num([cost.get(key, 0.0) for key in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")])
    mw = np.unique(np.linspace(least, most, SEGMENTS + 1 if factors[0] else 2))
    return np.column_stack([mw, np.polyval(factors, mw)])
