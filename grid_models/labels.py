"""From pandapower's index labels, and phases, to positions in arrays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from grid_models.arrays import Complexes, Ints
from grid_models.errors import InputError
from grid_models.messages.power import FleetPower
from grid_models.phases import NAMES, phase_codes

if TYPE_CHECKING:
    from grid_models.power_flow import Network
    from grid_models.power_flow.phases.terminals import Terminals


class Labels:
    """Finds the positions of buses in `labels`, which need not be sorted, and of their `terminals` if they have any."""

    def __init__(self, labels: Ints, terminals: "Terminals | None" = None) -> None:
        self.labels = labels if terminals is None else labels[: len(terminals.lookup)]
        """Each bus once."""
        self.phases = np.zeros(len(labels), np.int64) if terminals is None else terminals.phases
        """The code of each position's phases."""
        self._terminals = terminals
        self._order = np.argsort(self.labels)
        self._sorted = self.labels[self._order]

    @classmethod
    def of(cls, network: "Network") -> Self:
        return cls(network.buses, network.terminals)

    def positions(self, labels: Sequence[Any] | Ints, phases: Sequence[str] | None = None) -> Ints:
        """Without `phases`, and in a balanced grid, those of the buses. An empty name is the whole bus too."""
        if phases is not None and self._terminals is not None:
            return self.connected(np.asarray(labels, dtype=np.int64), phase_codes(phases))
        wanted = np.asarray(labels, dtype=np.int64)
        found = np.minimum(np.searchsorted(self._sorted, wanted), len(self._sorted) - 1)
        if (unknown := self._sorted[found] != wanted).any():
            raise InputError(f"The grid has no bus {wanted[unknown][0]}. Use a label of net.bus.")
        return self._order[found]

    def terminals(self, labels: Ints, codes: Ints) -> Ints:
        """-1 where a bus does not offer the phases."""
        buses = self.positions(labels)
        return buses if self._terminals is None else self._terminals.lookup[buses, codes]

    def connected(self, labels: Ints, codes: Ints, names: Sequence[str] | None = None) -> Ints:
        """`terminals`, or an `InputError` that says what the bus offers, for each of the devices `names`."""
        found = self.terminals(labels, codes)
        problems = []
        for at in np.flatnonzero(found < 0)[:100]:
            offered = self.terminals(np.full(len(NAMES), labels[at]), np.arange(len(NAMES))) >= 0
            choices = sorted(
                (NAMES[code] for code in np.flatnonzero(offered) if code), key=lambda name: (len(name), name)
            )
            why = ", which has no earthed neutral" if choices and len(choices[0]) > 1 else ""
            problems.append(
                f"{names[at] + ': ' if names is not None else ''}nothing can be on the phases '{NAMES[codes[at]]}' at "
                f"bus {labels[at]}{why}. It has {', '.join(choices) or 'none'}."
            )
        if problems:
            raise InputError(*problems)
        return found

    def add_powers(self, power: FleetPower, power_kva: Complexes) -> None:
        """Add what a fleet drew to `power_kva`, `(positions,)` in kW + j kvar."""
        at = self.positions(power.bus, power.phases)
        power_kva.real += np.bincount(at, power.p_kw, len(power_kva))
        if power.q_kvar is not None:
            power_kva.imag += np.bincount(at, power.q_kvar, len(power_kva))
