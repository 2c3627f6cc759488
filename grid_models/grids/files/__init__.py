"""Readers of users' grid files. A grid file is data: nothing in it is imported or executed."""

from grid_models.grids.files.formats import read_grid_file

__all__ = ["read_grid_file"]
