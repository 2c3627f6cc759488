"""Dual decomposition with contracted resources."""

import time
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from controllers.blocks.contraction.agents import BlockAgent, EmptySet, Team, VehicleAgents
from controllers.blocks.contraction.coupling import Coupling
from controllers.blocks.contraction.dual import Dual, allowed
from controllers.blocks.contraction.exchange import Exchange, Interrupted
from controllers.blocks.contraction.margins import margins
from controllers.blocks.contraction.recovery import Point
from controllers.blocks.problem import BlockProblem, Solution
from controllers.blocks.result import BlockResult, Progress, gap_percent
from controllers.blocks.solving import DistributedMethod
from controllers.blocks.vehicles import Vehicles
from controllers.communication.channel import Channel
from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.tables.table import Lowered, Share, Whole

MOST_CONTRACTIONS = 12
MOST_FORCED = 5


class ResourceContraction(DistributedMethod):
    """Vujanic, Mohajerin Esfahani, Goulart, Mariéthoz and Morari, "A decomposition method for large scale MILPs,
    with performance guarantees and a power system application" (2016), section 3.

    `contraction` is `uniform` for (6), `rank` for Theorem 3.4, `largest` for Remark 3.5 and `drop` for Remark 3.6.
    `adaptive` is ours: it repairs and improves the agents' points, and contracts only the rows where that fails.
    """

    contraction: Annotated[Literal["adaptive", "uniform", "rank", "largest", "drop"], Lowered] = "adaptive"
    perturbation: Share = 1e-3
    iterations: Annotated[Whole, Field(ge=1)] = 500

    def run(self, problem: BlockProblem) -> BlockResult:
        return self.coordinate(problem, self.channel())

    def coordinate(self, problem: BlockProblem, channel: Channel, prices: Floats | None = None) -> BlockResult:
        """Over a given channel, and from given prices on the shared rows, such as an earlier `details["prices"]`."""
        run = _Run(self, problem, channel)
        try:
            dual = run.certify(np.zeros(len(problem.lower)) if prices is None else prices)
            if self.contraction == "adaptive":
                run.adapt(dual)
            elif dual.roomy:
                run.as_published(dual.prices)
        except Interrupted as reason:
            run.notes.append(f"It was stopped by {reason}.")
        except EmptySet as agent:
            run.notes.append(f"{agent} cannot meet its own conditions.")
            run.bound = np.inf if run.solution is None and not run.history else run.bound
        traffic = channel.traffic
        return BlockResult(
            run.solution,
            run.objective,
            run.bound,
            traffic.rounds,
            run.history,
            run.notes,
            run.details,
            traffic.messages,
        )


