"""A grid's limits as linear rows whose offsets come from the AC power flow of the plan."""

from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.linear import RELIEF_SLACK, Limits
from controllers.formulation.limits.screening import Neighbours
from controllers.formulation.limits.sensitivities import (
    CURRENT,
    NARROW_SECTOR_COSINE,
    SECTOR_COSINE,
    UNBALANCE,
    LinearRows,
    limited,
    phasors,
)
from controllers.formulation.limits.slopes import NEAR, refresh_stale, retake_in_first_slot, retake_priced
from controllers.formulation.limits.tightening import ConstraintTightening, limit_ceilings
from controllers.formulation.limits.warm_start import LimitsWarmStart, shifted
from grid_models.arrays import Complexes, Floats
from grid_models.operating_limits import LOADING_TOLERANCE_PERCENT, UNBALANCE_TOLERANCE_PERCENT, VM_TOLERANCE_PU
from grid_models.power_flow import Flow, Network
from grid_models.power_flow.phases import PhaseNetwork

COUNTED_AS_VIOLATION = 4
"""In tolerances: the excess from which the results count a violation."""
# By kind of row: in per unit for the two voltages, in percent of the rating for currents, in percent for unbalance.
TOLERANCE = np.array([VM_TOLERANCE_PU, VM_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT, UNBALANCE_TOLERANCE_PERCENT])
TOLERANCE /= COUNTED_AS_VIOLATION
"""The excess that a plan may leave in its first slot. That slot's bounds are tightened by twice it."""
FAR = 2 * NEAR
MOST_RETAKES = 12
"""How often in one stage priced rows may get new slopes. Each time moves the optimum, so it must end."""

POWER_ROWS = 2
"""The cap and the floor on the sum of all devices come first."""
POWER_TOLERANCE_KW = 0.01
FORGET_AFTER_STEPS = 8
SPARE_ROWS = 48
FLOW_TOLERANCE = 1e-7


def bus_powers(grid_forecast: GridForecast, totals: Floats) -> Complexes:
    """Totals as kVA, `(buses, slots)`."""
    nodes = len(grid_forecast.node_bus)
    device_kva = np.zeros((len(grid_forecast.background_kva), totals.shape[1]), complex)
    node_kva = totals[:nodes] + 1j * totals[nodes:] if len(totals) > nodes else totals
    node_bus = grid_forecast.node_bus
    if grid_forecast.sites is not None and (node_bus[1:] == node_bus[:-1]).any():
        node_bus, firsts = np.unique(node_bus, return_index=True)
        node_kva = np.add.reduceat(node_kva, firsts)
    device_kva[node_bus] = node_kva
    return device_kva


@lru_cache(maxsize=4)
def _neighbours(network: Network) -> tuple[Neighbours, ...]:
    buses = Neighbours.of_buses(network)
    unbalances: list[Neighbours] = [Neighbours.of_unbalances(network)] if isinstance(network, PhaseNetwork) else []
    return buses, buses, Neighbours.of_ends(network), *unbalances


