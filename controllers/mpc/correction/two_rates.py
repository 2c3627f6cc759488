"""Plans at the slow rate, and corrections of their set-points at the fast one."""

import math
import sys
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from controllers.formulation.status import Status
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.correction.corrector import Correction, Corrector, one_slot_loop
from controllers.mpc.estimation import Measurement
from controllers.mpc.fresh_forecast import FreshForecast
from controllers.mpc.model import ControllerModel
from controllers.mpc.planner import STALE_NOTICE
from controllers.mpc.regulation.regulation import Regulation
from controllers.mpc.report import StepReport
from grid_models.arrays import Floats
from grid_models.controls.controls import Positions
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.names import rows_among
from grid_models.power_flow import Network
from grid_models.state import State

SWITCH_INTERVAL_S = 2e-4
"""A step waits this long for the planning thread each time it needs the interpreter back. Python's default is 5 ms."""
CLOSING_S = 5.0
"""How long the end of a run waits for a plan that it has called off."""


@dataclass(frozen=True)
class FinishedPlan:
    """All that the loop needs of a plan, so that the next one can be made meanwhile."""

    step: int
    """In the slow rate's steps."""
    set_points: dict[str, FleetSetPoints]
    schedules: dict[str, Floats]
    positions: Positions | None
    report: StepReport
    stale: bool
    """Whether the readings were, so that it is the devices' safe rule."""


