"""The grid over one horizon, at positions that may differ from slot to slot.

A *course* is `(slots, actuators)`: the positions in each slot. *Values* are `(rows, slots)`: all that the limits watch,
one kind below the other, each scaled so that 1 is the excess from which the results count a violation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import FLOW_TOLERANCE
from controllers.formulation.limits.sensitivities import limited
from controllers.formulation.limits.tightening import ConstraintTightening, limit_ceilings
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.controls.controls import Controls, Positions
from grid_models.operating_limits import LOADING_TOLERANCE_PERCENT, UNBALANCE_TOLERANCE_PERCENT, VM_TOLERANCE_PU
from grid_models.power_flow import Flow, Network, NetworkState

UNITS = (VM_TOLERANCE_PU, VM_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT, UNBALANCE_TOLERANCE_PERCENT)
"""By kind of limit."""
NEGLIGIBLE = 0.5
"""An excess that is left alone."""
MOST_EXACT = 16
"""The first this many different positions of a course get an AC flow. Those after them follow from the slopes."""
MOST_FLOWS_KEPT = 32
ALL = slice(None)


class TappedGrid:
    """`grid_forecast` has the network as it was last measured."""

    def __init__(
        self,
        network: Callable[[NetworkState], Network],
        controls: Controls,
        moving: Sequence[int],
        grid_forecast: GridForecast,
        tightening: ConstraintTightening,
    ) -> None:
        self._network = network
        self.controls = controls
        self.moving = moving
        """The actuators whose positions may change."""
        self.grid_forecast = grid_forecast
        self.slots = grid_forecast.window.slots
        self.start = controls.positions(grid_forecast.network.state)
        self._first_flows: dict[tuple[Positions, bytes], Flow] = {}
        self._bias = tightening.bias
        self._ceilings = limit_ceilings(grid_forecast, tightening)
        self.first_row: Ints = np.cumsum([0, *map(len, self._ceilings[:-1])])
        """Of each kind of limit that applies."""

    def network(self, positions: Sequence[float] | Floats) -> Network:
        return self._network(self.controls.moved(self.grid_forecast.network.state, list(positions)))

    def flow(self, positions: Sequence[float] | Floats, device_kva: Complexes, slots: slice | Ints = ALL) -> Flow:
        background_kva = self.grid_forecast.background_kva[:, slots]
        return self.network(positions).solve(background_kva, device_kva[:, slots], None, FLOW_TOLERANCE / 100)

    def first_flow(self, positions: Positions, device_kva: Complexes) -> Flow:
        """The flow of the first slot. A search asks for the same ones again and again, so they are kept."""
        key = (positions, (device_kva[:, 0] + 0.0).tobytes())
        if key not in self._first_flows:
            if len(self._first_flows) >= MOST_FLOWS_KEPT:
                del self._first_flows[next(iter(self._first_flows))]
            self._first_flows[key] = self.flow(positions, device_kva, slice(1))
        return self._first_flows[key]

    def values(self, flow: Flow) -> Floats:
        """Minus infinity where there is no supply or no solution."""
        values = np.vstack([limited(flow, kind) / UNITS[kind] for kind in range(len(self.first_row))])
        return np.fmax(values, -np.inf, out=values)

    @cached_property
    def ceilings(self) -> Floats:
        """The limits on the values, with the controller's margins."""
        return self._as_values(self._ceilings)

    @cached_property
    def safety_margins(self) -> Floats:
        """How far `ceilings` lie inside the limits because of uncertainty, and not of a known error."""
        certain = ConstraintTightening(self._bias, self._bias, self._bias)
        return np.fmax(change(self._as_values(limit_ceilings(self.grid_forecast, certain)), self.ceilings), 0.0)

    def _as_values(self, ceilings: Sequence[Floats]) -> Floats:
        columns = np.vstack([ceiling / unit for ceiling, unit in zip(ceilings, UNITS, strict=False)])
        return columns[:, np.minimum(np.arange(self.slots), 1)]

    def signals(self, flow: Flow) -> Floats:
        """`(signals, slots)`: what the local rules sense, one rule below the other."""
        return np.vstack([np.zeros((0, len(flow.converged))), *self.controls.sense(flow)])

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """`(rows, actuators)` and `(signals, actuators)`: what a step up does, in the first slot with idle devices."""
        idle_kva = np.zeros((len(self.grid_forecast.background_kva), 1), complex)
        first = slice(1)
        here = self.flow(self.start, idle_kva, first)
        values = self.values(here)
        signals = self.signals(here)
        by_values = np.zeros((len(values), len(self.start)))
        by_signals = np.zeros((len(signals), len(self.start)))
        for at in self.moving:
            step = 1.0 if self.start[at] + 1 <= self.controls.actuators[at].most else -1.0
            there = self.flow(stepped(self.start, [at], step), idle_kva, first)
            by_values[:, at] = step * change(self.values(there), values)[:, 0]
            by_signals[:, at] = step * change(self.signals(there), signals)[:, 0]
        return by_values, by_signals

    def along(self, course: Floats, device_kva: Complexes) -> tuple[Floats, Floats]:
        """The values along a course, and how far they lie above those at the positions of its first slot."""
        held = self.values(self.flow(course[0], device_kva))
        shift = np.zeros_like(held)
        slots_at: dict[Positions, list[int]] = {}
        for slot, positions in enumerate(course.tolist()):
            slots_at.setdefault(tuple(positions), []).append(slot)
        for count, (positions, slots) in enumerate(slots_at.items()):
            if count >= MOST_EXACT:
                shift[:, slots] = (self.slopes[0] @ (positions - course[0]))[:, None]
            elif count:
                there = self.values(self.flow(positions, device_kva, np.array(slots)))
                shift[:, slots] = change(there, held[:, slots])
        return held + shift, shift

    def forecast(self, positions: Floats, margins: Floats) -> GridForecast:
        """The forecast on the network at `positions`, with the limits of each slot tightened by values `margins`."""
        kinds = np.split(margins, self.first_row[1:])
        by_kind = [margin * unit for margin, unit in zip(kinds, UNITS, strict=False)] if margins.any() else None
        return replace(self.grid_forecast, network=self.network(positions), tap_margins=by_kind)


def stepped(positions: Sequence[float] | Floats, actuators: Sequence[int], step: float) -> Floats:
    moved = np.array(positions, float)
    moved[list(actuators)] += step
    return moved


def change(after: Floats, before: Floats) -> Floats:
    """Their difference, or 0 where either is unknown."""
    known = np.isfinite(after) & np.isfinite(before)
    return np.subtract(after, before, out=np.zeros(known.shape), where=known)
