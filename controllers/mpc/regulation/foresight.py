"""Plans that hold although the regulators answer them by their own rules.

The plan depends on the positions, and the positions on the plan. So the devices are planned for a foreseen course, the
course is foreseen again with their powers, and that is repeated until the first slot holds at the positions it causes.
"""

import time
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from controllers.mpc.regulation.attempt import Attempt, Planner
from controllers.mpc.regulation.tapped_grid import NEGLIGIBLE, TappedGrid, change
from grid_models.arrays import Bools, Complexes, Floats
from grid_models.controls.controls import Positions

MOST_ATTEMPTS = 6
HALVINGS = 7
BACK_OFF = 0.01
"""A fence stands this share of the devices' powers short of where a regulator would move."""
LEAST_FENCED = 5.0
"""A value that the fence would lower by less than this is left free: the devices hardly move it."""
LATER_EXCESS = 10.0
"""An excess in a later slot that is worth another plan. Smaller ones are mended as the slot comes nearer."""


@dataclass(frozen=True)
class Foreseen:
    """What the regulators will do at given powers, once those are cut back wherever they would do harm."""

    course: Floats
    share: Floats
    """`(slots,)`: what is left of the powers."""
    hindered: Bools
    """`(slots, actuators)`: those that the whole powers would have moved to a harmful position."""


