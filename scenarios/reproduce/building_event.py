"""A demand response event like that of Cortés, section 4.5, whose own data are not available."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.registry import fleet_class
from controllers.fleets.thermal.rooms import HeatedRooms
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.single_plan import single_forecast
from controllers.formulation.status import Status
from controllers.methods.central_model import CentralModel
from controllers.mpc.signal_forecasts import SignalForecasts
from grid_models.arrays import Floats
from grid_models.devices.devices import Orders, StudyContext
from grid_models.devices.kinds import build_devices
from grid_models.devices.thermal.table import ThermalTable
from grid_models.forecasts import FORECASTS
from grid_models.grids import load_grid
from grid_models.messages.states.fleet import FleetState
from grid_models.messages.states.thermal import RoomFleetState
from grid_models.operating_limits import OperatingLimits
from grid_models.timeline import Timeline

SLOTS = 12
CAP_SHARE = 0.3
_ROOM = {"outdoor_c": -8.0, "min_c": 20.0, "max_c": 22.0, "setpoint_c": 20.5}
_LOADS: tuple[dict[str, Any], ...] = (
    {**_ROOM, "on_off": True},
    _ROOM,
    {"preset": "memoryless", "need": {"17:00": 0.1, "18:00": 0.3}, "on_off": True},
    {"preset": "memoryless", "need": {"17:00": 0.05, "18:30": 0.2}},
)
_grid = cache(load_grid)


class BuildingEvent:
    """Three winter hours in which buildings with one load of each kind may draw 30 % of their ratings.

    Energy is free, and discomfort is linear, as in the thesis. `error` is that of the models and of the forecast.
    """

    def __init__(self, buildings: int, error: float = 0.0, seed: int = 0) -> None:
        self.timeline = Timeline(pd.Timestamp("2016-01-20 17:00", tz="UTC"), 900, SLOTS)
        site = StudyContext(self.timeline, SLOTS, _grid("pandapower:simple_four_bus_system"), seed + buildings)
        wrong = {"model_error": error}
        loads = [load | (wrong if "min_c" in load else {}) | {"count": buildings, "building": "b"} for load in _LOADS]
        self.devices = build_devices("thermal", [ThermalTable.parse(load, "thermal") for load in loads], site)
        self.cap_kw = CAP_SHARE * sum(sum(devices.state_message(0).plain()["max_kw"]) for devices in self.devices)
        self.network = site.grid.network()
        rng = np.random.default_rng(seed)
        self.signal_forecasts = SignalForecasts(partial(FORECASTS["noisy"], 900, error, rng), 900)

    def problem(self, step: int = 0, start: list[Floats] | None = None) -> Problem:
        """What is left of the event, from the buildings' present states."""
        slots = SLOTS - step
        fleets = []
        timeline = Timeline(self.timeline.time(step), 900, slots)
        background_kva = np.zeros((len(self.network.buses), slots), complex)
        grid_forecast = single_forecast(
            self.network, OperatingLimits(), timeline, np.zeros(1, np.int64), background_kva, np.zeros(slots)
        )
        grid_forecast = replace(grid_forecast, cap_kw=np.full(slots, self.cap_kw))
        for devices in self.devices:
            window = grid_forecast.window
            state = devices.state_message(step)
            if isinstance(state, RoomFleetState):
                window = replace(
                    window, foresee=partial(self.signal_forecasts.foresee, devices.agent, window.start_s, slots)
                )
            fleets.append(_linear(state, window))
        limits = Limits(np.ones((1, 1)), grid_forecast.cap_kw[None] - 1e-3, np.full((1, 1), 1e-3))
        return Problem(fleets, 1, objective_for("cost", grid_forecast, 1), limits, start, grid_forecast=grid_forecast)

    def live(self, planner: Callable[[int], list[Floats]]) -> tuple[float, float]:
        """Follow the first slot of `planner(step)` at each step. Returns the real discomfort, and its kelvin-hours."""
        window = Window(self.timeline.start.timestamp(), 900, SLOTS)
        discomfort = 0.0
        kelvin_hours = 0.0
        weights = [_linear(devices.state_message(0), window) for devices in self.devices]
        for step in range(SLOTS):
            for devices, fleet, schedule in zip(self.devices, weights, planner(step), strict=True):
                count = len(devices)
                orders = Orders(schedule[:, 0, 0], np.zeros(count), True, False, np.ones(count, bool))
                outcome = devices.advance(step, orders)
                if isinstance(fleet, HeatedRooms):
                    discomfort += float(fleet.zones.weight @ outcome.columns["discomfort_k"])
                    kelvin_hours += outcome.totals["discomfort_kelvin_hours"]
                else:
                    discomfort += float(vars(fleet)["need"][:, step] @ outcome.columns["shed_kw"])
        return discomfort, kelvin_hours


def _linear(state: FleetState, window: Window) -> Fleet:
    fleet = fleet_class(state.agent).from_state(state, np.zeros(len(state.name), np.int64), window)
    if isinstance(fleet, HeatedRooms):
        fleet.zones = fleet.zones._replace(steepness=0.0)
    return fleet


def integer_optimum(problem: Problem, seconds: float) -> Plan:
    """By HiGHS, for a linear problem without minimum times. `bound` is proven; the plan is the best found in time."""
    import cvxpy as cp

    model = CentralModel(problem)
    rules = [*model.constraints, problem.limits.matrix @ model.totals <= problem.limits.bound]
    for fleet, part in zip(problem.fleets, model.models, strict=True):
        if fleet.discrete:
            on = cp.Variable((len(fleet), problem.slots), boolean=True)
            rules.append(part.powers[0] == cp.multiply(fleet.rating_kw[:, None], on))
    energy = cp.sum(cp.multiply(problem.objective.price, model.totals))
    program = cp.Problem(cp.Minimize(energy + model.cost + sum(part.missed_cost for part in model.models)), rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cvxpy warns when the time is up, but the bound holds all the same.
        program.solve(solver="HIGHS", mip_rel_gap=1e-3, time_limit=seconds)
    solver = program.solver_stats.extra_stats
    schedules = [part.powers[0].value[:, None] for part in model.models]
    bound = program.value - (solver.objective_function_value - solver.mip_dual_bound)
    return Plan(
        schedules, Status.OPTIMAL if program.status == "optimal" else Status.FEASIBLE, problem.cost(schedules), bound
    )
