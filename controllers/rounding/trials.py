"""One attempt at an on/off plan: negotiate, plan the continuous devices again, and check by AC power flow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.formulation.problem import Plan, Problem
from controllers.methods.method import Method
from controllers.rounding.coordinator import CoordinatorLedger, open_ledger
from controllers.rounding.negotiation import HEIGHTS, Negotiation
from controllers.rounding.replanning import replan
from grid_models.arrays import Floats

FIRST_HEIGHT = 0.1
"""The weight of the exact penalty in the first sweep, which turns relaxed schedules into on/off ones."""
MOST_CORRECTIONS = 5
SQUEEZE = 0.5
"""If rounding raises a row's multiplier by this share of the shortfall penalty, beyond doubling it, a continuous device
is taken to be missing its need because of the on/off devices."""
BEARABLE = 2.0
"""A power cap whose relaxed multiplier is below this many price levels only shifts energy, and causes no shortfall."""
ALIKE = 0.1
"""The last step's on/off plan is the warm start if its total differs from the relaxed one, on average, by at most this
share of the fleet's ratings plus one device."""


@dataclass(frozen=True)
class RoundingTrial:
    holds: bool
    """Whether it keeps the bounds, with all the relief that they ask for."""
    broken: bool
    """Whether it breaks a limit further than idle devices do."""
    broken_now: bool
    """Whether it does so in the first slot, which is the one that is acted on."""
    cost: float
    schedules: list[Floats]
    replanned: Plan | None

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The lowest is the best."""
        return self.broken_now, self.broken, self.cost


class Trials:
    """Makes on/off plans from a `relaxed` one. Each leaves the rows exact at its plan."""

    def __init__(self, problem: Problem, relaxed: Plan, method: Method, ceiling_kw: Floats) -> None:
        self.problem = problem
        self.method = method
        self.limits = problem.limits
        self.schedules = [x.copy() for x in relaxed.schedules]
        self.talks = Negotiation(problem, self.schedules, method.channel)
        self._relaxed = problem.totals(relaxed.schedules)
        self._multipliers = problem.limits.multipliers.copy()
        self._guide = self._multipliers
        self._ceiling_kw = ceiling_kw
        cap_kw = np.full(1, np.inf) if problem.grid_forecast is None else problem.grid_forecast.cap_kw
        capped = bool(np.isfinite(cap_kw).any())
        # If the cap causes shortfalls even in the relaxed plan, a reserve would only add to them.
        bearable = not capped or self._multipliers[0].max() < BEARABLE * problem.price_level
        rooms = all(fleet.in_buildings for fleet in self.talks.fleets.values())
        self._spared_kw = cap_kw if capped and bearable and rooms and problem.start is not None else None
        self.guarded = self._spared_kw is not None or bool(np.isfinite(ceiling_kw).any())
        """Whether plans keep a reserve under a cap, or a ceiling after it."""
        for k, fleet in self.talks.fleets.items() if bearable else ():
            fleet.depart_from(self.schedules[k])

    def multipliers(self) -> Floats:
        """The relaxed plan's."""
        return self.padded(self._multipliers)

    def padded(self, multipliers: Floats) -> Floats:
        """With zeros for the rows that have been added since."""
        return np.pad(multipliers, ((0, len(self.limits.bound) - len(multipliers)), (0, 0)))

    def squeezed(self) -> bool:
        """Whether on/off devices took capacity that continuous ones need. If so, the next trial prices it higher."""
        limits = self.limits
        guide = self.padded(self._guide)
        steepest = np.abs(limits.matrix).max(axis=1, keepdims=True)
        tight = ((limits.multipliers - 2 * guide) * steepest > SQUEEZE * self.problem.shortfall_penalty) & (
            limits.bound >= 0
        )
        # One price level moves the devices that can run at another time, and is too little to leave a room cold.
        self._guide = guide + tight * self.problem.price_level / steepest.clip(1e-12)
        return bool(tight.any())

    def resume(self, start: Sequence[Floats]) -> None:
        """Warm-start each fleet from the last step's on/off plan, if that is still near the relaxed plan."""
        for k, fleet in self.talks.fleets.items():
            apart_kw = np.abs((start[k] - self.schedules[k]).sum(axis=(0, 1))).mean()
            if apart_kw <= ALIKE * fleet.rating_kw.sum() + fleet.rating_kw.max():
                self.schedules[k][:] = start[k]

    def trial(self, thorough: bool) -> RoundingTrial:
        """Negotiate, plan the continuous devices again, and go on while the AC flow finds a limit broken."""
        limits = self.limits
        talks = self.talks
        ledger = self._ledger()
        height = FIRST_HEIGHT
        if self._spared_kw is not None:
            # At a low penalty, rooms would plan to heat during the cap and skip pre-heating until it is too late.
            ledger = ledger.sparing(self._spared_kw)
            height = HEIGHTS[0]
        talks.sweep(ledger, height)
        if thorough:
            talks.sweep(ledger, 4 * FIRST_HEIGHT)
        talks.clear(ledger)
        # Tracking the relaxed plan can leave capacity unused. Devices with a shortfall are always offered it.
        bare = ledger.bare(limits.matrix @ self._movable() > limits.tolerance)
        talks.sweep(bare, HEIGHTS[-1], only_needy=not thorough)
        talks.clear(bare)
        return self._mended()

    def from_rest(self) -> RoundingTrial:
        """A trial that starts from idle devices, asks for no relief, and lets none in that would break a limit.

        Two large devices can offset each other at one limit and together break another. Then neither can back off.
        """
        problem = self.problem
        self.talks.withdraw()
        self.limits.ease(problem.idle_totals)
        self.limits.correct(problem.totals(self.schedules))
        ledger = self._ledger()
        self.talks.sweep(ledger, HEIGHTS[-1])
        self.talks.clear(ledger)
        return self._mended()

    def _mended(self) -> RoundingTrial:
        """The best of the present switching and of what comes of it as the AC flow corrects the rows."""
        limits = self.limits
        talks = self.talks
        # Restart from the relaxed duals: the last trial's belong to another on/off plan, and high ones fall slowly.
        limits.multipliers[:] = self.multipliers()
        best = last = self._checked()
        for _ in range(MOST_CORRECTIONS - 1):
            if last.holds or talks.over:
                break
            talks.clear(self._ledger())
            if not last.broken and all(map(np.array_equal, last.schedules, self.schedules)):
                break
            last = self._checked()
            best = last if last.rank[:2] <= best.rank[:2] else best
        if best is not last:
            self.correct(best)
        return best

    def correct(self, trial: RoundingTrial) -> None:
        """Make the rows and the objective exact at a trial."""
        totals = self.problem.totals(trial.schedules)
        self.limits.correct(totals)
        self.problem.objective.correct(totals)

    def adopted(self, found: Sequence[Floats]) -> RoundingTrial:
        """The trial that keeps the switching of a MILP's schedules."""
        for schedule, x in zip(self.schedules, found, strict=True):
            schedule[:] = x
        for k, fleet in self.talks.fleets.items():
            self.schedules[k][:, 0] = fleet.settle(found[k][:, 0])
        self.limits.multipliers[:] = self.multipliers()
        return self._checked()

    def _checked(self) -> RoundingTrial:
        """Plan the continuous devices around the present switching, and judge the whole by its AC flow."""
        problem = self.problem
        limits = self.limits
        replanned = None if self.talks.over else replan(problem, self.schedules, self.method)
        totals = problem.totals(self.schedules)
        # A method that converged has already corrected the rows by the AC flow of its plan.
        exact = (replanned is not None and replanned.status.keeps_limits) or limits.correct(totals)
        problem.objective.correct(totals)
        holds = exact and problem.hold(totals)
        # On/off devices may fall short of the relief that their relaxation gave. That alone breaks no promise.
        worse = limits.worse_than_idle(totals)
        if (meters := problem.objective.meters) is not None:
            worse |= meters.limits.worse_than_idle(meters.net_kw(totals)).any(axis=(0, 1))
        worse &= not holds
        return RoundingTrial(
            holds=holds,
            broken=not exact or bool(worse.any()),
            broken_now=not exact or bool(worse[0]),
            cost=problem.cost(self.schedules),
            schedules=[x.copy() for x in self.schedules],
            replanned=replanned,
        )

    def _movable(self) -> Floats:
        pairs = zip(self.problem.fleets, self.schedules, strict=True)
        return self.problem.totals([0 * x if fleet.discrete else x for fleet, x in pairs])

    def _ledger(self) -> CoordinatorLedger:
        totals = self.problem.totals(self.schedules)
        guide = self.padded(self._guide)
        return open_ledger(self.problem, totals, self._movable(), self._relaxed, guide, self._ceiling_kw)
