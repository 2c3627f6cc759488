"""The coordinator's loop: rounds, restarts, corrections of the limits, and the certificate.

Additions to plain ADMM: steps are scaled by ratings; each step is reflected and drawn back towards an anchor, with
restarts (Halpern's iteration); the penalty adapts; the limits are corrected by AC power flow as it runs; and a plan
that is cheap enough is polished until its rows hold.
"""

import time
from contextlib import suppress

import numpy as np

from controllers.formulation import duality
from controllers.formulation.duality import Certificate
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.admm.agents import Agents, OutOfRoundsError
from controllers.methods.admm.coordinator import AdmmCoordinator
from controllers.methods.admm.corrections import SLOW_ROUNDS, CorrectionSchedule
from controllers.methods.admm.halpern import SHORTEST_RUN, HalpernRun
from controllers.methods.admm.penalty import STIFFNESS_RANGE, by_distances, by_tests
from controllers.methods.admm.polishing import (
    POLISH_EXCESS,
    POLISH_GAP,
    POLISH_PAUSE,
    POLISH_ROUNDS,
    POLISH_STIFFENING,
    POLISH_SURPRISE,
    Polishing,
)
from controllers.methods.admm.progress import RowProgress
from grid_models.arrays import Floats

CHECK_EVERY = 3
FAR_FROM_HOLDING = 3.0
"""In tolerances. Rows that are exceeded by more are not looked at in every round."""
PRECISE_LENIENCY = 10.0
"""Once a slow iteration's goal has widened by more, its rows need only hold to their tolerances."""
WORTH_ASKING = 1.05
ASK_EVERY = 12
"""The costs are asked for when the gap is expected within so many times its goal, or else after so many rounds."""