class AcLimits(Limits):
    """The grid's limits, linearised around the plan and corrected by its AC power flow.

    It starts from the last step's rows, and adds one wherever the AC flow breaks a limit. `power_bounds` is
    `Problem.power_bounds`: no bound is set tighter than these allow.
    """

    def __init__(
        self,
        grid_forecast: GridForecast,
        power_bounds: tuple[Floats, Floats],
        tightening: ConstraintTightening | None = None,
        warm_start: LimitsWarmStart | None = None,
    ) -> None:
        self.grid_forecast = grid_forecast
        self.network = grid_forecast.network
        self.power_bounds = power_bounds
        slots = grid_forecast.window.slots
        buses = len(grid_forecast.network.buses)
        nothing = (np.zeros(buses), np.zeros(buses), np.zeros(len(self.network.branch_index)))
        tightening = tightening or ConstraintTightening(nothing, nothing, nothing)
        self._components = len(power_bounds[0]) // len(grid_forecast.node_bus)
        self._ceilings = limit_ceilings(grid_forecast, tightening)
        """By kind, `(elements, 2)`: for the first slot and for later ones. With taps that move, one for each."""
        self._tightening = tightening
        self._sector_cosine = np.full(slots, SECTOR_COSINE)
        self._retakes = 0
        self._slopes_kept = False
        self._later = np.minimum(np.arange(slots), 1)
        # Later slots keep a wider margin, so that what was planned for them is still allowed when they come.
        self._looseness = 1.0 + self._later
        self._column = self._later
        """`(slots,)`: each slot's column of the ceilings."""
        if grid_forecast.tap_margins is not None:
            pairs = zip(self._ceilings, grid_forecast.tap_margins, strict=True)
            self._ceilings = tuple(ceiling[:, self._later] - margin for ceiling, margin in pairs)
            self._column = np.arange(slots)
        self._cap_kw = grid_forecast.cap_kw.copy()
        self._room = np.zeros(0)
        """`(rows,)`: the least distance from the limit at the last correction, in units of `NEAR`."""
        self.rows = LinearRows.none(buses)
        multipliers = np.zeros((POWER_ROWS, slots))
        self._voltage = None
        self._reference_flow: Flow | None = None
        if warm_start is not None and warm_start.network.state.topology == self.network.state.topology:
            self.rows = warm_start.rows
            multipliers = np.ascontiguousarray(shifted(warm_start.multipliers, slots, warm_start.age))
            self._voltage = None if warm_start.voltage is None else shifted(warm_start.voltage, slots, warm_start.age)
        self._assemble()
        self._offsets = np.full((len(self.rows), slots), np.nan)
        """`(rows, slots)`: what each row watches, less its linear part. NaN until a correction has found it."""
        self._set_bounds()
        self.multipliers = multipliers

    def copy(self) -> Self:
        twin = super().copy()
        twin.rows = self.rows.select(np.arange(len(self.rows)))
        twin._ceilings = tuple(ceiling.copy() for ceiling in self._ceilings)
        twin._cap_kw = self._cap_kw.copy()
        return twin

    def warm_start(self) -> LimitsWarmStart:
        self.rows.unused = np.where(self.multipliers[POWER_ROWS:].any(axis=1), 0, self.rows.unused + 1)
        kept = self.rows.unused <= FORGET_AFTER_STEPS
        # Every row slows each round, so of those with no multiplier only the ones nearest their limits are kept.
        spare = np.flatnonzero(kept & (self.rows.unused > 0))
        most = SPARE_ROWS + (self.rows.unused == 0).sum() // 2
        if len(spare) > most and len(self._room) == len(kept):
            kept[spare[np.argsort(self._room[spare], kind="stable")[most:]]] = False
        multipliers = self.multipliers[np.append([True] * POWER_ROWS, kept)]
        return LimitsWarmStart(
            self.network, self.rows if kept.all() else self.rows.select(kept), multipliers, self._voltage
        )

    def correct(self, totals: Floats) -> bool:
        flow, share = self._solvable(totals)
        excesses = self._excesses(flow)
        count = len(self.rows)
        self._watch(flow, excesses)
        if any(excess is not None and (excess > far).any() for excess, far in zip(excesses, FAR, strict=False)):
            flow, share = self._nearer(flow, excesses, totals, share)
        self._voltage = flow.voltage
        if self._sector_cosine[0] > SECTOR_COSINE:
            self._follow_plan(flow, totals * share)
        values = self.rows.values(flow, self._sector_cosine)
        self._refresh_slopes(flow, values, count)
        if self._offset(values, totals * share):
            # The base load's worst violation can hide a neighbouring one that the devices cause.
            count = len(self.rows)
            self._watch(flow, self._worsened(excesses))
            if len(self.rows) > count:
                values = self.rows.values(flow, self._sector_cosine)
                self._refresh_slopes(flow, values, count)
                self._offset(values, totals * share)
        return bool((share == 1).all())

    def ease(self, idle: Floats, reference: Floats | None = None) -> None:
        if idle is not self._idle:
            self._idle_flow = self._flow(idle)
            self._idle_excesses = self._all_excesses(self._idle_flow)
        self._reference_flow = None if reference is None else self._flow(reference)
        self._retakes = 0
        self._slopes_kept = False
        super().ease(idle, reference)
        if reference is None and any((excess > 0).any() for excess in self._idle_excesses):
            self.correct(idle)

    def refine(self) -> None:
        """Currents get more tangents, and the slopes of priced rows follow the plan.

        A tangent that stands for a wide sector overstates the current there, which can shut out idle devices.
        """
        self._sector_cosine = NARROW_SECTOR_COSINE[self._later]

    def keep_slopes(self) -> None:
        self._slopes_kept = True

    def second_difference(self, totals: Floats, move: Floats) -> Floats:
        """Along each tangent of a current's circle, since the tangents themselves follow that circle."""
        along = np.ones(totals.shape[1])
        below, here, above = (self.rows.values(self._flow(totals + side * move), along) for side in (-1, 0, 1))
        return np.pad(np.nan_to_num(np.abs(below - 2 * here + above)), ((POWER_ROWS, 0), (0, 0)))

    def _uses(self) -> tuple[Floats, Floats | None]:
        """By the AC flows of those totals, so that "no worse than idle" holds for the grid and not only its model."""
        idle_use, reference_use = super()._uses()
        for use, flow in ((idle_use, self._idle_flow), (reference_use, self._reference_flow)):
            if use is not None and flow is not None and len(self.rows):
                exact = self.rows.values(flow, self._sector_cosine) - self._offsets
                np.copyto(use[POWER_ROWS:], exact, where=~np.isnan(exact))
        return idle_use, reference_use

    def _flow(self, totals: Floats) -> Flow:
        return self.network.solve(
            self.grid_forecast.background_kva, bus_powers(self.grid_forecast, totals), self._voltage, FLOW_TOLERANCE
        )

    @cached_property
    def _idle_flow(self) -> Flow:
        return self._flow(np.zeros_like(self.power_bounds[0]))

    @cached_property
    def _idle_excesses(self) -> list[Floats]:
        return self._all_excesses(self._idle_flow)

    def _solvable(self, totals: Floats) -> tuple[Flow, Floats]:
        """The flow at `totals`, and the share of them, `(slots,)`, to which slots that diverge had to be cut."""
        share = np.ones(totals.shape[1])
        flow = self._flow(totals)
        if flow.converged.all():
            return flow, share
        # Where even the base load has no solution, all that can be asked of the devices is to add nothing.
        unsolvable = ~self._idle_flow.converged
        self._cap_kw[unsolvable] = np.minimum(self._cap_kw[unsolvable], 0.0)
        for _ in range(8):
            if (flow.converged | unsolvable).all():
                break
            share[~flow.converged & ~unsolvable] /= 3
            flow = self._flow(totals * share)
        return flow, share

    def _excess(self, flow: Flow, kind: int) -> Floats:
        """`(elements, slots)`: by how much the flow passes the bounds; NaN where it has no value."""
        value = limited(flow, kind)
        ceilings = self._ceilings[kind]
        bounds = ceilings - 2 * TOLERANCE[kind] * np.minimum(np.arange(ceilings.shape[1]) + 1, 2)
        if bounds.shape == value.shape:
            return value - bounds
        excess = value - bounds[:, 1:]
        excess[:, 0] = value[:, 0] - bounds[:, 0]
        return excess

    def _all_excesses(self, flow: Flow) -> list[Floats]:
        return [self._excess(flow, kind) for kind in range(len(self._ceilings))]

    def _excesses(self, flow: Flow) -> list[Floats | None]:
        """`_excess` of each kind, or None where nothing passes its bound."""
        return [excess if (excess > 0).any() else None for excess in self._all_excesses(flow)]

    def _worsened(self, excesses: list[Floats | None]) -> list[Floats | None]:
        return [
            None if excess is None else excess - np.maximum(idle, 0.0)
            for excess, idle in zip(excesses, self._idle_excesses, strict=True)
        ]

    def _nearer(self, flow: Flow, excesses: list[Floats | None], totals: Floats, share: Floats) -> tuple[Flow, Floats]:
        """Move the point of linearisation towards idle devices, since one far past a limit says little about it."""
        factor = np.ones(len(share))
        for excess, idle, far in zip(excesses, self._idle_excesses, FAR, strict=False):
            if excess is not None and (wild := excess - np.maximum(idle, 0.0) > far).any():
                back = (np.maximum(-idle[wild], 0.0) + far / 4) / (excess[wild] - idle[wild])
                np.minimum.at(factor, np.nonzero(wild)[1], back)
        return (flow, share) if (factor == 1).all() else (self._flow(totals * share * factor), share * factor)

    def _watch(self, flow: Flow, excesses: list[Floats | None]) -> None:
        """Add a row for each peak of excess that has none."""
        new: list[tuple[int, int, complex]] = []
        for kind, excess in enumerate(excesses):
            if excess is None:
                continue
            element, slot = _neighbours(self.network)[kind].peaks(excess, TOLERANCE[kind])
            direction = (
                np.sign(phasors(flow, kind)[element, slot]) if kind >= CURRENT else np.ones(len(element), complex)
            )
            known = self.rows.kind == kind
            same = element[:, None] == self.rows.element[known]
            aligned = (direction[:, None] * self.rows.direction[known].conj()).real >= self._sector_cosine[slot, None]
            left = ~(same & aligned).any(axis=1)
            while left.any():
                peak = left.argmax()
                new.append((kind, element[peak], direction[peak]))
                left &= (element != element[peak]) | (
                    (direction * direction[peak].conj()).real < self._sector_cosine[slot]
                )
        if new:
            self.rows = self.rows.extended(*map(np.array, zip(*new, strict=True)))
            self.multipliers = np.pad(self.multipliers, ((0, len(new)), (0, 0)))

    def _row_ceilings(self) -> Floats:
        """`(rows, slots)`."""
        ceilings = np.empty((len(self.rows), self._ceilings[0].shape[1]))
        for kind, of_kind in enumerate(self._ceilings):
            rows = self.rows.kind == kind
            ceilings[rows] = of_kind[self.rows.element[rows]]
        return ceilings[:, self._column]

    def _refresh_slopes(self, flow: Flow, values: Floats, first_new: int) -> None:
        if refresh_stale(self.rows, self.network, flow, values, self._row_ceilings(), first_new):
            self._assemble()

    def _follow_plan(self, flow: Flow, totals: Floats) -> None:
        """Give new slopes to priced rows, and to those that shut out a possible plan in the first slot."""

        def mean_flow(weights: Floats) -> Flow:
            device_kva = bus_powers(self.grid_forecast, totals @ weights)
            return self.network.solve(self.grid_forecast.background_kva @ weights, device_kva, None, FLOW_TOLERANCE)

        multipliers = self.multipliers[POWER_ROWS : len(self.soft)]
        changed = False
        if not self._slopes_kept and self._retakes < MOST_RETAKES:
            changed = retake_priced(self.rows, self.network, multipliers, mean_flow)
            self._retakes += changed
        # A first slot that is out of reach matters more than a bound.
        if flow.converged[0] and (not self._slopes_kept or self.first_slack > RELIEF_SLACK):
            shut = np.flatnonzero(self.soft[POWER_ROWS:, 0] & (multipliers[:, 0] > 0))
            changed |= retake_in_first_slot(self.rows, self.network, flow, shut)
        if changed:
            self._assemble()

    def _assemble(self) -> None:
        nodes = len(self.grid_forecast.node_bus)
        self.matrix = np.zeros((POWER_ROWS + len(self.rows), self._components * nodes))
        self.matrix[0, :nodes] = 1.0
        self.matrix[1, :nodes] = -1.0
        self.rows.write_slopes(self.grid_forecast.node_bus, self.matrix[POWER_ROWS:])
        # Most nodes have no inverter. With zeros for their kvar, products with a large matrix skip those columns.
        least, most = (bound[nodes:].any(axis=1) for bound in self.power_bounds)
        self.matrix[:, nodes:] *= least | most
        self._margin = np.zeros((len(self.matrix), len(self._later)))
        for kind, (now, later, bias) in enumerate(
            zip(self._tightening.now, self._tightening.later, self._tightening.bias, strict=True)
        ):
            rows = np.flatnonzero(self.rows.kind == kind)
            element = self.rows.element[rows]
            element = self.network.end_branch[element] if kind == CURRENT else element
            self._margin[POWER_ROWS + rows] = np.column_stack([now - bias, later - bias])[element][:, self._later]
        if self._tightening.unbalance is not None:
            rows = np.flatnonzero(self.rows.kind == UNBALANCE)
            self._margin[POWER_ROWS + rows] = self._tightening.unbalance[self.rows.element[rows]][:, self._later]
        self._least_reachable = self.groups.least(*self.power_bounds)

    def _offset(self, values: Floats, totals: Floats) -> bool:
        """Move the bounds so that the rows give `values` at `totals`. True if idle devices break any of them."""
        self._room = np.fmin.reduce(self._row_ceilings() - values, axis=1) / NEAR[self.rows.kind]
        self._offsets = values - self.groups.times(totals)[POWER_ROWS:]
        self._set_bounds()
        self.multipliers[np.isinf(self.bound)] = 0.0
        return bool(((self.required <= 0) | (self.idle_excess > 0))[POWER_ROWS:].any())

    def _set_bounds(self) -> None:
        room = self._row_ceilings() - self._offsets
        room = np.vstack([self._cap_kw, -self.grid_forecast.floor_kw, np.where(np.isnan(room), np.inf, room)])
        self.tolerance = (
            np.append([POWER_TOLERANCE_KW] * POWER_ROWS, TOLERANCE[self.rows.kind])[:, None] * self._looseness
        )
        guard = 2 * self.tolerance
        # Later slots may come as near to their limits as the first, from bounds that lie twice as far inside.
        self.tolerance[:, 1:] *= 1.5
        # A cap at zero cannot be tightened, so it is met more closely instead.
        self.tolerance[0, self._cap_kw == 0] = 1e-4
        self._require(room, guard)
        # A base load that is past a limit by less than what counts as a violation must not be tipped into one.
        tolerance = self.tolerance[POWER_ROWS:, 0]
        spare = (2 + COUNTED_AS_VIOLATION) * tolerance - self.idle_excess[POWER_ROWS:, 0]
        if (narrow := (spare > 0) & (spare < 3 * tolerance)).any():
            tolerance[narrow] = np.maximum(spare / 3, tolerance / 100)[narrow]
            self._require(room, guard)
