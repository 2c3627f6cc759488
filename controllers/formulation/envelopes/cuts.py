"""Linear bounds on the widths, each from one limit at one corner."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from controllers.formulation.limits.sensitivities import CURRENT, limited, phasors
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.power_flow import Flow

NO_ELEMENT = -1


@dataclass(frozen=True, eq=False)
class Cuts:
    """`slopes . widths <= room`, in the unit of each limit. `slopes` is `(cuts, 2, sites)`, and the rest `(cuts,)`."""

    slopes: Floats
    room: Floats
    kind: Ints
    """`NO_ELEMENT` for a cut that stands for no voltage or current."""
    element: Ints
    direction: Complexes
    """Along which a phasor is bounded."""

    @classmethod
    def plain(cls, slopes: Floats, room: Floats) -> Self:
        """Cuts that stand for no element."""
        nowhere = np.full(len(room), NO_ELEMENT)
        return cls(slopes, room, nowhere, nowhere, np.ones(len(room), complex))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    def loosened(self, factor: float) -> Self:
        return replace(self, room=factor * self.room)

    def rooms(self, flow: Flow) -> Floats:
        """`(cuts, slots)`: the room that is left if the grid's own state moves on from the first slot of `flow`."""
        values = np.zeros((len(self.room), len(flow.converged)))
        for kind in np.unique(self.kind[self.kind != NO_ELEMENT]):
            rows = self.kind == kind
            if kind < CURRENT:
                values[rows] = limited(flow, kind)[self.element[rows]]
            else:
                values[rows] = (phasors(flow, kind)[self.element[rows]] * self.direction[rows, None].conj()).real
        return np.fmax(self.room[:, None] - values + values[:, :1], 0.0)
