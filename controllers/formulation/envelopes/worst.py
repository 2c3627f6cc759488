"""For each limit, the worst of the corners that have had an AC flow."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.power_flow import Flow

WORSE = 1e-5
"""The rise in use from which a corner replaces another."""


class Peak(NamedTuple):
    """A limit at its worst corner, which is the column `case` of the flow `batch`."""

    batch: int
    case: int
    kind: int
    element: int


class WorstCorners:
    """`elements` has the number of limits of each kind."""

    def __init__(self, elements: Sequence[int]) -> None:
        self.use = [np.zeros(count) for count in elements]
        self.flows: list[Flow] = []
        self._at = [np.zeros((count, 2), np.int64) for count in elements]
        self._batches: list[Ints] = []
        self._tried: set[bytes] = set()

    @property
    def greatest(self) -> float:
        return max(use.max(initial=0.0) for use in self.use)

    def untried(self, corners: Iterable[Ints]) -> Ints:
        """Each of those that have had no flow, once."""
        return np.array(list({key: one for one in corners if (key := one.tobytes()) not in self._tried}.values()))

    def add(self, corners: Ints, flow: Flow, uses: Sequence[Floats]) -> None:
        """`uses` are `(elements, corners)` for each kind."""
        for known, at, use in zip(self.use, self._at, uses, strict=True):
            worse = np.flatnonzero(use.max(axis=1) > known + WORSE)
            known[worse] = use[worse].max(axis=1)
            at[worse, 0] = len(self.flows)
            at[worse, 1] = use[worse].argmax(axis=1)
        self.flows.append(flow)
        self._batches.append(corners)
        self._tried.update(corner.tobytes() for corner in corners)

    def peak(self, kind: int, element: int) -> Peak:
        batch, case = self._at[kind][element].tolist()
        return Peak(batch, case, kind, int(element))

    def corner(self, peak: Peak) -> Ints:
        return self._batches[peak.batch][peak.case]
