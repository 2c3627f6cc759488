"""What a user's own controller sees at one step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from controllers.fleets.fleet import Fleet
from controllers.formulation.problem import Problem
from controllers.methods.custom.controller import SetPoints
from grid_models.arrays import Floats
from grid_models.errors import suggest
from grid_models.labels import Labels
from grid_models.messages.states.fleet import FleetState
from grid_models.messages.states.thermal import RoomFleetState
from grid_models.messages.states.vehicles import EvFleetState
from grid_models.power_flow import Flow

_SHOWN = (
    *("name", "bus", "max_kw", "energy_kwh", "remaining_kwh", "stored_kwh", "min_kwh", "max_kwh"),
    *("peak_kw", "max_kva", "min_c", "max_c"),
)
"""Of a state message. The rest of it is private."""


@dataclass(frozen=True)
class Trial:
    """The AC power flow of the coming interval, on the controller's model and forecast.

    Attributes:
        vm_pu: The voltage by bus label, in pu.
        max_loading_percent: The highest loading of a line or transformer, in percent.
        holds: Whether the power flow has a solution that keeps the limits.
    """

    vm_pu: dict[int, float]
    max_loading_percent: float
    holds: bool


@dataclass(frozen=True)
class Sensitivities:
    """The slopes of the coming interval's AC power flow, with a column for each device. Consumption is positive.

    Attributes:
        vm_pu_per_kw: By bus label, in pu per kW.
        vm_pu_per_kvar: By bus label, in pu per kvar.
        loading_percent_per_kw: By branch, such as `("line", 3)`, at its most loaded end, in percent per kW.
        loading_percent_per_kvar: By branch, in percent per kvar.
    """

    vm_pu_per_kw: pd.DataFrame
    vm_pu_per_kvar: pd.DataFrame
    loading_percent_per_kw: pd.DataFrame
    loading_percent_per_kvar: pd.DataFrame


class DeviceView(SimpleNamespace):
    """One device of `View.devices`. Its attributes depend on its kind."""

    def __getattr__(self, attribute: str) -> Any:
        known = vars(self)
        raise AttributeError(
            f"the {known.get('kind')} '{known.get('name')}' has no attribute '{attribute}'. It has {', '.join(known)}"
        )


class View:
    """What `Controller.step` is given. Its arrays have one value per slot, from the coming interval on.

    Attributes:
        time: The start of the coming interval.
        hours: Its length, in hours.
        price_per_mwh: The price of energy, in currency per MWh.
        base_kw: The forecast of the total uncontrolled load, in kW.
        cap_kw: The announced cap on the sum of all devices, in kW. It is infinite where there is none.
        limits: `vm_min_pu` and `vm_max_pu` in pu, and `max_loading_percent`.
    """

    def __init__(self, problem: Problem, states: Sequence[FleetState]) -> None:
        assert problem.grid_forecast is not None
        self._problem = problem
        self._states = states
        self._grid_forecast = problem.grid_forecast
        grid_forecast = problem.grid_forecast
        window = problem.grid_forecast.window
        self.time = pd.Timestamp(window.start_s, unit="s", tz=grid_forecast.zone)
        self.hours = window.hours
        self.price_per_mwh = grid_forecast.price_per_mwh.copy()
        self.base_kw = grid_forecast.base_kw
        self.cap_kw = grid_forecast.cap_kw.copy()
        self.limits = grid_forecast.operating_limits

    @cached_property
    def vm_pu(self) -> dict[int, float]:
        """The voltages measured in the last interval, in pu by bus label.

        Where there is no reading, as at the start, it is the model's voltage with no devices. In an unbalanced grid it
        is the mean of the bus's phases.
        """
        return self._by_bus(self._terminal_vm_pu)

    @cached_property
    def loading_percent(self) -> dict[tuple[str, int], float]:
        """The loadings measured in the last interval, in percent by branch, such as `("trafo", 0)`.

        Where there is no reading, as at the start, it is the model's loading with no devices.
        """
        grid_forecast = self._grid_forecast
        loading = grid_forecast.network.solve(grid_forecast.background_kva[:, :1]).loading_percent[:, 0]
        if (measured := grid_forecast.loading_percent) is not None:
            loading = np.where(np.isnan(measured), loading, measured)
        return dict(zip(self._branches(), loading.tolist(), strict=True))

    @cached_property
    def forecast_kw(self) -> dict[int, Floats]:
        """The forecast of the uncontrolled load, in kW by bus label and slot, over all of a bus's phases."""
        return self._summed_by_bus(self._grid_forecast.background_kva.real)

    @cached_property
    def forecast_kvar(self) -> dict[int, Floats]:
        """The same in kvar."""
        return self._summed_by_bus(self._grid_forecast.background_kva.imag)

    def _summed_by_bus(self, values: Floats) -> dict[int, Floats]:
        network = self._grid_forecast.network
        sums = {label: np.zeros(values.shape[1]) for label in Labels.of(network).labels.tolist()}
        for label, row in zip(network.buses.tolist(), values, strict=True):
            if label in sums:
                sums[label] += row
        return sums

    def _branches(self) -> list[tuple[str, int]]:
        network = self._grid_forecast.network
        return list(zip(network.branch_kind.tolist(), network.branch_index.tolist(), strict=True))

    def _by_bus(self, values: Floats) -> dict[int, float]:
        labels = Labels.of(self._grid_forecast.network).labels
        return dict(zip(labels.tolist(), values[: len(labels)].tolist(), strict=True))

    @cached_property
    def _terminal_vm_pu(self) -> Floats:
        grid_forecast = self._grid_forecast
        vm_pu = self._grid_forecast.vm_pu
        if np.isnan(vm_pu).any():
            vm_pu = np.where(
                np.isnan(vm_pu), grid_forecast.network.solve(grid_forecast.background_kva[:, :1]).vm_pu[:, 0], vm_pu
            )
        return vm_pu

    @cached_property
    def devices(self) -> list[DeviceView]:
        """The devices that are there now.

        Each has `name`, `kind`, `bus`, `phases`, the `vm_pu` of those, `rating_kw`, and `uncontrolled_kw`, which it
        would draw without a set-point. docs/extending.md lists the further attributes of each kind, with their units.
        """
        pairs = zip(self._problem.fleets, self._states, strict=True)
        return [device for fleet, state in pairs for device in self._described(fleet, state)]

    def _described(self, fleet: Fleet, state: FleetState) -> Iterator[DeviceView]:
        shown = {key: getattr(state, key) for key in _SHOWN if hasattr(state, key)}
        columns = {key: values.tolist() if isinstance(values, np.ndarray) else values for key, values in shown.items()}
        columns["phases"] = state.phases or ["abc"] * len(state.name)
        columns["vm_pu"] = self._terminal_vm_pu[self._grid_forecast.node_bus[fleet.node]].tolist()
        columns["rating_kw"] = fleet.rating_kw.tolist()
        columns["uncontrolled_kw"] = fleet.uncontrolled()[:, 0, 0].tolist()
        if isinstance(state, RoomFleetState):
            columns["temperature_c"] = state.modes_c.sum(axis=0).tolist()
        if isinstance(state, EvFleetState):
            columns["hours_left"] = ((state.departure_s - self._grid_forecast.window.start_s) / 3600).tolist()
        for values in zip(*columns.values(), strict=True):
            yield DeviceView(kind=fleet.kind, **dict(zip(columns, values, strict=True)))

    def power_flow(self, set_points: SetPoints) -> Trial:
        """Try set-points on the controller's model before giving them.

        Args:
            set_points: By device name, in kW or as a pair (kW, kvar), as `Controller.step` returns them.
        """
        grid_forecast = self._grid_forecast
        flow = self._flow(set_points)
        vm_pu = flow.vm_pu[:, 0]
        loading = float(flow.loading_percent.max(initial=0.0))
        holds = flow.converged[0] and not any(
            grid_forecast.operating_limits.broken(np.nanmin(vm_pu), np.nanmax(vm_pu), loading)
        )
        unbalanced = grid_forecast.operating_limits.too_unbalanced(abs(flow.unbalance)).any()
        return Trial(self._by_bus(vm_pu), loading, bool(holds and not unbalanced))

    def sensitivities(self, set_points: SetPoints) -> Sensitivities:
        """The slopes of voltages and loadings in each device's power, on the controller's model.

        Args:
            set_points: Where they are taken, as for `power_flow`. Raises `ValueError` if that has no solution.
        """
        flow = self._flow(set_points)
        if not flow.converged[0]:
            raise ValueError("the power flow has no solution at these set-points, and so no sensitivities")
        network = flow.network
        members = self._problem.members()
        labels = Labels.of(network).labels
        current = flow.current[:, 0]
        rising = np.argsort(np.abs(current), kind="stable").tolist()
        fullest = dict(zip(network.end_branch[rising].tolist(), rising, strict=True))
        ends = np.array(list(fullest.values()), np.int64)
        direction = np.exp(1j * np.angle(current[ends]))
        slopes = flow.sensitivities(0, np.asarray(members.bus), np.arange(len(labels)), ends, direction)
        loading = np.zeros((len(network.branch_index), *slopes.shape[1:]))
        loading[list(fullest)] = slopes[len(labels) :]
        branches = pd.MultiIndex.from_arrays([network.branch_kind, network.branch_index], names=["element", "index"])
        tables = ((slopes[: len(labels)], pd.Index(labels, name="bus")), (loading, branches))
        columns = list(members.names)
        return Sensitivities(*(pd.DataFrame(values[:, k], index, columns) for values, index in tables for k in (0, 1)))

    def _flow(self, set_points: SetPoints) -> Flow:
        problem = self._problem
        grid_forecast = self._grid_forecast
        first = problem.by_node(problem.totals(schedules_of(problem, set_points)))[:, :, 0]
        device_kva = np.zeros((len(grid_forecast.network.buses), 1), complex)
        device_kva[grid_forecast.node_bus, 0] = np.array([1, 1j])[: len(first)] @ first
        return grid_forecast.network.solve(grid_forecast.background_kva[:, :1], device_kva)


def schedules_of(problem: Problem, set_points: SetPoints) -> list[Floats]:
    """What the devices would do alone, with the set-points in the first slot."""
    if not isinstance(set_points, Mapping):
        raise ValueError(f"set-points are a dict of kW by device name, not {type(set_points).__name__}")
    schedules = [fleet.uncontrolled() for fleet in problem.fleets]
    rows = {
        name: row
        for fleet, x in zip(problem.fleets, schedules, strict=True)
        for name, row in zip(fleet.names, x, strict=True)
    }
    for name, value in set_points.items():
        if name not in rows:
            raise ValueError(f"no device that is there now is called {name!r}. {suggest(name, rows)}")
        power = np.array(value, float).ravel()
        if not 1 <= len(power) <= 2 or not np.isfinite(power).all():
            raise ValueError(f"the set-point of {name} must be kW or (kW, kvar), not {value!r}")
        rows[name][:, 0] = np.append(power, 0.0)[: len(rows[name])]
    return schedules
