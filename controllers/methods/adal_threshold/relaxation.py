"""The manager's side of the convex step: ADAL, and plain dual decomposition to compare it with."""

import time
from abc import ABC, abstractmethod

import numpy as np

from controllers.formulation.problem import Problem
from controllers.methods.adal_threshold.buildings import Buildings
from controllers.methods.adal_threshold.link import BuildingLink
from grid_models.arrays import Floats

TOLERANCE = 1e-3
"""Of the sum of the ratings: the violation, and the distance of the buildings' proposals from their iterates."""
PENALTY = 0.5
"""Rho, in dearest prices per rating of a building. It is set anew as the prices are found."""
RESCALE_EVERY = 25
DUAL_STEP = 40.0
"""The first step of dual decomposition, in price levels per sum of the ratings."""


class Manager(ABC):
    """Knows the bounds on the total, the objective, and the buildings' totals. `multipliers` price the bounds."""

    def __init__(self, problem: Problem, buildings: Buildings, link: BuildingLink, step: float | None = None) -> None:
        self.problem = problem
        self.buildings = buildings
        self.link = link
        grid_forecast = problem.grid_forecast
        unbounded = np.full(problem.slots, np.inf)
        self.floor_kw: Floats = grid_forecast.floor_kw if grid_forecast else -unbounded
        self.cap_kw: Floats = grid_forecast.cap_kw if grid_forecast else unbounded
        self.bounded = np.isfinite(self.floor_kw) | np.isfinite(self.cap_kw)
        self.curvature = float(np.square(problem.objective.curvature[:, 0]).sum())
        self.rating_kw = sum(float(fleet.rating_kw.sum()) for fleet in problem.fleets)
        self.step = step or 1 / (len(link.alone) + 2)
        """Gamma. Theorem 4.1 wants it below 1 / (N + 1)."""
        self.multipliers = np.zeros(problem.slots)
        self.violations: list[float] = []
        """The largest violation of a bound after each round, in kW."""

    def prices(self, total_kw: Floats) -> Floats:
        return self.problem.objective.price[0] + self.curvature * total_kw + self.multipliers

    def start_cold(self) -> None:
        """Every building takes its best schedule at the prices as they stand."""
        heard, fresh = self.link.tell("price", self.prices(self.link.alone.sum(axis=0)))
        self.buildings.cheapest(np.ascontiguousarray(heard), fresh)

    def solve(self, most_rounds: int) -> bool:
        """Go on from the present iterates. True if they have settled."""
        least_kw, most_kw = self.reach()
        # A bound that is out of reach is met as nearly as can be. Else its multiplier would grow without end.
        self._high_kw = np.clip(self.cap_kw, least_kw, most_kw)
        self._low_kw = np.clip(self.floor_kw, least_kw, self._high_kw)
        if not self.bounded.any() and not self.curvature:
            self.multipliers[:] = 0.0
            self.start_cold()
            if self.link.channel.reliable:
                return True
        self._totals = self.link.hear(self.buildings.totals())
        self._begin()
        for count in range(most_rounds):
            if self.link.channel.spent or time.monotonic() > self.problem.deadline:
                break
            if self._round(count) <= TOLERANCE * self.rating_kw and count >= self.link.star.patience(1e-2):
                return True
        return False

    def reach(self) -> tuple[Floats, Floats]:
        least, most = self.buildings.edges()
        return self.link.ask("least", (), least), self.link.ask("most", (), most)

    def _note(self, total_kw: Floats) -> float:
        self.violations.append(float(np.abs(total_kw - np.clip(total_kw, self._low_kw, self._high_kw)).max()))
        return self.violations[-1]

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _round(self, count: int) -> float:
        """Returns how far from settled the iterates are, in kW."""


class Adal(Manager):
    """Equations (4.6) and (4.7). The manager is agent N + 1, and holds the slack as the total that it `allows`."""

    def _begin(self) -> None:
        self._rescale()
        self.allows = np.clip(self._totals.sum(axis=0) + self.multipliers / self.penalty, self._low_kw, self._high_kw)

    def _rescale(self) -> None:
        dearest = self.problem.price_level + float(np.abs(self.multipliers).max())
        self.penalty = max(PENALTY * dearest * len(self._totals) / self.rating_kw, self.curvature)

    def _round(self, count: int) -> float:
        if count % RESCALE_EVERY == 0:
            self._rescale()
        before = self._totals
        total_kw = self._totals.sum(axis=0)
        excess = self.bounded * (total_kw - self.allows)
        heard, fresh = self.link.tell("price and excess", np.array([self.prices(total_kw), excess]))
        self._totals = self.link.hear(
            self.buildings.augmented(heard[:, 0], heard[:, 1], self.penalty, self.step * fresh)
        )
        proposed = np.clip(total_kw + self.multipliers / self.penalty, self._low_kw, self._high_kw)
        self.allows += self.step * (proposed - self.allows)
        total_kw = self._totals.sum(axis=0)
        excess = self.bounded * (total_kw - self.allows)
        self.multipliers += self.penalty * self.step * excess
        self._note(total_kw)
        return max(np.abs(excess).max(), np.abs(self._totals - before).sum(axis=0).mean() / self.step)


class DualDecomposition(Manager):
    """Projected subgradient steps that shrink as 1 / sqrt(k). Best responses jump, so buildings keep their mean."""

    def _begin(self) -> None:
        self._mean_kw = self._totals.sum(axis=0)

    def _round(self, count: int) -> float:
        heard, fresh = self.link.tell("price", self.prices(self._mean_kw))
        weight = 2 / (count + 2)
        total_kw = self.link.hear(self.buildings.cheapest(np.ascontiguousarray(heard), weight * fresh)).sum(axis=0)
        self._mean_kw = self._mean_kw + weight * (total_kw - self._mean_kw)
        length = DUAL_STEP * self.problem.price_level / self.rating_kw / np.sqrt(count + 1)
        pushed_kw = total_kw + self.multipliers / length
        self.multipliers = self.bounded * length * (pushed_kw - np.clip(pushed_kw, self._low_kw, self._high_kw))
        aim_kw = np.where(self.multipliers > 0, self._high_kw, self._low_kw)
        unused_kw = np.abs(self._mean_kw - aim_kw)[self.multipliers != 0].max(initial=0.0)
        return max(self._note(self._mean_kw), unused_kw, weight * float(np.abs(total_kw - self._mean_kw).mean()))
