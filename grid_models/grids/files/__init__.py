"""Readers of users' grid files."""

from pathlib import Path

from pandapower import pandapowerNet

from grid_models.grids.files.repairs import repair
from grid_models.grids.files.saved_nets import read_json_net
from grid_models.readers.text import read_text

__all__ = ["read_grid_file"]


def read_grid_file(path: Path) -> tuple[pandapowerNet, list[str]]:
    """The grid in a file, and notes for the user on what was repaired, assumed or left out."""
    net, notes = read_json_net(read_text(path), str(path))
    return net, notes + repair(net)
