"""The coordinator's loop: rounds, restarts, corrections of the limits, and the certificate.

Additions to plain ADMM: steps are scaled by ratings; each step is reflected and drawn back towards an anchor, with
restarts (Halpern's iteration); the penalty adapts; the limits are corrected by AC power flow as it runs; and a plan
that is cheap enough is polished until its rows hold.
"""

import time
from contextlib import suppress

import numpy as np

from controllers.formulation import duality
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.admm.agents import Agents, OutOfRoundsError
from controllers.methods.admm.coordinator import AdmmCoordinator
from controllers.methods.admm.halpern import SHORTEST_RUN, HalpernRun
from controllers.methods.admm.polishing import (
    POLISH_EXCESS,
    POLISH_GAP,
    POLISH_ROUNDS,
    POLISH_STIFFENING,
    Certificate,
    Polishing,
)
from grid_models.arrays import Floats

CHECK_EVERY = 3
CORRECT_EVERY = (12, 60)
"""The least and the most rounds between corrections by the AC flow, before the iteration has converged."""
FREE_ROUNDS = 300
"""After these, corrections only tighten the bounds: see `Limits.settle`."""
FAR_FROM_HOLDING = 3.0
"""In tolerances. Rows that are exceeded by more are not looked at in every round."""
WORTH_ASKING = 1.05
ASK_EVERY = 12
"""The costs are asked for when the gap is expected within so many times its goal, or else after so many rounds."""
STIFFNESS_RANGE = (1e-4, 1e6)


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
        self._polishing: Polishing | None = None
        self._polish_from = 0
        self._correct()
        self._run = HalpernRun(self.totals, self.price_adder, self.weight)
        self._count = 0
        self._look_at = 0
        self._ask_at = 0
        """The rounds at which the rows are next looked at, and at which the costs are next asked for at the latest."""
        self._allowed_gap = np.inf
        self.last_gap = np.inf
        """In units of the objective, when the costs were last asked for."""
        self._gap_per_residual = 0.0
        self._drift = 0.0
        self._residual = np.inf

    def run(self, most_rounds: int) -> Status:
        """Iterate until the plan is optimal for the directions that the batteries have chosen."""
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
        # With no prices, the first answers show which limits need rows. Slopes in Q are better taken later.
        early = self.problem.ports == self.problem.nodes and not self.limits.multipliers.any()
        correct_at = 1 if early else CHECK_EVERY
        for count in range(1, most_rounds + 1):
            self._count = count
            self._round()
            if time.monotonic() > self.problem.deadline:
                return Status.DEADLINE
            if count == FREE_ROUNDS // 2:
                self.limits.refine()
            if count == FREE_ROUNDS:
                self.limits.settle()
            converged = count >= self._look_at and self._converged()
            if converged or count >= correct_at:
                # Each correction sets the iteration back, so a slow one gets ever longer runs between them.
                correct_at = count + (int(np.clip(count // 2, *CORRECT_EVERY)) if count < FREE_ROUNDS else count // 2)
                if self._correct() and converged:
                    if not self._converged():
                        self._start_polishing()
                    elif not self._fix_directions():
                        return Status.OPTIMAL
            began = 0 if self._polishing is None else self._polishing.first_round
            if began and count > began + POLISH_ROUNDS:
                self._undo_polishing()
            if count % CHECK_EVERY == 0 and self._run.is_over(count - began) and not self._start_polishing():
                self._restart()
        return Status.ROUND_LIMIT

    def plan(self, status: Status) -> Plan:
        """The agents' schedules once the iteration has ended with `status`, and what is proven of them."""
        problem = self.problem
        cost, bound = self._cost_and_bound()
        if self._hull is not None:
            bound = max(bound, self.agents.costs(self._hull.prices())[1] - self._hull.constant(self.totals))
        plan = Plan(self.agents.schedules, status, cost)
        if not np.isfinite(bound):
            return plan
        duality.set_bound(plan, bound, problem.scale(cost, self.totals))
        if status != Status.OPTIMAL and not problem.hold(self.totals):
            plan.gap_percent = np.nan
        if status == Status.OPTIMAL and plan.gap_percent > problem.gap_percent:
            plan.status = Status.LOCAL_OPTIMUM
        return plan

    def _cost_and_bound(self) -> tuple[float, float]:
        """By weak duality, the agents' dual values less the dual constant bound the optimum from below."""
        problem = self.problem
        if self._costs is None:
            self._asked_prices = self._proving_prices()
            self._costs = self.agents.costs(self._asked_prices)
        if self._polishing is None:
            constant = duality.dual_constant(problem, self.limits.multipliers, self.coordinator.duals, self.totals)
        else:
            constant = self._polishing.certificate.constant(self.totals)
        return problem.shared_cost(self.totals) + self._costs[0], self._costs[1] - constant

    def _proving_prices(self) -> Floats:
        if self._polishing is None:
            return self.problem.objective.price + self.price_adder
        return self._polishing.certificate.prices()

    def _progress(self) -> tuple[float, float]:
        """The largest excess of a hard row in tolerances, and the worth of the room that priced rows leave unused."""
        limits = self.limits
        excess = limits.excess(self.totals)
        if limits.compliance is not None:
            excess[limits.compliance > 0] = 0.0
        priced = limits.multipliers > 0
        unused = float(limits.multipliers[priced] @ np.maximum(-excess[priced], 0.0))
        worst = float((excess / limits.tolerance).max(initial=0.0))
        if (meters := self.problem.objective.meters) is not None:
            worst = max(worst, meters.worst_excess(self.totals))
        return worst, unused

    def _gap(self) -> float:
        """The gap in units of the objective. It also sets `_allowed_gap`."""
        cost, bound = self._cost_and_bound()
        share = self._goal_percent / 100 * self.problem.leniency(self._count)
        self._allowed_gap = share * self.problem.scale(cost, self.totals)
        self.last_gap = cost - bound
        return self.last_gap

    def _converged(self) -> bool:
        excess, unused = self._progress()
        if excess > 1:
            self._look_at = self._count + (1 if excess < FAR_FROM_HOLDING or self._count < CHECK_EVERY else CHECK_EVERY)
            return False
        if self._polishing is not None:
            gap = self._gap()
            if self._allowed_gap < gap < np.inf:
                self._undo_polishing()
            return gap <= self._allowed_gap
        # Asking for the costs takes a round, so it waits until the gap is likely to have closed.
        if self._costs is None and self._count < self._ask_at:
            likely_gap = unused + self._gap_per_residual * self._residual
            if likely_gap > WORTH_ASKING * self._allowed_gap:
                return False
        gap = self._gap()
        self._gap_per_residual = max(gap - unused, 0.0) / max(self._residual, 1e-300)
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
        self._undo_polishing()
        self._costs = None
        self._anchor_here()
        return True

    def _certificate(self) -> Certificate:
        if self._polishing is not None:
            return self._polishing.certificate
        return Certificate(self.problem, self.limits.multipliers.copy(), self.coordinator.duals)

    def _start_polishing(self) -> bool:
        """True if it has begun now, since the gap is met and the rows nearly hold."""
        if self._polishing is not None or self._count < self._polish_from:
            return False
        if not 1 < self._progress()[0] < POLISH_EXCESS or not self._gap() <= POLISH_GAP * self._allowed_gap:
            return False
        self._polishing = Polishing(self._certificate(), self.penalty, self._count)
        self.penalty *= POLISH_STIFFENING[0]
        self._anchor_here()
        return True

    def _undo_polishing(self) -> None:
        if self._polishing is None:
            return
        self._go_back(self._polishing)
        self._polishing = None
        self._polish_from = round(1.5 * self._count)
        self._costs = None
        self._anchor_here()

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
        """Restart from the latest iterate, with a penalty that balances the distances that prices and powers moved."""
        drift, repriced = self.coordinator.meters_moved()
        drift += self._drift
        repriced += self._run.repriced(self.price_adder)
        factor = 1.0
        if drift > 0 and repriced > 0:
            factor = float(np.clip((repriced / drift) ** 0.5 / self.penalty, 0.01, 100)) ** 0.4
        elif repriced > 0 or drift > 0:
            factor = 5.0 if repriced > 0 else 0.2
        if self._polishing is None:
            self.penalty *= self._balanced(factor)
        else:
            self.penalty *= max(factor**2, POLISH_STIFFENING[1])
        self.penalty = float(np.clip(self.penalty, *(self.problem.price_level * np.array(STIFFNESS_RANGE))))
        self._anchor_here()

    def _balanced(self, factor: float) -> float:
        """A change of the penalty, drawn towards the test of convergence that is further from being met.

        A higher penalty moves prices faster, so rows come to hold and room is priced rightly. A lower one moves the
        devices faster towards their best responses.
        """
        excess, unused = self._progress()
        if self._count < 3 * SHORTEST_RUN or not np.isfinite(gap := self._gap()):
            # Prices that came from the last step may be about to move, and a penalty is slow to climb back.
            return max(factor, 1.0 if excess > 1 else 0.45 if self.limits.multipliers.any() else 0.0)
        unused += self.coordinator.imbalance_cost(self.totals, self.penalty)
        of_prices = max(excess, unused / self._allowed_gap, 0.3)
        of_devices = max((gap - unused) / self._allowed_gap, 0.3)
        factor *= float(np.clip(of_prices / of_devices, 0.01, 100)) ** 0.25
        if of_devices <= 1:
            return max(factor, 1.0)
        return min(factor, 1.0) if of_prices <= 1 else factor

    def _anchor_here(self) -> None:
        self.agents.restart()
        self.coordinator.restart(self.penalty)
        self._run = HalpernRun(self.totals, self.price_adder, self.weight)

    def _correct(self) -> bool:
        exact = self.limits.correct(self.totals)
        if self.problem.objective.correct(self.totals):
            self._costs = None
        self.coordinator.ceiling = self.problem.excess_prices()
        np.minimum(self.limits.multipliers, self.coordinator.ceiling, out=self.limits.multipliers)
        self.price_adder = self.coordinator.price_adder()
        if self._costs is not None and not np.array_equal(self._proving_prices(), self._asked_prices):
            self._costs = None
        return exact