class Foresight:
    """One step's search.

    A move is *harmful* if less power cannot mend what it breaks: the limit is broken with the devices' powers and
    without them, or where the regulator would stay once they stop. The devices must not cause such a move. A *fence*
    then keeps the regulator's current and voltage where they are just before it moves.
    """

    def __init__(self, grid: TappedGrid, doubt: Floats) -> None:
        self.grid = grid
        self.doubt = doubt
        """`(signals,)`: by how much what the rules sense in the first slot may differ from the forecast."""
        self._idle_kva = np.zeros_like(grid.grid_forecast.background_kva)
        self._guarded: set[Positions] = set()
        """The positions at all of which the first slot must hold."""
        self._fences = np.full_like(grid.ceilings, np.inf)

    def plan(self, planner: Planner, expected_kva: Complexes, deadline: float) -> Attempt:
        """`expected_kva` `(buses, slots)` is a first guess at the devices' powers."""
        grid = self.grid
        foreseen = self.foresee(expected_kva)
        tried: list[Positions] = []
        attempt = best = None
        least = np.inf
        for count in range(MOST_ATTEMPTS):
            assumed = foreseen.course
            margins = self._margins(foreseen, expected_kva, tried)
            attempt = planner(grid.forecast(assumed[0], margins), attempt)
            if not attempt.finished:
                return best or attempt
            tried.append(tuple(assumed[0].tolist()))
            expected_kva = attempt.device_kva
            foreseen = self.foresee(expected_kva)
            caused = [positions for positions in self._possible(expected_kva) if positions != tried[-1]]
            excess = max((self._first_excess(positions, expected_kva) for positions in caused), default=0.0)
            if excess <= least:
                best = attempt
                least = excess
            if time.monotonic() >= deadline or not (
                least or (count < 2 and self._improvable(attempt, assumed, foreseen))
            ):
                break
        assert best is not None
        if least:
            best.plan.notices["regulators"] = "No plan was found that keeps the limits at the tap positions it causes."
        return best

    def rest(self, device_kva: Complexes, start: Positions | None = None) -> Positions:
        """Where the first slot's powers leave the regulators, by the AC flow."""
        grid = self.grid
        return grid.controls.settle(start or grid.start, lambda at: grid.first_flow(at, device_kva))[0].positions

    def _possible(self, device_kva: Complexes) -> list[Positions]:
        """`rest`, and then where else the regulators may go if the forecast is wrong."""
        grid = self.grid
        possible = [self.rest(device_kva)]
        if self.doubt.any():
            signals = grid.signals(grid.first_flow(grid.start, device_kva))[:, 0]
            possible += [self._rest_by_slopes(grid.start, signals + sign * self.doubt) for sign in (-1, 1)]
        return list(dict.fromkeys(possible))

    def foresee(self, device_kva: Complexes) -> Foreseen:
        """The first slot by the AC flow. Later ones by the flow at today's positions, and the slopes from there."""
        grid = self.grid
        flow = grid.flow(grid.start, device_kva)
        added = change(grid.values(flow), self._idle[0]), change(grid.signals(flow), self._idle[1])
        course = np.empty((grid.slots, len(grid.start)))
        shares = np.ones(grid.slots)
        hindered = np.zeros(course.shape, bool)
        positions = grid.start
        for slot in range(grid.slots):
            before = positions
            positions, harmful = self._respond(slot, before, 1.0, device_kva, added)
            if harmful:
                low = 0.0
                for halving in range(1, HALVINGS + 1):
                    if not self._respond(slot, before, low + 0.5**halving, device_kva, added)[1]:
                        low += 0.5**halving
                shares[slot] = max(low - BACK_OFF, 0.0)
                wanted = positions
                positions = self._respond(slot, before, shares[slot], device_kva, added)[0]
                provoked = [wanted] if slot else self._possible(device_kva)
                hindered[slot] = np.not_equal(provoked, positions).any(axis=0)
            course[slot] = positions
        return Foreseen(course, shares, hindered)

    @cached_property
    def _idle(self) -> tuple[Floats, Floats]:
        """The values and signals with idle devices, at today's positions."""
        flow = self.grid.flow(self.grid.start, self._idle_kva)
        return self.grid.values(flow), self.grid.signals(flow)

    @cached_property
    def _unprovoked(self) -> list[Positions]:
        return self._possible(self._idle_kva)

    @cached_property
    def _first_allowed(self) -> Floats:
        """`(rows,)`: the first slot's limits, or the values with idle devices where those break them."""
        idle = [self._first_values(positions, self._idle_kva) for positions in self._unprovoked]
        return np.max([self.grid.ceilings[:, 0], *idle], axis=0)

    @cached_property
    def _signal_rows(self) -> list[slice]:
        sensed = self.grid.controls.sense(self.grid.first_flow(self.grid.start, self._idle_kva))
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, sensed)]).tolist())]

    def _first_values(self, positions: Positions, device_kva: Complexes) -> Floats:
        return self.grid.values(self.grid.first_flow(positions, device_kva))[:, 0]

    def _first_excess(self, positions: Positions, device_kva: Complexes) -> float:
        excess = float((self._first_values(positions, device_kva) - self._first_allowed).max())
        return excess if excess > NEGLIGIBLE else 0.0

    def _respond(
        self, slot: int, before: Positions, share: float, device_kva: Complexes, added: tuple[Floats, Floats]
    ) -> tuple[Positions, bool]:
        """Where a share of one slot's powers leaves the regulators, and whether that is harmful.

        `added` is what the whole powers add to the values and to the signals.
        """
        grid = self.grid
        if not slot:
            first_kva = share * device_kva[:, :1]
            possible = self._possible(first_kva)
            return possible[0], any(self._harms(at, first_kva) for at in possible if at not in self._unprovoked)
        idle_signals = self._idle[1][:, slot]
        positions = self._rest_by_slopes(before, idle_signals + share * added[1][:, slot])
        if not added[1][:, slot].any() or (unprovoked := self._rest_by_slopes(before, idle_signals)) == positions:
            return positions, False
        idle = self._idle[0][:, slot]
        there, afterwards, otherwise = (
            idle + grid.slopes[0] @ np.subtract(at, grid.start)
            for at in (positions, self._rest_by_slopes(positions, idle_signals), unprovoked)
        )
        values = np.maximum(there + np.minimum(share * added[0][:, slot], 0.0), afterwards)
        return positions, bool((values > np.maximum(grid.ceilings[:, slot], otherwise) + NEGLIGIBLE).any())

    def _harms(self, positions: Positions, first_kva: Complexes) -> bool:
        """Whether a move in the first slot is harmful."""
        values = np.minimum(self._first_values(positions, first_kva), self._first_values(positions, self._idle_kva))
        afterwards = self._first_values(self.rest(self._idle_kva, positions), self._idle_kva)
        return bool((np.maximum(values, afterwards) > self._first_allowed + NEGLIGIBLE).any())

    def _rest_by_slopes(self, before: Positions, signals: Floats) -> Positions:
        grid = self.grid

        def sensed(positions: Positions) -> list[list[float]]:
            moved = (
                signals if positions == grid.start else signals + grid.slopes[1] @ np.subtract(positions, grid.start)
            )
            listed = moved.tolist()
            return [listed[rows] for rows in self._signal_rows]

        return grid.controls.come_to_rest(before, sensed).positions

    def _margins(self, foreseen: Foreseen, device_kva: Complexes, tried: list[Positions]) -> Floats:
        """The values by which to tighten the limits of the network at the course's first positions."""
        grid = self.grid
        course = foreseen.course
        first = tuple(course[0].tolist())
        allowed_kva = device_kva * foreseen.share
        margins = np.zeros_like(grid.ceilings)
        if (course != course[0]).any() or foreseen.hindered.any():
            values, margins = grid.along(course, allowed_kva)
            if foreseen.hindered.any():
                self._fence(foreseen, values, grid.along(course, device_kva)[0])
        others = self._possible(allowed_kva) if self.doubt.any() else []
        if first in tried[:-1]:
            # Each plan has caused the positions that another was made for, so the next must hold at all of them.
            others += tried[tried.index(first) :]
        if set(others) - {first}:
            self._guarded |= set(others)
        if self._guarded:
            here = self._first_values(first, allowed_kva)
            for positions in sorted(self._guarded):
                there = self._first_values(positions, allowed_kva)
                mendable = self._first_values(positions, self._idle_kva) <= self._first_allowed
                margins[:, 0] = np.maximum(margins[:, 0], change(there, here) * mendable)
        return margins + np.maximum(grid.ceilings - self._fences, 0.0)

    def _fence(self, foreseen: Foreseen, allowed: Floats, wanted: Floats) -> None:
        """Keep the values at each hindered regulator to those `allowed`, wherever the devices `wanted` more."""
        for at in np.flatnonzero(foreseen.hindered.any(axis=0)).tolist():
            block = np.ix_(self._rows_at(at), foreseen.hindered[:, at])
            passed = change(wanted[block], allowed[block]) > LEAST_FENCED * (1 - foreseen.share[block[1]])
            self._fences[block] = np.minimum(self._fences[block], np.where(passed, allowed[block], np.inf))

    def _rows_at(self, at: int) -> Bools:
        """`(rows,)`: the voltages and currents that the rules of one actuator sense."""
        network = self.grid.grid_forecast.network
        sensed = [rule.place for rule in self.grid.controls.rules if rule.actuator == at]
        buses = np.isin(network.buses, [place.bus for place in sensed])
        branches = np.zeros(len(network.branch_index), bool)
        for place in sensed:
            branches |= (network.branch_kind == place.branch_kind) & (network.branch_index == place.branch_index)
        rows = np.concatenate([buses, buses, branches[network.end_branch]])
        return np.pad(rows, (0, len(self._fences) - len(rows)))

    def _improvable(self, attempt: Attempt, assumed: Floats, foreseen: Foreseen) -> bool:
        """Whether a plan that holds now was made for a course that is wrong where it matters."""
        if foreseen.hindered.any():
            return True
        wrong = (assumed != foreseen.course).any(axis=1)
        if wrong[0] and attempt.prices()[2][:, 0].any():
            return True
        if not wrong[1:].any():
            return False
        caused = self.grid.along(foreseen.course, attempt.device_kva)[0]
        if (caused <= self.grid.ceilings + LATER_EXCESS).all():
            return False
        planned = self.grid.along(assumed, attempt.device_kva)[0]
        return bool((caused > np.maximum(self.grid.ceilings, planned) + LATER_EXCESS).any())
