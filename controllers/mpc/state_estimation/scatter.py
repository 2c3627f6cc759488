"""Noticing that voltage readings are noisy, without being told."""

import numpy as np

from grid_models.arrays import Floats
from grid_models.power_flow import Network
from grid_models.state import State

SMALLEST_PU = 5e-5
IMPEDANCE_ALLOWANCE = 0.5
"""The share of a change in a branch's voltage drop that a wrong impedance may explain."""
PHYSICAL_SHARE = 0.3
"""Wrong loads are taken to make at most this share of the turning points that noise would."""
ENOUGH = 12.0
"""The logarithm of the odds at which readings count as noisy."""


class ScatterTest:
    """A turning-point test along the feeders, summed over the steps as in Page's CUSUM.

    A wrong load or impedance changes the model's error smoothly along a feeder. Noise makes it zigzag: a bus with `n`
    metered neighbours then lies above or below all of them with probability `2 / (n + 1)`.
    """

    def __init__(self, buses: int) -> None:
        self._evidence = 0.0
        self._read_pu = np.zeros(buses)
        self._modelled_pu = np.zeros(buses)

    def scatters(self, network: Network, read_pu: Floats, modelled_pu: Floats) -> bool:
        """Take in one interval's voltages, as read and by the model. NaN is unknown."""
        known = np.isfinite(read_pu + modelled_pu) & network.supplied
        moved_pu = modelled_pu - self._modelled_pu
        error_pu = read_pu - self._read_pu - moved_pu
        self._read_pu = np.where(known, read_pu, self._read_pu)
        self._modelled_pu = np.where(known, modelled_pu, self._modelled_pu)
        if not (np.abs(error_pu[known]) > SMALLEST_PU).any():
            return False
        # Of several buses or terminals at one node, the first stands for it.
        nodes, first = np.unique(network.electrical_node[known], return_index=True)
        error, moved = np.full((2, network.node_count), np.nan)
        error[nodes] = error_pu[known][first]
        moved[nodes] = moved_pu[known][first]
        edges = network.edges[~np.isnan(error[network.edges]).any(axis=1)]
        here, there = np.vstack([edges, edges[:, ::-1]]).T
        step = error[here] - error[there]
        least = SMALLEST_PU + IMPEDANCE_ALLOWANCE * np.abs(moved[here] - moved[there])
        neighbours = np.bincount(here, minlength=len(error))
        turns = np.abs(np.bincount(here, np.sign(step) * (np.abs(step) > least), len(error))) == neighbours
        inner = neighbours > 1
        chance = 2 / (neighbours[inner] + 1)
        odds = np.where(turns[inner], 1 / PHYSICAL_SHARE, (1 - chance) / (1 - PHYSICAL_SHARE * chance))
        self._evidence = max(self._evidence + float(np.log(odds).sum()), 0.0)
        return self._evidence > ENOUGH

    def state(self) -> State:
        return {"evidence": self._evidence, "read_pu": self._read_pu, "modelled_pu": self._modelled_pu}

    def restore(self, state: State) -> None:
        self._evidence = state["evidence"]
        self._read_pu = state["read_pu"]
        self._modelled_pu = state["modelled_pu"]
