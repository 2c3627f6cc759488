"""The buildings' side of `adal-threshold`. Nothing leaves it but each building's total power."""

from collections.abc import Sequence
from copy import copy, deepcopy
from typing import cast

import numpy as np
import scipy.sparse as sp

from controllers.communication.members import Members
from controllers.fleets.thermal.loads import BuildingLoads
from controllers.formulation.problem import Problem
from grid_models.arrays import Bools, Floats

MOST_SWEEPS = 8
SWEEP_TOLERANCE = 2e-3
"""Of a load's rating."""
TIE_BREAK = 1e-3
"""The width of the random addition to each level of urgency (Remark 4.4)."""


class Buildings:
    """`schedules` are the iterates z. Each fleet is a private copy with buildings for nodes and a fixed past."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        fleets = cast(Sequence[BuildingLoads], problem.fleets)
        names, first, roof = np.unique(np.concatenate([f.buildings for f in fleets]), True, True)
        places = Members.of(problem)
        self.members = Members(names.tolist(), np.asarray(places.bus)[first], places.network)
        self.shortfall_penalty = problem.shortfall_penalty
        self.rng = rng
        self.fleets = [_private(fleet) for fleet in fleets]
        for fleet in self.fleets:
            fleet.node, roof = roof[: len(fleet)], roof[len(fleet) :]
        self._sums = [
            sp.csr_array((np.ones(len(f)), (f.node, np.arange(len(f)))), (len(names), len(f))) for f in self.fleets
        ]
        self._sharing = [np.bincount(fleet.node)[fleet.node].astype(np.float64) for fleet in self.fleets]
        self._one_load_each = sum(map(len, fleets)) == len(names)
        self.schedules = [fleet.idle() for fleet in self.fleets]
        self._proposals = [fleet.idle() for fleet in self.fleets]
        self._urgency: dict[int, Floats] = {}
        self._guarded: dict[int, Bools] = {}

    def totals(self, schedules: Sequence[Floats] | None = None) -> Floats:
        """`(buildings, slots)`"""
        parts = zip(self._sums, self.schedules if schedules is None else schedules, strict=True)
        return np.asarray(sum(matrix @ x[:, 0] for matrix, x in parts))

    def start_from(self, schedules: Sequence[Floats]) -> None:
        for fleet, x, own, proposal in zip(self.fleets, schedules, self.schedules, self._proposals, strict=True):
            own[:, 0] = proposal[:, 0] = np.clip(x[:, 0], fleet.least_kw, fleet.most_kw)

    def cheapest(self, prices: Floats, step: Floats | float) -> Floats:
        """Move by `step` towards the best schedules at `prices`, `(buildings, slots)`. Returns the totals of those."""
        self._proposals = [fleet.best_response(prices[None], self.shortfall_penalty) for fleet in self.fleets]
        self._move(step)
        return self.totals(self._proposals)

    def augmented(self, prices: Floats, excess: Floats, penalty: float, step: Floats | float) -> Floats:
        """Equation (4.6), with the loads of a building minimising in turn. Returns the new totals."""
        gap = self.totals(self._proposals) - self.totals() + excess
        for _ in range(1 if self._one_load_each else MOST_SWEEPS):
            settled = True
            for fleet, x, sums, sharing in zip(self.fleets, self._proposals, self._sums, self._sharing, strict=True):
                before = x.copy()
                fleet.respond(before, prices + penalty * gap, fleet.node, penalty * sharing, self.shortfall_penalty, x)
                gap += sums @ (change := (x - before)[:, 0])
                settled = settled and not (np.abs(change) > SWEEP_TOLERANCE * fleet.rating_kw[:, None]).any()
            if settled:
                break
        self._move(step)
        return self.totals()

    def _move(self, step: Floats | float) -> None:
        for fleet, x, proposal in zip(self.fleets, self.schedules, self._proposals, strict=True):
            x += (step[fleet.node, None, None] if isinstance(step, np.ndarray) else step) * (proposal - x)

    def take_urgency(self, slot: int) -> None:
        """Each on/off load's relaxed duty at `slot`, and the local guard of Remark 4.5."""
        for k, fleet in enumerate(self.fleets):
            if fleet.discrete:
                duty = self.schedules[k][:, 0, slot] / fleet.rating_kw
                self._urgency[k] = duty + TIE_BREAK * self.rng.random(len(fleet))
                self._guarded[k] = fleet.overshoots(slot)

    def _switches(self, k: int, slot: int, thresholds: tuple[float, float, float]) -> Bools:
        """The thresholds are for all loads, for those whose start binds later slots, and for overruling the guard."""
        fleet = self.fleets[k]
        urgency = self._urgency[k]
        general, lasting, forced = thresholds
        binds = ~fleet.was_on(slot) & (fleet.switches.min_on > 1)
        on = ((urgency >= general) & ~self._guarded[k]) | (urgency >= forced)
        on &= ~binds | (urgency >= lasting)
        return (on & (fleet.most_kw[:, slot] > 0)) | (fleet.least_kw[:, slot] > 0)

    def thresholded(self, slot: int, thresholds: tuple[float, float, float]) -> Floats:
        """`(buildings, slots)`: the totals at `slot` under (4.4), and what they would bind in later slots."""
        powers = []
        for k, fleet in enumerate(self.fleets):
            p_kw = fleet.least_kw.copy()
            if fleet.discrete:
                on = self._switches(k, slot, thresholds)
                np.copyto(p_kw, (fleet.rating_kw * on)[:, None], where=fleet.decided_slots(slot, on))
            else:
                p_kw[:, slot] = self.schedules[k][:, 0, slot]
            powers.append(p_kw[:, None])
        return self.totals(powers)

    def commit(self, slot: int, thresholds: tuple[float, float, float]) -> None:
        for k in self._urgency:
            self.fleets[k].fix(slot, self._switches(k, slot, thresholds))
        self.start_from(self.schedules)

    def edges(self) -> tuple[Floats, Floats]:
        """The least and the most that each building could draw."""
        least, most = ([getattr(f, key)[:, None] for f in self.fleets] for key in ("least_kw", "most_kw"))
        return self.totals(least), self.totals(most)

    def squeeze(self, down: Floats, up: Floats) -> None:
        """Move every load by these shares, `(slots,)`, of the way to its least and its most power."""
        for fleet, x in zip(self.fleets, self.schedules, strict=True):
            x[:, 0] += down * (fleet.least_kw - x[:, 0]) + up * (fleet.most_kw - x[:, 0])


def _private(fleet: BuildingLoads) -> BuildingLoads:
    shared = {id(part): part for part in (fleet.names, fleet.buildings)}
    return deepcopy(fleet, shared) if fleet.discrete else copy(fleet)
