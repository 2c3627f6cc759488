"""The vehicles' side of price leveling. Trips and batteries stay here; only profiles leave."""

import numpy as np

from controllers.fleets.commuters.trips import TripVehicles
from controllers.fleets.fleet import Fleet
from controllers.fleets.vehicles.charging import EvFleet
from controllers.methods.price_leveling.kernels import label, level
from grid_models.arrays import Bools, Floats

DEAR = 1e3
"""A price for missed needs beside which prices of about 1 count for nothing."""


class Levelers:
    """One fleet. It starts from `start`, made feasible, or else from the strategy of Lemma 2.1, less what is spare."""

    def __init__(self, fleet: Fleet, start: Floats | None, nodes: int, relabel: bool) -> None:
        assert isinstance(fleet, EvFleet | TripVehicles)
        self.fleet = fleet
        self._relabel = relabel
        self._nodes = nodes
        self.lost_kwh = fleet.lost * fleet.hours
        if isinstance(fleet, EvFleet):
            least_by = np.zeros_like(fleet.upper_kw)
            most_by = np.full_like(fleet.upper_kw, 1e100)
            least_by[:, -1] = fleet.need - fleet.lost
        else:
            least_by = np.maximum(fleet.least_by, 0.0)
            most_by = fleet.most_by
        plugged = fleet.upper_kw > 0
        begun = np.cumsum(plugged & ~np.pad(plugged[:, :-1], ((0, 0), (1, 0))), axis=1) - 1
        self._period = np.where(plugged, begun, -1)
        where = (np.arange(len(fleet))[:, None], np.maximum(begun, 0))
        shape = (len(fleet), int(begun.max(initial=0)) + 1)
        needed = np.zeros(shape)
        self._room = np.full(shape, 1e100)
        np.maximum.at(needed, where, least_by)
        np.minimum.at(self._room, where, np.where(plugged, most_by, 1e100))
        self._due = np.diff(np.maximum.accumulate(needed, axis=1), axis=1, prepend=0.0)
        power = fleet.uncontrolled() if start is None else fleet.idle()
        if start is not None:
            fleet.prox(start, np.zeros((1, nodes, fleet.slots)), 1.0, DEAR, power)
        self._parts, self._next = np.zeros((2, *shape, fleet.slots))
        label(
            power[:, 0].copy(), np.arange(fleet.slots), self._period, self._due, np.ones(len(fleet), bool), self._parts
        )
        self.power = self._parts.sum(axis=1)
        """`(vehicles, slots)`"""

    def propose(self, urge: Floats) -> Floats:
        """The next profiles."""
        level(self._parts, urge, self._period, self.fleet.upper_kw, self._room, self._next)
        return self._next.sum(axis=1)

    def confirm(self, which: Bools, price: Floats) -> None:
        """These vehicles take their proposals. The others stay where they were, as in Remark 2.4."""
        self._parts[which] = self._next[which]
        self.power = self._parts.sum(axis=1)
        if self._relabel and self._due.shape[1] > 1:
            label(self.power, np.argsort(price), self._period, self._due, which, self._parts)

    def regrets(self, price: Floats) -> Floats:
        """`(vehicles,)`: what each could save at `price`, `(slots,)`, by moving its energy."""
        ranks = 1 + (price - price.min()) / (np.ptp(price) or 1.0)
        best = self.fleet.best_response(np.tile(ranks, (1, self._nodes, 1)), DEAR)
        return (self.power - best[:, 0]) @ price
