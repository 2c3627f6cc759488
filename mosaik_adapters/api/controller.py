"""The one controller behind scenario runs, mosaik, and users' own loops."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from controllers.formulation.status import Status
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.correction.two_rates import TwoRates
from controllers.mpc.estimation import Measurement
from controllers.mpc.fresh_forecast import FreshForecast
from controllers.mpc.report import StepReport
from grid_models.arrays import Floats
from grid_models.errors import InputError, Problems, first_few
from grid_models.grids import Grid
from grid_models.grids.injections import positions
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.power_flow import NetworkState
from mosaik_adapters.api.forecasts import fresh_forecast
from mosaik_adapters.api.measurements import ByLabel, Measurements, by_label, in_order, switched
from mosaik_adapters.api.notices import DoubleCounting, shortfalls
from mosaik_adapters.api.places import Places
from mosaik_adapters.api.result import SetPoint, StepResult, step_result
from mosaik_adapters.api.stacking import DeviceRow, last_interval, rows_of, stack
from mosaik_adapters.api.states import DeviceState, PvState
from mosaik_adapters.api.tables import open_tables
from mosaik_adapters.api.values import Moment, StepSlots, Values, instant_s
from mosaik_adapters.builder import build_horizon
from mosaik_adapters.planning_grid import planning_grid

_SINGLE = "single devices: "
"""Starts the keys of the fleets that are stacked from single devices."""


@dataclass(frozen=True)
class Decision:
    """One step, as Gridloop's own adapters need it."""

    fleets: dict[str, FleetSetPoints]
    """For the fleets that were given as arrays."""
    report: StepReport
    set_points: dict[str, SetPoint]
    schedules: dict[str, Floats]
    """For the single devices, by name. A schedule is `(components, slots)`."""


