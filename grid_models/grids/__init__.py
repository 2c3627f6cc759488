"""Grids from SimBench, from pandapower's builders and from files. pandapower is imported when a grid is loaded."""

from grid_models.grids.grid import Grid
from grid_models.grids.sources import load_grid

__all__ = ["Grid", "load_grid"]
