"""From a relaxed plan to the best one found that on/off devices can follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.formulation.duality import dual_bound, set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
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
MOST_TRIALS = 12
TRIAL_BUDGET = 40_000
"""A plan with no warm start gets this number, divided by on/off devices times slots, of further trials."""


@dataclass(frozen=True)
class _Trial:
    broken: bool
    cost: float
    schedules: list[Floats]
    replanned: Plan | None


class _Search:
    def __init__(self, problem: Problem, relaxed: Plan, method: Method, ceiling_kw: Floats) -> None:
        self.problem = problem
        self.method = method
        self.limits = problem.limits
        self.schedules = [np.array(x, order="C") for x in relaxed.schedules]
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
        for k, fleet in self.talks.fleets.items() if bearable else ():
            fleet.depart_from(self.schedules[k])

    def multipliers(self) -> Floats:
        """The relaxed plan's."""
        return self._padded(self._multipliers)

    def _padded(self, multipliers: Floats) -> Floats:
        """With zeros for the rows that have been added since."""
        return np.pad(multipliers, ((0, len(self.limits.bound) - len(multipliers)), (0, 0)))

    def squeezed(self) -> bool:
        """Whether on/off devices took capacity that continuous ones need. If so, the next trial prices it higher."""
        limits = self.limits
        guide = self._padded(self._guide)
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

    def trial(self, thorough: bool) -> _Trial:
        """Negotiate, plan the continuous devices again, and go on while the AC flow finds a limit broken."""
        problem = self.problem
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
        for count in range(MOST_CORRECTIONS):
            talks.clear(ledger)
            if not count:
                # Tracking the relaxed plan can leave capacity unused. Devices with a shortfall are always offered it.
                bare = ledger.bare(limits.matrix @ self._movable() > limits.tolerance)
                talks.sweep(bare, HEIGHTS[-1], only_needy=not thorough)
                talks.clear(bare)
            # Restart from the relaxed duals: the last trial's belong to another on/off plan, and high ones fall slowly.
            if not count:
                limits.multipliers[:] = self.multipliers()
            replanned = None if talks.over else replan(problem, self.schedules, self.method)
            totals = problem.totals(self.schedules)
            # A method that converged has already corrected the rows by the AC flow of its plan.
            exact = (replanned is not None and replanned.status.solved) or limits.correct(totals)
            problem.objective.correct(totals)
            broken = not (exact and limits.hold(totals))
            if not broken or talks.over:
                break
            ledger = self._ledger()
        # On/off devices may fall short of the relief that their relaxation gave. That alone breaks no promise.
        broken = broken and not (exact and limits.no_worse_than_idle(totals))
        return _Trial(broken, problem.cost(self.schedules), [x.copy() for x in self.schedules], replanned)

    def _movable(self) -> Floats:
        pairs = zip(self.problem.fleets, self.schedules, strict=True)
        return self.problem.totals([0 * x if fleet.discrete else x for fleet, x in pairs])

    def _ledger(self) -> CoordinatorLedger:
        totals = self.problem.totals(self.schedules)
        guide = self._padded(self._guide)
        return open_ledger(self.problem, totals, self._movable(), self._relaxed, guide, self._ceiling_kw)


def round_plan(problem: Problem, relaxed: Plan, method: Method, ceiling_kw: Floats | None = None) -> Plan:
    """A plan in which every switched device can follow its schedule. `method` made `relaxed`, and plans the rest again.

    Its gap is measured against the relaxation's bound, so it includes what switching costs at the very best.
    The devices' total passes `ceiling_kw`, `(slots,)`, only where their needs ask for it.
    """
    quadratic_dual = problem.objective.quadratic_dual(problem.totals(relaxed.schedules))
    search = _Search(problem, relaxed, method, np.full(problem.slots, np.inf) if ceiling_kw is None else ceiling_kw)
    size = problem.slots * sum(map(len, search.talks.fleets.values()))
    thorough = problem.start is None
    if problem.start is not None:
        search.resume(problem.start)
    best = last = search.trial(thorough)

    def gap_percent(trial: _Trial) -> float:
        return 100 * (trial.cost - relaxed.bound) / problem.scale(trial.cost, problem.totals(trial.schedules))

    for _ in range(min(TRIAL_BUDGET // size, MOST_TRIALS - 1) if thorough else 2):
        if search.talks.over or (not best.broken and gap_percent(best) <= problem.gap_percent):
            break
        if not (thorough or search.squeezed()):
            break
        last = search.trial(thorough)
        best = min(best, last, key=lambda trial: (trial.broken, trial.cost))
    if best is not last:
        problem.limits.correct(totals := problem.totals(best.schedules))
        problem.objective.correct(totals)
    problem.limits.multipliers[:] = search.multipliers()
    plan = Plan(best.schedules, relaxed.status, problem.cost(best.schedules), notices=dict(relaxed.notices))
    if best.replanned is not None:
        plan.notices |= best.replanned.notices
    if silent := sum(int(mask.sum()) for mask in search.talks.silent.values()):
        plan.notices.setdefault("silent", f"{silent} on/off device(s) did not answer, and keep their last schedules.")
    if best.broken:
        plan.status = Status.DEADLINE if relaxed.status == Status.DEADLINE else Status.ROUND_LIMIT
        return plan
    if np.isfinite(relaxed.bound):
        # The rows have been corrected since the relaxation was solved, so its bound is worked out again on them.
        totals = problem.totals(plan.schedules)
        bound = dual_bound(problem, search.multipliers(), quadratic_dual, totals)
        set_bound(plan, bound, problem.scale(plan.objective, totals))
    if relaxed.status.solved and not plan.gap_percent <= problem.gap_percent:
        plan.status = Status.ROUNDED
    return plan