class GridController:
    """Plans for your own devices on your own grid, one `step` at a time, for as long as you call it.

    It works on a copy of the grid, so it neither changes a net nor sees later changes to it. See docs/python.md.

    Args:
        scenario: The tables `grid`, `time`, `price`, `load`, `control`, `communication`, `metering`, `event` and
            `site` of a scenario, and `seed`, as a dict. Only `grid` is needed, and its `source` may be a pandapower
            net. Of `time`, only `step`, `horizon` and `timezone` count.
        without: The net's own elements that stand for your devices, by table, as in `{"sgen": [0, 3]}`. They are left
            out of the copy's load, or they would count twice.
    """

    def __init__(self, scenario: Mapping[str, Any], without: Mapping[str, Sequence[int]] | None = None) -> None:
        grid, tables = open_tables(scenario)
        notes = list[str]()
        grid = planning_grid(grid, tables.control, notes)
        left_out = {}
        for table, labels in by_label(without, "without").items():
            left_out[table] = np.ravel(list(labels) if isinstance(labels, Iterable) else labels).tolist()
            positions(grid.net, table, left_out[table], "without")
        self._attach(grid, build_horizon(grid, tables, left_out, [], ends=False), left_out)
        self._notes = grid.notes_for(tables.grid.control_mode) + notes
        self._zone_was_given = "timezone" in tables.time.model_fields_set

    @classmethod
    def around(cls, grid: Grid, horizon: RecedingHorizon, without: Mapping[str, Sequence[int]] | None = None) -> Self:
        """For Gridloop's own adapters, and no part of the public interface: the controller of a ready control loop.

        Args:
            grid: The grid that it plans on.
            horizon: From `build_horizon`.
            without: As for the constructor.
        """
        controller = cls.__new__(cls)
        controller._attach(grid, horizon, without or {})
        return controller

    def _attach(self, grid: Grid, horizon: RecedingHorizon, without: Mapping[str, Sequence[int]]) -> None:
        self.grid = grid
        self.horizon = horizon
        period_s = horizon.settings.correct_every if horizon.method.sends_set_points else None
        self.loop = TwoRates(horizon, period_s) if period_s else horizon
        """What is stepped. Its model's step is the time between two calls."""
        self.places = Places(grid)
        self.double_counting = DoubleCounting(grid, without)
        self._notes = grid.notes
        self._zone_was_given = True
        self._first_s: float | None = None
        self._last_s = -math.inf
        self._network_state = NetworkState()
        self._rows: dict[str, DeviceRow] = {}
        self._rows_before: tuple[dict[str, DeviceRow], bool] = ({}, False)
        """Those of the step before the last, and whether none lay between. A repeated step starts from them again."""

    def step(
        self,
        time: Moment,
        devices: Iterable[DeviceState] = (),
        measurements: Measurements | None = None,
        *,
        price_per_mwh: Values | None = None,
        cap_kw: Values | None = None,
        floor_kw: Values | None = None,
        load_kw: Mapping[Any, Values] | None = None,
        load_kvar: Mapping[Any, Values] | None = None,
        tap_pos: ByLabel | None = None,
        shunt_step: ByLabel | None = None,
        switches: ByLabel | None = None,
        lines_out: Iterable[int] | None = None,
    ) -> StepResult:
        """Plan over the horizon, and give the set-points for the coming interval.

        With `control.correct_every`, call it at that period. It plans once in each step, and corrects in between.

        Prices, bounds and loads count for this call alone. Each is a number, a list with one value per step whose last
        one holds on, or a pandas Series indexed by time. Positions of taps and switches stay until others are given.
        Bad input raises an `InputError` and leaves the controller as it was.

        Args:
            time: The start of the coming interval. Without a zone it is in `time.timezone`. It may repeat or skip
                steps, but not go back.
            devices: The states of all the devices that are there now.
            measurements: Of the interval that has just ended.
            price_per_mwh: In currency per MWh, in place of the table `price`.
            cap_kw: The most that all devices together may draw, in kW. NaN is no cap.
            floor_kw: The least, in kW. A negative floor limits what they feed in.
            load_kw: By bus, all that is consumed there apart from the devices, in kW, in place of the forecast.
            load_kvar: The same in kvar.
            tap_pos: From now on, by a transformer's label or name.
            shunt_step: From now on, by a shunt's label or name.
            switches: From now on, whether it is closed, by the label of `net.switch`.
            lines_out: The labels of all the lines that are switched out from now on.
        """
        slots = self._slots(time)
        first_s = slots.start_s if self._first_s is None else self._first_s
        step = round((slots.start_s - first_s) / slots.period_s)
        problems = Problems()
        state = self._network_state
        regulation = self.loop.regulation
        if step != self.loop.last_step:
            state = regulation.controls.moved(state, regulation.positions)
        with problems.collect():
            measurement = in_order(Measurements() if measurements is None else measurements, self.places, state)
            state = measurement.network_state
        with problems.collect():
            state = switched(self.grid, state, tap_pos, shunt_step, switches, lines_out)
        with problems.collect():
            fresh = fresh_forecast(self.places, slots, price_per_mwh, cap_kw, floor_kw, load_kw, load_kvar)
        with problems.collect():
            rows = self._read(step, slots, devices)
        with problems.collect("load: "):
            self.loop.model.background.window(slots.start_s, 1)
        into_slot_s = step * slots.period_s % slots.step_s
        if price_per_mwh is None:
            with problems.collect("price: "):
                self.horizon.model.prices.window(slots.start_s - into_slot_s, 1)
        problems.raise_any()
        notices = self._about_time(time, step == self.loop.last_step and measurements is not None)
        self.loop.start_at(slots.start - pd.Timedelta(seconds=step * slots.period_s))
        decision = self._decide(step, slots, {}, rows, measurement, replace(fresh, network_state=state), math.inf)
        self._first_s = first_s
        self._last_s = slots.start_s
        self._network_state = state
        decision.report.notices |= notices
        result = step_result(slots, decision.report, decision.set_points, decision.schedules, into_slot_s)
        result.tap_pos, result.shunt_step = regulation.orders_by_label()
        return result

    def step_fleets(
        self,
        step: int,
        fleets: Mapping[str, FleetState],
        measurement: Measurement,
        deadline: float = math.inf,
        devices: Iterable[DeviceState] = (),
        fresh: FreshForecast | None = None,
    ) -> Decision:
        """For Gridloop's own adapters, and no part of the public interface: `step` on arrays, which is faster.

        Args:
            step: Counted from the start of the control loop's model.
            fleets: The states of whole fleets, by any key.
            measurement: Of the interval before.
            deadline: When the method should stop, on `time.monotonic`.
            devices: Single devices beside the fleets.
            fresh: What replaces the model's series.
        """
        slots = self.slots_at(self.loop.model.time_s(step))
        rows = self._read(step, slots, devices)
        return self._decide(step, slots, fleets, rows, measurement, fresh or FreshForecast(), deadline)

    def slots_at(self, start_s: float) -> StepSlots:
        """For Gridloop's own adapters, and no part of the public interface: the horizon of a step.

        Args:
            start_s: The step's start, in seconds since 1970 UTC.
        """
        model = self.horizon.model
        return StepSlots(start_s, model.step_s, model.slots, model.start.tz, self.loop.model.step_s)

    @property
    def notes(self) -> list[str]:
        """What had to be assumed about the grid, and about the prices and loads around the last step."""
        model = self.horizon.model
        return [*self._notes, *model.prices.notes, *model.background.notes]

    def close(self) -> None:
        """Release the threads and workers of a method that has any. A `with` block does so at its end."""
        self.loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _slots(self, time: Moment) -> StepSlots:
        try:
            slots = self.slots_at(instant_s(time, self.horizon.model.start.tz))
        except InputError as error:
            raise InputError(f"time: {error}") from None
        if slots.start_s < self._last_s:
            raise InputError(
                f"time: {slots.start} lies before the last step, {replace(slots, start_s=self._last_s).start}. "
                "To start again, make a new GridController."
            )
        return slots

    def _about_time(self, time: Moment, measured_again: bool) -> dict[str, str]:
        notices = {}
        if measured_again:
            notices["repeated-step"] = (
                "This step was planned before, so its readings were not used. If the calls are meant to be this close "
                "together, shorten time.step or set control.correct_every."
            )
        offset = time.utcoffset() if hasattr(time, "utcoffset") else None
        if offset and self._first_s is None and not self._zone_was_given:
            notices["time-zone"] = "Tariffs, profiles and times without a zone are in UTC. Set time.timezone if not."
        return notices

    def _earlier(self, step: int) -> tuple[dict[str, DeviceRow], bool]:
        """The rows of the last step before this one, and whether none lies between."""
        last_step = self.loop.last_step
        return self._rows_before if step == last_step else (self._rows, last_step == step - 1)

    def _read(self, step: int, slots: StepSlots, devices: Iterable[DeviceState]) -> dict[str, DeviceRow]:
        rows = rows_of(devices, self.places, slots, *self._earlier(step))
        agents = {row.agent for row in rows.values()}
        if agents - {row.agent for row in self._rows.values()}:
            self.horizon.settings.spec(agents)
        return rows

    def _decide(
        self,
        step: int,
        slots: StepSlots,
        fleets: Mapping[str, FleetState],
        rows: dict[str, DeviceRow],
        measurement: Measurement,
        fresh: FreshForecast,
        deadline: float,
    ) -> Decision:
        earlier = self._earlier(step)
        if not rows and not earlier[0]:
            self._rows = {}
            self._rows_before = earlier
            return Decision(*self.loop.step(step, fleets, measurement, deadline, fresh), {}, {})
        supplied = self.grid.network(fresh.network_state or measurement.network_state).supplied
        groups: dict[str, list[DeviceRow]] = {}
        for row in rows.values():
            if supplied[row.place.position] and row.columns.get("departure_s", math.inf) > slots.start_s:
                groups.setdefault(_SINGLE + row.agent, []).append(row)
        states = {key: stack(groups[key], slots) for key in sorted(groups)}
        states[_SINGLE] = last_interval(rows, *earlier)
        orders, report = self.loop.step(step, {**fleets, **states}, measurement, deadline, fresh)
        planned = self.loop.schedules
        idle = np.zeros((1, max((x.shape[2] for x in planned.values()), default=1)))
        set_points = dict.fromkeys(rows, SetPoint(0.0))
        schedules = dict.fromkeys(rows, idle)
        for key, group in groups.items():
            told_kw = orders[key].p_kw if key in orders else planned[key][:, 0, 0]
            assert told_kw is not None
            for row, schedule, p_kw in zip(group, planned[key].copy(), told_kw.tolist(), strict=True):
                point = set_points[row.state.name] = _set_point(row.state, schedule, p_kw)
                schedules[row.state.name] = schedule
                row.set_kva = complex(point.p_kw, point.q_kvar)
        if report.status not in (Status.FOLLOWING, Status.CORRECTED):
            report.notices |= shortfalls(rows.values(), schedules, slots)
        report.notices |= self.double_counting.notices((r.state.kind, name, r.place.bus) for name, r in rows.items())
        if dark := [name for name, row in rows.items() if not supplied[row.place.position]]:
            report.notices["devices-cut-off"] = f"Without supply: {first_few(dark)}."
        self._rows = rows
        self._rows_before = earlier
        return Decision({key: orders[key] for key in fleets if key in orders}, report, set_points, schedules)


def _set_point(state: DeviceState, schedule: Floats, told_kw: float) -> SetPoint:
    """An inverter is told a cap, which is not what it is expected to feed in."""
    p_kw = float(schedule[0, 0]) + 0.0
    q_kvar = float(schedule[1, 0]) + 0.0 if len(schedule) > 1 else 0.0
    if isinstance(state, PvState):
        return SetPoint(p_kw, q_kvar, 0.0 - min(told_kw, p_kw))
    return SetPoint(told_kw + 0.0, q_kvar)
