"""One run of the method: prices and a bound, and then a feasible point in the published way or in ours."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from controllers.methods.resource_contraction.breakout import break_out
from controllers.methods.resource_contraction.coupling import Coupling
from controllers.methods.resource_contraction.dual import CuttingPlaneDual, DualCuts, allowed
from controllers.methods.resource_contraction.exchange import Exchange
from controllers.methods.resource_contraction.margins import margins
from controllers.methods.resource_contraction.proximal import ProximalDual
from controllers.methods.resource_contraction.recovery import PrimalPoint
from controllers.methods.resource_contraction.subproblem import MANY_ROWS
from controllers.milp.result import Progress, gap_percent
from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.tables.table import Lowered

MOST_CONTRACTIONS = 12
MOST_FORCED = 5
Contraction = Annotated[Literal["adaptive", "uniform", "rank", "largest", "drop"], Lowered]


@dataclass(frozen=True)
class Settings:
    contraction: str
    perturbation: float
    iterations: int
    gap_percent: float
    seed: int


class ContractionSearch:
    """`true_cost` is an observer's, of the agent groups' vectors. Prices are on the coupling's scaled rows."""

    def __init__(
        self, options: Settings, coupling: Coupling, exchange: Exchange, true_cost: Callable[[list[Floats]], float]
    ) -> None:
        self.options = options
        self.coupling = coupling
        self.exchange = exchange
        self._true_cost = true_cost
        self.agent_groups = exchange.agent_groups
        self.began = time.perf_counter()
        self.rng = np.random.default_rng(options.seed)
        self.tolerance = options.gap_percent / 100 / 4
        self.vectors: list[Floats] | None = None
        """The best feasible point so far."""
        self.objective = np.inf
        self.bound = -np.inf
        self.history: list[Progress] = []
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}

    def _ask(self, prices: Floats) -> dict[int, Floats]:
        return self.exchange.ask("respond", self.coupling.at_ports(prices))

    def _dual(self, ask: Callable[[Floats], dict[int, Floats]], start: Floats) -> DualCuts:
        """Cutting planes need the fewest rounds, which is what counts where every agent runs HiGHS."""
        many = len(start) > MANY_ROWS and not all(agent_group.divisible for agent_group in self.agent_groups)
        return (ProximalDual if many else CuttingPlaneDual)(self.coupling, ask, start)

    def _record(self) -> None:
        rounds = self.exchange.channel.traffic.rounds
        self.history.append(Progress(rounds, time.perf_counter() - self.began, self.objective, self.bound))

    def _keep(self, point: PrimalPoint) -> None:
        """Read the agents' points, as an observer, if they are the best so far."""
        if point.feasible and point.cost < self.objective:
            self.vectors = [agent_group.vector() for agent_group in self.agent_groups]
            self.objective = self._true_cost(self.vectors)
            self._record()

    def _good(self, cost: float) -> bool:
        return gap_percent(cost, self.bound) <= self.options.gap_percent

    def certify(self, prices: Floats) -> DualCuts:
        """The dual of the problem as it was given, neither contracted nor perturbed, whose value is the bound."""
        coupling = self.coupling

        def note_bound() -> None:
            if dual.asked:
                self.bound = dual.value
                self.details["prices"] = (dual.prices / coupling.scale).tolist()
                self._record()

        def ask(prices: Floats) -> dict[int, Floats]:
            if certifying:
                note_bound()
            return self._ask(prices)

        def stop() -> bool:
            # Half of the time is kept for finding a feasible point, since a bound alone is of little use.
            return self.exchange.half_spent or gap_percent(self.objective, dual.value) <= self.options.gap_percent

        certifying = True
        dual = self._dual(ask, allowed(prices, coupling.lower, coupling.upper))
        if not dual.maximise(self.tolerance, self.options.iterations, stop=stop):
            self.notes.append("The prices had not converged when their time or iterations ran out.")
        elif not dual.has_slack:
            self.notes.append("No prices bring the blocks within the shared limits, so there is probably no solution.")
        note_bound()
        certifying = False
        return dual

    def adapt(self, dual: DualCuts) -> None:
        coupling = self.coupling
        iterations = self.options.iterations
        rho = np.zeros((2, len(coupling.lower)))
        half = (coupling.upper - coupling.lower) / 2
        prices = dual.prices
        has_slack = dual.has_slack
        for attempt in range(MOST_CONTRACTIONS if has_slack else 1):
            self.details["contraction"] = (rho.max(axis=0) * coupling.scale).tolist()
            # A light surcharge finds the agents that hardly mind moving; a heavy one lets all of them compete.
            for surcharge in (dual.price_scale / 100, 100 * dual.cap):
                if self._good(self.objective):
                    return
                point = PrimalPoint.from_mix(dual, self.exchange, self.rng, self.rng.random() if attempt else 0.5)
                excess = point.excess
                self.recover(point, dual.prices, surcharge, 100 * dual.cap, dual.has_slack)
                if point.feasible and isinstance(dual, ProximalDual):
                    return  # It would share out the same replies again.
            if self.vectors is not None:
                return
            # Contracting further where there is no slack would only starve other rows, so step back instead.
            rho = np.minimum(rho + np.maximum([-excess, excess], 0), half) if dual.has_slack else rho / 2
            dual.limit(coupling.lower + rho[0], coupling.upper - rho[1])
            dual.maximise(10 * self.tolerance, iterations)
        if has_slack and not any(agent_group.divisible for agent_group in self.agent_groups):
            break_out(point, 1000 * dual.price_scale, 2 * iterations, self.rng)
            self.recover(point, prices, dual.price_scale, 100 * dual.price_scale)

    def recover(
        self, point: PrimalPoint, prices: Floats, surcharge: float, heavy: float, has_slack: bool = True
    ) -> None:
        """Repair a point under a surcharge that may rise to `heavy`, and improve it."""
        iterations = self.options.iterations
        try:
            for _ in range(MOST_FORCED):
                point.repair(prices, surcharge, heavy)
                self._keep(point)
                if not self._good(self.objective):
                    point.settle(prices, iterations)
                if point.feasible or not has_slack or not point.force(prices, heavy, self.rng):
                    break
                point.settle(prices, iterations)
                surcharge = heavy
            if point.feasible:
                point.improve(prices, self._good)
        finally:
            self._keep(point)

    def as_published(self, prices: Floats, least: Floats | float = -np.inf) -> Floats:
        """Returns the last prices. `least` is the lowest that the rows' totals can be, if that is known."""
        coupling = self.coupling
        options = self.options
        dropping = self.options.contraction == "drop"
        rho = self._no_margins() if dropping else margins(options.contraction, coupling, self.exchange)
        self.details["contraction"] = (rho * coupling.scale).tolist()
        no_slack = "The contraction leaves no room in the shared rows. The default, contraction=adaptive, needs less."
        if (np.maximum(coupling.lower + rho, least) > coupling.upper - rho).any():
            self.notes.append(no_slack)
            return prices
        for agent_group in self.agent_groups:
            agent_group.perturb(options.perturbation, self.rng)
        dual = self._dual(self._ask, prices)
        dual.limit(coupling.lower + rho, coupling.upper - rho)
        tolerance = 0.0 if dropping else self.tolerance
        dual.maximise(tolerance, options.iterations, lambda: not coupling.excess(dual.totals).any())
        if not dual.has_slack:
            self.notes.append(no_slack)
            return prices
        point = PrimalPoint(coupling, self.exchange, self._ask(dual.prices))
        if dropping:
            self._drop(point, dual)
        self._keep(point)
        if not point.feasible:
            self.notes.append("The agents' answers at the last prices break a shared row. Raise the perturbation.")
        return dual.prices

    def _no_margins(self) -> Floats:
        """Zero, if Remark 3.6 applies."""
        if not (
            (self.coupling.lower <= 0).all()
            and all(np.isfinite(reply).all() for reply in self.exchange.ask_all("rest").values())
            and all((reply >= -1e-9).all() for reply in self.exchange.ask_all("extremes").values())
        ):
            raise InputError(
                "contraction=drop needs blocks that can be all zero and never use less than nothing, under upper "
                "limits. Choose another contraction."
            )
        return np.zeros(len(self.coupling.lower))

    def _drop(self, point: PrimalPoint, dual: DualCuts) -> None:
        """Set blocks to zero until the rows hold, first those that differ from the convexified optimum."""
        coupling = self.coupling
        resting = self.exchange.ask_all("rest")
        totals = point.totals.copy()
        certain = np.array([weights.max() > 1 - 1e-9 for _, weights in dual.mix()])
        agents = [(k, i) for k, groups in enumerate(coupling.groups) for i in range(len(groups))]
        dropped = {k: np.zeros(len(groups), bool) for k, groups in enumerate(coupling.groups)}
        for number in np.argsort(certain[np.concatenate(coupling.groups)], kind="stable"):
            k, i = agents[number]
            freed = coupling.by_port[:, coupling.ports[k][i]] @ (point.replies[k][i] - resting[k][i])[:-1]
            if freed @ coupling.excess(totals) > 0:
                dropped[k][i] = True
                totals = totals - freed
        point.take(resting, dropped)
