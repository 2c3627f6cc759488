"""From pandapower's index labels to positions in arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Complexes, Ints
from grid_models.errors import InputError
from grid_models.messages.power import FleetPower


class Labels:
    """Finds the positions of buses in `labels`, which need not be sorted."""

    def __init__(self, labels: Ints) -> None:
        self.labels = labels
        self._order = np.argsort(labels)
        self._sorted = labels[self._order]

    def positions(self, labels: Sequence[Any] | Ints) -> Ints:
        wanted = np.asarray(labels, dtype=np.int64)
        found = np.minimum(np.searchsorted(self._sorted, wanted), len(self._sorted) - 1)
        if (unknown := self._sorted[found] != wanted).any():
            raise InputError(f"The grid has no bus {wanted[unknown][0]}. Use a label of net.bus.")
        return self._order[found]

    def add_powers(self, power: FleetPower, power_kva: Complexes) -> None:
        """Add what a fleet drew to `power_kva`, `(buses,)` in kW + j kvar."""
        at = self.positions(power.bus)
        power_kva.real += np.bincount(at, power.p_kw, len(power_kva))
        if power.q_kvar is not None:
            power_kva.imag += np.bincount(at, power.q_kvar, len(power_kva))
