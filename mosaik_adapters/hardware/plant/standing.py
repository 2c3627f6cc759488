"""What an emulated device and the emulated grid around it tell each other."""

import numpy as np

from grid_models.grids import Grid
from mosaik_adapters.hardware.plant.signals import limited_terminals


class Standing:
    """The device sets `power_kva` and `steered`, and the grid sets `vm_pu`, on the terminals `spanned`.

    The power of one that is not `wired` reaches the grid through the run's set-points.
    """

    def __init__(self, grid: Grid, terminal: int, wired: bool) -> None:
        self.terminal = terminal
        self.wired = wired
        self.spanned = limited_terminals(grid, terminal)
        self.vm_pu = np.ones(len(self.spanned))
        self.power_kva = 0j
        self.steered = False
