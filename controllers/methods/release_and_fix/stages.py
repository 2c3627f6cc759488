"""The stages of release-and-fix (3.4.1 to 3.4.3), and the record of the best schedule."""

import math
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from controllers.methods.release_and_fix.consensus import Consensus, Residuals
from controllers.methods.release_and_fix.dantzig_wolfe import Blend
from controllers.milp.result import Progress, gap_percent

CONVERGED = 2e-3
"""Of both residuals."""
NEAR_PERCENT = 0.05
"""A dispatch that is further from the bound is refined for longer."""
MOST_RELAX = 150
MOST_RELEASE = 16
MOST_FIX = 30
"""Iterations in one stage."""
MOST_CHECKS = 8
"""Of a dispatch against all lines. A blend can overload one that was not watched."""
LOWEST_PENALTY = 0.05
HIGHEST_PENALTY = 1000.0


class Stages:
    """Once time or iterations are used up, every stage takes the shortest way to a feasible schedule."""

    def __init__(self, admm: Consensus, iterations: int, began: float) -> None:
        self.admm = admm
        self._iterations = iterations
        self._began = began
        self.objective = math.inf
        self.bound = -math.inf
        self.best_price = admm.price
        self.relaxed_penalty = admm.penalty
        self.history: list[Progress] = []
        self.counts = Counter[str]()
        self._tried: set[tuple[int, ...]] = set()

    @property
    def spent(self) -> bool:
        return self.admm.seconds_left <= 0 or self.admm.iterations >= self._iterations

    @property
    def gap_percent(self) -> float:
        return gap_percent(self.objective, self.bound)

    def iterate(self, name: str, stages: Sequence[str] | None = None) -> Residuals:
        self.counts[name] += 1
        return self.admm.iterate(stages or name)

    def scale_penalty(self, factor: float) -> None:
        self.admm.set_penalty(float(np.clip(self.admm.penalty * factor, LOWEST_PENALTY, HIGHEST_PENALTY)))

    def converge(
        self,
        name: str,
        most: int,
        stages: Sequence[str] | None = None,
        adapt: bool = True,
        tolerance: float = CONVERGED,
    ) -> None:
        """Convex iterations. The penalty keeps the two residuals near each other."""
        ratio = 1.0
        for done in range(1, most + 1):
            primal, dual, _ = self.iterate(name, stages)
            if self.spent or (max(primal, dual) < tolerance and done > 1):
                return
            ratio *= (primal + 1e-9) / (dual + 1e-9)
            if done % 4 == 0 and adapt:
                if not 2.0**-4 < ratio < 2.0**4:
                    self.scale_penalty(1.6 if ratio > 1 else 1 / 1.6)
                ratio = 1.0

    def relax(self, cuts: bool) -> None:
        admm = self.admm
        self.converge("relax", MOST_RELAX)
        if cuts and not self.spent:
            self.counts["cuts"] += sum(admm.pool.tell("strengthen", admm.seconds_left))
            if self.counts["cuts"]:
                self.converge("relax", MOST_RELAX // 10)
        self.relaxed_penalty = admm.penalty
        if not self.spent:
            self.bound = max(self.bound, self.admm.bound())
            self._note()

    def release_in_turn(self, groups: Sequence[Sequence[int]]) -> None:
        """Ours: one group of regions after another makes its binaries whole, and those still relaxed make up for it.

        Regions in no group keep their binaries fixed.
        """
        stages = np.full(self.admm.pool.count, "fix", object)
        stages[np.concatenate(groups)] = "relax"
        for group in groups:
            stages[group] = "release"
            self.iterate("release", stages.tolist())
            stages[group] = "fix"
            if "relax" in stages and not self.spent:
                self.converge("relax", 6, stages.tolist(), adapt=False)

    def release(self, groups: Sequence[Sequence[int]]) -> None:
        """Until the binaries can meet the totals, or rest. The penalty grows meanwhile, to make them settle.

        The groups take turns. Released all at once, they would all answer the same shortage, and then all withdraw.
        """
        resting = 0
        for turn in range(MOST_RELEASE):
            # Prices settle on new binaries far more cheaply with those fixed.
            self.converge("fix", 3, adapt=False)
            if self.spent or resting > len(groups) or self.admm.settle():
                return
            group = groups[turn % len(groups)]
            stages = ["release" if k in group else "fix" for k in self.admm.pool.everyone]
            primal, _, changed = self.iterate("release", stages)
            resting = 0 if changed else resting + 1
            # The prices would take long to notice so small a shortage. A repair finds the cheapest remedy at once.
            if resting and primal < CONVERGED / 2:
                return
            self.scale_penalty(1.25 if resting else 1.05)

    def fix(self) -> bool:
        """Refine the dispatch of the present binaries, and keep it if it is the best. Whether they were new."""
        admm = self.admm
        if admm.pattern in self._tried and self.objective < math.inf:
            return False
        near = gap_percent(admm.value, self.bound) < NEAR_PERCENT
        self.converge("fix", MOST_FIX, adapt=False, tolerance=CONVERGED if near else CONVERGED / 5)
        self._tried.add(admm.pattern)
        if admm.value > self.objective:
            return True
        if not admm.settle():
            if not admm.settle(release=True):
                return True
            self.counts["repairs"] += 1
        for _ in range(MOST_CHECKS):
            if admm.overload_mw() <= 1e-6:
                self._keep()
                break
            held = (blend := Blend(admm)).run(needed=self.objective == math.inf)
            self.counts["blends"] += blend.rounds
            if not held:
                break
        return True

    def finish(self) -> None:
        """Dispatch the present binaries, with iterations of its own."""
        self._iterations = self.admm.iterations + 10 * MOST_FIX
        self.fix()

    def _keep(self) -> None:
        if self.admm.cost < self.objective:
            self.admm.pool.tell("keep")
            self.objective = self.admm.cost
            self.best_price = self.admm.price
            self._note()

    def _note(self) -> None:
        rounds = self.admm.pool.channel.traffic.rounds
        self.history.append(Progress(rounds, time.perf_counter() - self._began, self.objective, self.bound))
