"""Grids for a controller's model that differ from the plant's."""

import copy
import re
from typing import TYPE_CHECKING

from grid_models.errors import InputError
from grid_models.grids import checks
from grid_models.grids.grid import Grid
from grid_models.grids.profiles import Profiles
from grid_models.grids.saved_circuit import SAVED_CIRCUIT

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MEASURED = ("bus", "line", "trafo", "trafo3w")
_SERIES_IMPEDANCE = re.compile(r"[rx]0?_ohm_per_km|vkr?0?_([hml]v_)?percent")


def with_impedances(grid: Grid, factor: float) -> Grid:
    """A balanced grid with the series impedances of its lines and transformers multiplied. Ratings stay."""
    net = copy.deepcopy(grid.net)
    for name in ("line", "trafo", "trafo3w", "trafo_characteristic_table"):
        for column in filter(_SERIES_IMPEDANCE.fullmatch, map(str, net.get(name, ()))):
            net[name][column] = net[name][column].astype(float) * factor
    return _like(grid, net)


def in_order_of(grid: Grid, plant: Grid) -> Grid:
    """A balanced grid with its buses and branches in the plant's order, in which readings arrive."""
    problems = []
    for name in _MEASURED:
        ours = grid.net[name].index
        theirs = plant.net[name].index
        if len(lacking := theirs.difference(ours)):
            problems.append(
                f"it lacks the plant's {checks.named(name, lacking)}. Keep them, if need be out of service."
            )
        if len(extra := ours.difference(theirs)):
            problems.append(f"the plant has no {checks.named(name, extra)}. Give both grids the same labels.")
    if problems:
        raise InputError(*problems)
    if all(grid.net[name].index.equals(plant.net[name].index) for name in _MEASURED):
        return grid
    if SAVED_CIRCUIT in grid.net:
        raise InputError("its elements are in another order than the plant's. Define them in the same order.")
    net = copy.deepcopy(grid.net)
    for name in _MEASURED:
        net[name] = net[name].loc[plant.net[name].index]
    return _like(grid, net)


def _like(grid: Grid, net: "pandapowerNet") -> Grid:
    profiles = grid.elements.profiles
    return Grid(net, grid.name, (), copy.deepcopy(profiles) if isinstance(profiles, Profiles) else None)