class TwoRates:
    """Steps like a `RecedingHorizon`, but every `period_s`, which divides the step of the `horizon` that plans."""

    def __init__(self, horizon: RecedingHorizon, period_s: int) -> None:
        self.horizon = horizon
        self.corrector = Corrector(one_slot_loop(horizon, period_s))
        self.ratio = horizon.model.step_s // period_s
        self._plan: FinishedPlan | None = None
        self._begun: tuple[int, int, bool] | None = None
        """The slow and the fast step at which the latest plan was begun, and whether the readings were stale."""
        self._coming: Future[FinishedPlan] | None = None
        self._thread: threading.Thread | None = None
        self._allowed_s: float | None = None
        self._latest = Correction()
        self._slot = 0
        self.correction_s = 0.0
        """The wall time of the latest correction."""

    @property
    def model(self) -> ControllerModel:
        return self.corrector.loop.model

    @property
    def network(self) -> Network:
        return self.corrector.loop.network

    @property
    def regulation(self) -> Regulation:
        return self.corrector.loop.regulation

    @property
    def last_step(self) -> int | None:
        return self.corrector.loop.last_step

    @property
    def schedules(self) -> dict[str, Floats]:
        """The rest of the plan for the devices that are there now, with the corrected powers in its first slot."""
        plan = self._plan
        planned = {} if plan is None else {key: x[:, :, self._slot - plan.step :] for key, x in plan.schedules.items()}
        slots = max([1, *(x.shape[2] for x in planned.values())])
        schedules = {}
        for key, powers in self._latest.powers.items():
            schedule = schedules[key] = np.zeros((*powers.shape[:2], slots))
            if plan is not None and key in planned and planned[key].shape[2]:
                rows = rows_among(self._latest.set_points[key].name or [], plan.set_points[key].name or [])
                schedule[rows >= 0] = planned[key][rows[rows >= 0]]
            schedule[:, :, :1] = powers
        return schedules

    def start_at(self, start: pd.Timestamp) -> None:
        """Count the steps from `start`, for a caller who keeps the clock."""
        self.horizon.start_at(start)
        self.corrector.loop.start_at(start)

    def allow(self, seconds: float) -> float:
        """Say that the coming step has `seconds` of wall time. A plan is then made beside the steps, in a thread.

        It gets the same share of its own, longer period. No step waits for it, so the deadline returned is infinite.
        """
        self._allowed_s = seconds * self.horizon.model.step_s / (self.model.lag_s or self.model.step_s)
        return math.inf

    def step(
        self,
        step: int,
        states: Mapping[str, FleetState],
        measurement: Measurement,
        deadline: float = np.inf,
        fresh: FreshForecast | None = None,
    ) -> tuple[dict[str, FleetSetPoints], StepReport]:
        """As `RecedingHorizon.step`, with `step` counted at the fast rate."""
        self._slot = step // self.ratio
        new = None
        if self._coming is not None and self._coming.done():
            new = self._coming.result()
            self._coming = None
        if self._coming is not None and measurement.stale and self._begun is not None and not self._begun[2]:
            # The plan that is being made is of no use now. It is called off, and the step does not wait for that.
            self.horizon.watchdog.allow(0.0)
        due = self._coming is None and self._is_due(step, measurement.stale)
        make_plan = partial(self._make_plan, self._slot, states, measurement, fresh)
        if due and self._allowed_s is None:
            new = make_plan(deadline)
        began = time.perf_counter()
        if new is not None:
            self._plan = new
            self.corrector.forget()
        plan = self._plan
        planned = plan.set_points if plan and (plan.stale or not measurement.stale) else {}
        correction = self._latest = self.corrector.step(
            step, states, measurement, fresh or FreshForecast(), planned, plan.positions if plan else None
        )
        set_points = {key: correction.set_points.get(key, FleetSetPoints()) for key in states}
        for message in set_points.values():
            message.zero_order_hold = self.horizon.model.lag_s > 0
        self.correction_s = time.perf_counter() - began
        report = self._report(step, new, correction)
        if due:
            self._begun = self._slot, step, measurement.stale
            if self._allowed_s is not None:
                self._plan_beside(partial(make_plan, self.horizon.watchdog.allow(self._allowed_s)))
        return set_points, report

    def _is_due(self, step: int, stale: bool) -> bool:
        """In a new slot, when readings fail or return, and when a step that planned is repeated."""
        if self._begun is None:
            return True
        slot, begun_step, was_stale = self._begun
        return slot != self._slot or was_stale != stale or begun_step == step

    def _make_plan(
        self,
        step: int,
        states: Mapping[str, FleetState],
        measurement: Measurement,
        fresh: FreshForecast | None,
        deadline: float,
    ) -> FinishedPlan:
        horizon = self.horizon
        set_points, report = horizon.step(step, states, measurement, deadline, fresh)
        positions = horizon.regulation.positions if horizon.regulation.orders else None
        return FinishedPlan(step, set_points, horizon.schedules, positions, report, measurement.stale)

    def _plan_beside(self, make_plan: Callable[[], FinishedPlan]) -> None:
        coming = self._coming = Future[FinishedPlan]()

        def work() -> None:
            usual_s = sys.getswitchinterval()
            sys.setswitchinterval(SWITCH_INTERVAL_S)
            try:
                plan = make_plan()
            except Exception as error:
                coming.set_exception(error)
            else:
                coming.set_result(plan)
            finally:
                sys.setswitchinterval(usual_s)

        self._thread = threading.Thread(target=work, name="gridloop-plan", daemon=True)
        self._thread.start()

    def _report(self, step: int, new: FinishedPlan | None, correction: Correction) -> StepReport:
        """The step at which a plan is taken over reports on that plan as well."""
        loop = self.corrector.loop
        moved = correction.moved
        fields: dict[str, Any] = {"status": Status.FOLLOWING if moved is None else Status.CORRECTED}
        fields |= dict.fromkeys(("gap_percent", "objective", "bound"), np.nan)
        sums = asdict(loop.channel.traffic) | {"rounds": 0, "unreached": correction.unreached}
        sums["solve_s"] = self.correction_s
        notices = correction.notices | loop.channel.notices
        if new is not None:
            fields = {key: value for key, value in new.report.given().items() if key != "estimate"}
            sums = {key: value + fields.get(key, 0) for key, value in sums.items()}
            notices = new.report.notices | notices
        if loop.estimator.stale:
            fields["status"] = Status.FALLBACK
            notices["fallback"] = STALE_NOTICE
        fields |= sums | correction.figures
        fields |= {"method": self.horizon.settings.method, "start_s": step * loop.model.step_s}
        fields |= {"step_s": loop.model.step_s, "notices": notices, "corrected_kw": 0.0, "corrected_kvar": 0.0}
        plan_s = np.nan if self._plan is None else self._plan.step * self.horizon.model.step_s
        fields["plan_age_s"] = float(fields["start_s"] - plan_s)
        if self._plan is not None and self._plan.report.envelopes is not None:
            fields["envelopes"] = self._plan.report.envelopes
        if moved is not None:
            fields["corrections"] = moved
            fields["corrected_kw"] = float(np.abs(moved.p_kw - moved.planned_kw).sum())
            fields["corrected_kvar"] = float(np.abs(moved.q_kvar - moved.planned_kvar).sum())
        if loop.observer.estimate is not None:
            fields["estimate"] = loop.observer.estimate
        return StepReport(**fields)

    def close(self) -> None:
        """Call off a plan that is being made, and release both loops' methods."""
        if self._thread is not None and self._thread.is_alive():
            self.horizon.watchdog.allow(0.0)
            self._thread.join(CLOSING_S)
        self.corrector.loop.close()
        self.horizon.close()

    def state(self) -> State:
        """For a checkpoint at the end of a plan's slot. The next step begins with a new plan."""
        return {"horizon": self.horizon.state(), "corrector": self.corrector.state()}

    def restore(self, state: State) -> None:
        self.horizon.restore(state["horizon"])
        self.corrector.restore(state["corrector"])
