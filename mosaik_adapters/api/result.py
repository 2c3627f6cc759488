"""What one step of the controller gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from controllers.mpc.report import NOT_IN_STEPS, Congestion, Envelopes, StepReport
from grid_models.arrays import Floats
from mosaik_adapters.api.values import StepSlots

_NOT_FIGURES = ("status", *NOT_IN_STEPS)


@dataclass(frozen=True)
class SetPoint:
    """What a device should do in the coming interval. Consumption is positive.

    Args:
        p_kw: The mean active power, in kW. It is negative for a device that feeds in.
        q_kvar: The reactive power, in kvar. Positive is inductive, and lowers the voltage.
        limit_kw: For PV alone: the most that it may feed in if there is more sun than was said, in kW, from 0 up.
    """

    p_kw: float
    q_kvar: float = 0.0
    limit_kw: float | None = None


class StepResult:
    """What `GridController.step` returns.

    Attributes:
        time: The start of the coming interval.
        set_points: A `SetPoint` for every device that was given, by name.
        status: How the plan came about, such as "optimal", as in the `steps` table of a run.
        notices: Texts by their code, as in a run's `notices` table.
        figures: The rest of the step's row in the `steps` table, such as `gap_percent` and `planned_vm_min_pu`.
        tap_pos: With `grid.controls = "planned"`, the position that each tap changer is to take, by its label.
        shunt_step: The same for the steps of switched shunts. Elements that share a label go by their names.
    """

    time: pd.Timestamp
    set_points: dict[str, SetPoint]
    status: str
    notices: dict[str, str]
    figures: dict[str, Any]
    tap_pos: dict[int | str, float]
    shunt_step: dict[int | str, float]
    _congestion: Congestion | None
    _step_s: int
    _into_slot_s: int
    _envelopes: Envelopes | None
    _schedules: Mapping[str, Floats]

    @cached_property
    def schedules(self) -> dict[str, pd.DataFrame]:
        """The whole plan by device name: `p_kw` in kW and `q_kvar` in kvar, indexed by the start of each slot."""
        slots = max((schedule.shape[1] for schedule in self._schedules.values()), default=0)
        first = self.time - pd.Timedelta(seconds=self._into_slot_s)
        times = pd.date_range(first, periods=slots, freq=pd.Timedelta(seconds=self._step_s), name="time")
        if self._into_slot_s:
            times = times.where(times > first, self.time)
        return {
            name: pd.DataFrame({"p_kw": x[0] + 0.0, "q_kvar": x[1] + 0.0 if len(x) > 1 else 0.0}, times)
            for name, x in self._schedules.items()
        }

    @cached_property
    def envelopes(self) -> pd.DataFrame:
        """The most that each `site` may import and export in the interval, in kW. Empty without `control.envelopes`."""
        columns = ["site", "import_kw", "export_kw"]
        return pd.DataFrame(dict(self._envelopes or {}), columns=columns).set_index("site")

    @cached_property
    def congestion(self) -> pd.DataFrame | None:
        """By `bus`, for those that have one: the congestion `price_per_mwh`, and the `limit` that causes it.

        None if the method, the objective or the status gives no prices.
        """
        return None if self._congestion is None else pd.DataFrame(self._congestion.given()).set_index("bus")

    def __repr__(self) -> str:
        return f"StepResult({self.time}, {self.status!r}, {len(self.set_points)} set-points, notices={self.notices})"


def step_result(
    slots: StepSlots,
    report: StepReport,
    set_points: dict[str, SetPoint],
    schedules: Mapping[str, Floats],
    into_slot_s: int,
) -> StepResult:
    """`schedules` are `(components, slots)`, by device name. Their first slot began `into_slot_s` ago."""
    result = StepResult()
    result.time = slots.start
    result.set_points = set_points
    result.status = str(report.status)
    result.notices = dict(report.notices)
    result.figures = {key: value for key, value in report.plain().items() if key not in _NOT_FIGURES}
    result.tap_pos = {}
    result.shunt_step = {}
    result._envelopes = report.envelopes
    result._congestion = report.congestion
    result._step_s = slots.step_s
    result._into_slot_s = into_slot_s
    result._schedules = schedules
    return result
