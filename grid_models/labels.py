"""From pandapower's index labels to positions in arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Complexes, Ints
from grid_models.errors import InputError


class Labels:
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

    def add_powers(self, message: Mapping[str, Any], power_kva: Complexes) -> None:
        """Add a message's lists `p_kw` and `q_kvar` to `power_kva`, `(buses,)`, at the labels in its list `bus`."""
        at = self.positions(message["bus"])
        power_kva.real += np.bincount(at, message["p_kw"], len(power_kva))
        if "q_kvar" in message:
            power_kva.imag += np.bincount(at, message["q_kvar"], len(power_kva))
