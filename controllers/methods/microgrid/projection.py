"""Algorithm 4: multipliers for the voltages, and a projected step at each agent for all else."""

from functools import cached_property

import numpy as np

from controllers.methods.device_steps import step_each
from controllers.methods.microgrid.control_problem import SQUARED_TOLERANCE
from controllers.methods.microgrid.iteration import MicrogridIteration
from grid_models.arrays import Floats

PUBLISHED_STEP = 0.95
"""Eta of Table 5.1."""
DUAL_SHARE = 0.8
"""Of `voltage_steps`. The rest is room for an AC flow that answers more strongly than the linear model."""
DEAF = 0.01
"""A voltage that moves by less than this share of its distance from the limit does not answer its multiplier."""


class Projection(MicrogridIteration):
    _schedules: list[Floats] | None = None
    _pressure: Floats | float = 0.0
    _excess: Floats | float = np.inf
    _gain: Floats | float = 1.0

    def advance(self) -> None:
        task = self.task
        talk = self.talk
        schedules = self.schedules()
        view = self.predictor.predict(talk, task.power_kva(schedules))
        self._ascend(task.excess(view))
        # Of mu = W zeta in (5.40), the part that comes from the powers is the agent's own drop. Only the multipliers'
        # part is left to the Jacobi iteration.
        upper, lower = self.multipliers["voltage"]
        self._pressure = talk.solve("pressure", upper - lower, self._pressure + np.zeros_like(upper))
        prices = task.prices(view, self._pressure)
        ready = np.append(talk.ready, True)[task.agent]
        for k, (fleet, steps) in enumerate(zip(self.problem.fleets, self._steps, strict=True)):
            moved = step_each(fleet, schedules[k], prices, steps, self.problem.shortfall_penalty)
            schedules[k] = np.where(ready[fleet.node, None, None], moved, schedules[k])

    def schedules(self) -> list[Floats]:
        if self._schedules is None:
            self._schedules = self.within_limits(self.start)
        return self._schedules

    def distance(self) -> float:
        """The duality gap, which each device's best answer to the present prices gives."""
        task = self.task
        problem = self.problem
        schedules = self.schedules()
        multipliers = self.multipliers["voltage"]
        view = self.predictor.exact(task.power_kva(schedules))
        if not task.holds(view, multipliers):
            return np.inf
        prices = task.prices(view, self.grid.impedance @ (multipliers[0] - multipliers[1]))
        gap = np.vdot(prices, problem.totals(schedules)) + np.vdot(multipliers, np.maximum(-task.excess(view), 0.0))
        for fleet, x in zip(problem.fleets, schedules, strict=True):
            gap += fleet.cost(x, problem.shortfall_penalty) - fleet.dual_value(prices, problem.shortfall_penalty)
        return max(float(gap), 0.0)

    def _ascend(self, excess: Floats) -> None:
        """Equation (5.33)."""
        multipliers = self.multipliers["voltage"]
        ready = self.talk.ready[:, None]
        if not self.published:
            # Ours. Once reactive power is used up, a price must climb far before the next resource answers, and at
            # the safe step that takes thousands of iterations. So a step grows for as long as nothing happens.
            waiting = (excess > SQUARED_TOLERANCE / 2) | ((multipliers > 0) & (excess < -SQUARED_TOLERANCE / 2))
            deaf = waiting & ready & (np.abs(excess - self._excess) < DEAF * self.pace * np.abs(excess))
            self._gain = np.clip(self._gain * np.where(deaf, 1.2**self.pace, 0.5), 1.0, 1e6)
            self._excess = excess
        steps = DUAL_SHARE * self.talk.pace * self.talk.resolved * self.voltage_steps() * self._gain * ready
        self.multipliers["voltage"] = np.clip(multipliers + steps * excess, 0.0, self.task.dearest)

    @cached_property
    def _steps(self) -> list[Floats]:
        """For each fleet: eta over the curvature at the device's agent, whose devices share one step."""
        task = self.task
        fleets = self.problem.fleets
        # All agents move at once, so together they overshoot by `overlap`.
        eta = PUBLISHED_STEP if self.published else min(PUBLISHED_STEP, 1 / self.grid.overlap)
        places = [task.agent[fleet.node] for fleet in fleets]
        counts = np.array([np.bincount(at[at >= 0], minlength=len(self.grid)) for at in places])
        # The thesis's battery and inverter move different powers. Ours overlap, since an inverter may curtail.
        devices = counts.max(axis=0) if self.published else counts.sum(axis=0)
        steps = self.pace * eta / (2 * task.curvature * np.diag(self.grid.impedance) * devices)
        return [np.append(steps, steps.max())[at] for at in places]