class _Run:
    def __init__(self, options: ResourceContraction, problem: BlockProblem, channel: Channel) -> None:
        self.options, self.problem, self.began, deadline = options, problem, time.perf_counter(), options.deadline()
        self.teams: list[Team] = [
            VehicleAgents(block, rows)
            if isinstance(block, Vehicles) and block.separable
            else BlockAgent(block, rows, deadline)
            for block, rows in zip(problem.blocks, problem.coupling, strict=True)
        ]
        self.coupling, self.exchange = Coupling(problem, self.teams), Exchange(channel, self.teams, deadline)
        self.rng, self.tolerance = np.random.default_rng(options.seed), options.gap_percent / 100 / 4
        self.solution: Solution | None = None
        self.objective, self.bound = np.inf, -np.inf
        self.history: list[Progress] = []
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}

    def _ask(self, prices: Floats) -> dict[int, Floats]:
        return self.exchange.ask("respond", self.coupling.at_ports(prices))

    def _record(self) -> None:
        rounds = self.exchange.channel.traffic.rounds
        self.history.append(Progress(rounds, time.perf_counter() - self.began, self.objective, self.bound))

    def _keep(self, point: Point) -> None:
        """Read the agents' points, as an observer, if they are the best so far."""
        if point.feasible and point.cost < self.objective:
            self.solution = self.problem.named(team.vector() for team in self.teams)
            self.objective = self.problem.cost(self.solution)
            self._record()

    def _good(self, cost: float) -> bool:
        return gap_percent(cost, self.bound) <= self.options.gap_percent

    def certify(self, prices: Floats) -> Dual:
        """The dual of the problem as it was given, neither contracted nor perturbed, whose value is the bound."""
        coupling = self.coupling

        def note_bound() -> None:
            if dual.asked:
                self.bound, self.details["prices"] = dual.value, (dual.prices / coupling.scale).tolist()
                self._record()

        def ask(prices: Floats) -> dict[int, Floats]:
            if certifying:
                note_bound()
            return self._ask(prices)

        certifying = True
        dual = Dual(coupling, ask, allowed(prices * coupling.scale, coupling.lower, coupling.upper))
        # Half of the time is kept for finding a feasible point, since a bound alone is of little use.
        halfway = (self.began + self.exchange.deadline) / 2
        if not dual.maximise(self.tolerance, self.options.iterations, until=halfway):
            self.notes.append("The prices had not converged when their time or iterations ran out.")
        elif not dual.roomy:
            self.notes.append("No prices bring the blocks within the shared limits, so there is probably no solution.")
        note_bound()
        certifying = False
        return dual

    def adapt(self, dual: Dual) -> None:
        coupling, iterations = self.coupling, self.options.iterations
        rho = np.zeros((2, len(coupling.lower)))
        half = (coupling.upper - coupling.lower) / 2
        for attempt in range(MOST_CONTRACTIONS if dual.roomy else 1):
            self.details["contraction"] = (rho.max(axis=0) * coupling.scale).tolist()
            # A light surcharge finds the agents that hardly mind moving; a heavy one lets all of them compete.
            for surcharge in (dual.price_scale / 100, 100 * dual.cap):
                point = Point.from_mix(dual, self.exchange, self.rng, self.rng.random() if attempt else 0.5)
                excess = point.excess
                self._recover(point, dual, surcharge)
                if self._good(self.objective):
                    return
            if self.solution is not None:
                return
            # Contracting further where there is no room would only starve other rows, so step back instead.
            rho = np.minimum(rho + np.maximum([-excess, excess], 0), half) if dual.roomy else rho / 2
            dual.limit(coupling.lower + rho[0], coupling.upper - rho[1])
            dual.maximise(10 * self.tolerance, iterations)

    def _recover(self, point: Point, dual: Dual, surcharge: float) -> None:
        prices, iterations, heavy = dual.prices, self.options.iterations, 100 * dual.cap
        try:
            for _ in range(MOST_FORCED):
                point.repair(prices, surcharge, heavy)
                self._keep(point)
                if not self._good(self.objective):
                    point.settle(prices, iterations)
                if point.feasible or not dual.roomy or not point.force(prices, heavy, self.rng):
                    break
                point.settle(prices, iterations)
                surcharge = heavy
            if point.feasible:
                point.improve(prices, self._good)
        finally:
            self._keep(point)

    def as_published(self, prices: Floats) -> None:
        coupling, options, dropping = self.coupling, self.options, self.options.contraction == "drop"
        rho = self._no_margins() if dropping else margins(options.contraction, coupling, self.exchange)
        self.details["contraction"] = (rho * coupling.scale).tolist()
        no_room = "The contraction leaves no room in the shared rows. The default, contraction=adaptive, needs less."
        if (coupling.lower + rho > coupling.upper - rho).any():
            self.notes.append(no_room)
            return
        for team in self.teams:
            team.perturb(options.perturbation, self.rng)
        dual = Dual(coupling, self._ask, prices)
        dual.limit(coupling.lower + rho, coupling.upper - rho)
        tolerance = 0.0 if dropping else self.tolerance
        dual.maximise(tolerance, options.iterations, lambda: not coupling.excess(dual.totals).any())
        if not dual.roomy:
            self.notes.append(no_room)
            return
        point = Point(coupling, self.exchange, self._ask(dual.prices))
        if dropping:
            self._drop(point, dual)
        self._keep(point)
        if not point.feasible:
            self.notes.append("The agents' answers at the last prices break a shared row. Raise the perturbation.")

    def _no_margins(self) -> Floats:
        """Zero, if Remark 3.6 applies."""
        nothing = {k: np.zeros((1, 0)) for k in range(len(self.teams))}
        applies = all(isinstance(team, BlockAgent) for team in self.teams) and (self.coupling.lower <= 0).all()
        if not (
            applies
            and all(np.isfinite(reply).all() for reply in self.exchange.ask("rest", nothing).values())
            and all((reply >= -1e-9).all() for reply in self.exchange.ask("extremes", nothing).values())
        ):
            raise InputError(
                "contraction=drop needs blocks that can be all zero and never use less than nothing, under upper "
                "limits. Choose another contraction."
            )
        return np.zeros(len(self.coupling.lower))

    def _drop(self, point: Point, dual: Dual) -> None:
        """Set blocks to zero until the rows hold, first those that differ from the convexified optimum."""
        certain = [weights.max() > 1 - 1e-9 for _, weights in dual.mix()]
        for k in np.argsort(certain, kind="stable").tolist():
            if point.replies[k][0, :-1] @ (self.coupling.by_port.T @ point.excess)[self.coupling.ports[k][0]] > 0:
                point.take(self.exchange.ask("rest", {k: np.zeros((1, 0))}), {k: np.ones(1, bool)})