class AdmmIteration:
    """`totals` and `price_adder` belong to the agents' latest schedules."""

    price_adder: Floats
    _asked_prices: Floats

    def __init__(self, problem: Problem, agents: Agents, penalty: float, start: tuple[Floats, Floats]) -> None:
        """`start` is the sum of the ratings at each port, and the totals of the agents' anchors."""
        self.problem = problem
        self.limits = problem.limits
        self.agents = agents
        self.penalty = penalty
        self.weight, self.totals = start
        self.coordinator = AdmmCoordinator(problem, self.weight, self.totals)
        self.coordinator.restart(penalty)
        self._costs: tuple[float, float] | None = None
        """The agents' answer to the latest call for their costs, while it holds."""
        # With P and Q to trade, the optimum moves a little with the rows' slopes, so part of the gap is kept for that.
        self._goal_percent = problem.gap_percent * (1.0 if problem.ports == problem.nodes else 0.8)
        self._hull: Certificate | None = None
        """From before batteries had to choose between charging and discharging."""
        self._best: Certificate | None = None
        self._best_bound = -np.inf
        """Of a slow iteration, whose last prices need not be its best."""
        self._polishing: Polishing | None = None
        self._polish_from = 0
        self._count = 0
        self._scale = np.inf
        self._allowed_gap = np.inf
        self.last_gap = np.inf
        """All three in units of the objective, when the costs were last asked for."""
        # With no prices, the first answers show which limits need rows. Slopes in Q are better taken later.
        early = problem.ports == problem.nodes and not self.limits.multipliers.any()
        self._corrections = CorrectionSchedule(problem, self.weight, 1 if early else CHECK_EVERY)
        self._correct()
        self._run = HalpernRun(self.totals, self.price_adder, self.weight)
        self._look_at = 0
        self._ask_at = 0
        """The rounds at which the rows are next looked at, and at which the costs are next asked for at the latest."""
        self._gap_per_residual = 0.0
        self._drift = 0.0
        self._residual = np.inf

    def run(self, most_rounds: int) -> Status:
        """Iterate until the plan is good enough for the directions that the batteries have chosen."""
        status = Status.ROUND_LIMIT
        try:
            with suppress(OutOfRoundsError):
                status = self._iterate(most_rounds)
        finally:
            if self._polishing is not None:
                self._go_back(self._polishing)
            self._free_directions(status == Status.OPTIMAL and self._hull is None)
        return status

    def _iterate(self, most_rounds: int) -> Status:
        for count in range(1, most_rounds + 1):
            self._count = count
            self._round()
            if time.monotonic() > self.problem.deadline:
                return Status.DEADLINE
            converged = count >= self._look_at and self._converged()
            if (converged or count >= self._corrections.due) and self._correct() and converged:
                if not self._converged():
                    self._start_polishing()
                elif not self._fix_directions():
                    return Status.OPTIMAL
            began = 0 if self._polishing is None else self._polishing.first_round
            if began and count > began + POLISH_ROUNDS and np.isfinite(self.problem.leniency(count)):
                self._end_polishing()
            if count % CHECK_EVERY == 0 and self._run.is_over(count - began) and not self._start_polishing():
                self._restart()
        return Status.ROUND_LIMIT

    def plan(self, status: Status) -> Plan:
        """The agents' schedules once the iteration has ended with `status`, and what is proven of them."""
        problem = self.problem
        cost, bound = self._cost_and_bound()
        scale = problem.scale(cost, self.totals)
        for earlier in (self._hull, self._best):
            if earlier is not None and cost - bound > problem.gap_percent / 100 * scale:
                bound = max(bound, self.agents.costs(earlier.prices())[1] - earlier.constant(self.totals))
        plan = Plan(self.agents.schedules, status, cost)
        if not np.isfinite(bound):
            return plan
        duality.set_bound(plan, bound, scale)
        if status != Status.OPTIMAL and not problem.hold(self.totals):
            plan.gap_percent = np.nan
        if status == Status.OPTIMAL and plan.gap_percent > problem.gap_percent:
            plan.status = Status.FEASIBLE if self._hull is None else Status.LOCAL_OPTIMUM
        return plan

    def _cost_and_bound(self) -> tuple[float, float]:
        """By weak duality, the agents' dual values less the dual constant bound the optimum from below."""
        problem = self.problem
        if self._costs is None:
            self._asked_prices = self._proving_prices()
            self._costs = self.agents.costs(self._asked_prices)
        constant = duality.dual_constant(problem, self._proving_multipliers(), self._proving_duals(), self.totals)
        return problem.shared_cost(self.totals) + self._costs[0], self._costs[1] - constant

    def _proving_multipliers(self) -> Floats:
        return self.limits.multipliers if self._polishing is None else self._polishing.certificate.fitted()

    def _proving_duals(self) -> Floats:
        return self.coordinator.duals if self._polishing is None else self._polishing.certificate.duals

    def _proving_prices(self) -> Floats:
        if self._polishing is None and self.coordinator.damping is None:
            return self.problem.objective.price + self.price_adder
        return self._certificate().prices()

    def _certificate(self) -> Certificate:
        return Certificate(self.problem, self._proving_multipliers().copy(), self._proving_duals())

    def _excess(self, progress: RowProgress) -> float:
        """At most 1 if the rows hold, and so closely that the cost does not show it."""
        if not 0 < progress.worst <= 1 or self.problem.leniency(self._count) > PRECISE_LENIENCY:
            return progress.worst
        if self.limits.compliance is None and np.isinf(self._allowed_gap):
            self._gap()
        return max(progress.worst, progress.imprecision(self._proving_multipliers(), self._allowed_gap))

    def _gap(self) -> float:
        """The gap in units of the objective. It also sets `_scale` and `_allowed_gap`."""
        cost, bound = self._cost_and_bound()
        self._scale = self.problem.scale(cost, self.totals)
        self._allowed_gap = self._goal_percent / 100 * self.problem.leniency(self._count) * self._scale
        self.last_gap = cost - bound
        if self._count >= SLOW_ROUNDS and bound > self._best_bound:
            self._best = self._certificate()
            self._best_bound = bound
        return self.last_gap

    def _converged(self) -> bool:
        progress = RowProgress(self.problem, self.totals)
        if (excess := self._excess(progress)) > 1:
            self._look_at = self._count + (1 if excess < FAR_FROM_HOLDING or self._count < CHECK_EVERY else CHECK_EVERY)
            return False
        if self._polishing is not None:
            gap = self._gap()
            if self._allowed_gap < gap < np.inf:
                self._end_polishing()
            return gap <= self._allowed_gap
        # Asking for the costs takes a round, so it waits until the gap is likely to have closed.
        if self._costs is None and self._count < self._ask_at:
            likely_gap = progress.unused + self._gap_per_residual * self._residual
            if likely_gap > WORTH_ASKING * self._allowed_gap:
                return False
        gap = self._gap()
        self._gap_per_residual = max(gap - progress.unused, 0.0) / max(self._residual, 1e-300)
        self._ask_at = self._count + ASK_EVERY
        return bool(np.isfinite(gap) and gap <= self._allowed_gap)

    def _round(self) -> None:
        run = self._run
        prices = self.problem.objective.price + run.price_adder
        self.totals, step, self._drift = self.agents.answer(prices, self.penalty, run.halpern_weight)
        self.price_adder = self.coordinator.project(
            self.totals, run.totals, run.price_adder, self.penalty, run.halpern_weight
        )
        agents_square = self.penalty * step + self.coordinator.meter_residual
        self._residual = run.advance(self.totals, self.price_adder, self.penalty, agents_square)
        self._costs = None

    def _fix_directions(self) -> bool:
        """Make each battery choose one direction where it uses both in a slot. True if any did."""
        if not self.agents.fix_directions():
            return False
        self._hull = self._hull or self._certificate()
        self.limits.keep_slopes()
        self._end_polishing()
        return True

    def _start_polishing(self) -> bool:
        """True if it has begun now, since the gap is met and the rows nearly hold."""
        if self._polishing is not None or self._count < self._polish_from:
            return False
        progress = RowProgress(self.problem, self.totals)
        if progress.worst >= POLISH_EXCESS or self._excess(progress) <= 1:
            return False
        if not self._gap() <= POLISH_GAP * self._allowed_gap:
            return False
        self._polishing = Polishing(self._certificate(), self.penalty, self._count)
        self.penalty *= POLISH_STIFFENING[0]
        self._anchor_here()
        return True

    def _end_polishing(self, go_back: bool = True) -> None:
        """Restart as the plain iteration."""
        if self._polishing is not None:
            if go_back:
                self._go_back(self._polishing)
            self._polishing = None
            self._polish_from = self._count + min(self._count // 2, POLISH_PAUSE)
        self._costs = None
        self._anchor_here()

    def _polishing_surprised(self) -> bool:
        """Whether the last of the tolerance has cost far more than the prices from before polishing said."""
        progress = RowProgress(self.problem, self.totals)
        if not progress.worst < 1 < self._excess(progress):
            return False
        return np.inf > self._gap() > POLISH_SURPRISE * self._allowed_gap

    def _go_back(self, polishing: Polishing) -> None:
        """To the prices and the penalty from before, which the next round or the next step starts from."""
        self.coordinator.reprice(polishing.certificate.fitted(), polishing.certificate.duals)
        self.price_adder = self.coordinator.price_adder()
        self.penalty = polishing.penalty

    def _free_directions(self, unchanged: bool) -> None:
        self.agents.free_directions()
        if not unchanged:
            self.totals = self.problem.totals(self.agents.schedules)
            self._costs = None

    def _restart(self) -> None:
        """Restart from the latest iterate, with a new penalty."""
        if self._polishing is not None and self._polishing_surprised():
            self._end_polishing(go_back=False)
            return
        drift, repriced = self.coordinator.meters_moved()
        factor = by_distances(drift + self._drift, repriced + self._run.repriced(self.price_adder), self.penalty)
        self.penalty *= self._balanced(factor) if self._polishing is None else max(factor**2, POLISH_STIFFENING[1])
        self.penalty = float(np.clip(self.penalty, *(self.problem.price_level * np.array(STIFFNESS_RANGE))))
        self._anchor_here()

    def _balanced(self, factor: float) -> float:
        progress = RowProgress(self.problem, self.totals)
        # Rows that lack only precision call for a slightly higher penalty. A much higher one would stall the devices.
        excess = max(progress.worst, min(self._excess(progress), 1.5))
        if self._count < 3 * SHORTEST_RUN or not np.isfinite(gap := self._gap()):
            # Prices that came from the last step may be about to move, and a penalty is slow to climb back.
            return max(factor, 1.0 if excess > 1 else 0.45 if self.limits.multipliers.any() else 0.0)
        unused = progress.unused + self.coordinator.imbalance_cost(self.totals, self.penalty)
        return by_tests(factor, max(excess, unused / self._allowed_gap), (gap - unused) / self._allowed_gap)

    def _anchor_here(self) -> None:
        self.penalty = max(self.penalty, self.coordinator.least_penalty)
        self.agents.restart()
        self.coordinator.restart(self.penalty)
        self._run = HalpernRun(self.totals, self.price_adder, self.weight)

    def _correct(self) -> bool:
        # While a plan is polished, its multipliers do not show how much the rows matter.
        exact = self._corrections.correct(self._count, self.totals, self._scale if self._polishing is None else np.inf)
        if self.problem.objective.correct(self.totals):
            self._costs = None
        self.coordinator.ceiling = self.problem.excess_prices()
        np.minimum(self.limits.multipliers, self.coordinator.ceiling, out=self.limits.multipliers)
        self.price_adder = self.coordinator.price_adder()
        if self._count >= SLOW_ROUNDS:
            self.coordinator.damping = self._corrections.damping(self.totals, self._proving_multipliers())
            if self.penalty < self.coordinator.least_penalty:
                self._anchor_here()
        if self._costs is not None and not np.array_equal(self._proving_prices(), self._asked_prices):
            self._costs = None
        return exact
