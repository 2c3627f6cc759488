"""One fast correction: from the plan's set-points and the latest readings to the set-points that go out."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from controllers.communication.members import by_fleet
from controllers.fleets.fleet import Fleet
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import bus_powers
from controllers.formulation.limits.intra_step import IntraStepLimits
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Problem, total_power_bounds
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.correction.disturbances import Disturbance, RecentDisturbances
from controllers.mpc.correction.orders import merged, moved_devices, told, with_moves
from controllers.mpc.correction.restoring import Restoration
from controllers.mpc.delivery import send_set_points
from controllers.mpc.estimation import Measurement
from controllers.mpc.expectation import expect
from controllers.mpc.fresh_forecast import FreshForecast
from controllers.mpc.report import Corrections
from controllers.mpc.safety_filter import enforce_first_slot
from grid_models.arrays import Complexes, Floats
from grid_models.controls.controls import Positions
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.rolling import MOST_PAGE_STEPS, Rolling
from grid_models.state import State
from grid_models.timeline import Timeline

MOST_SETTLINGS = 2


@dataclass
class Correction:
    """What one correction gives. Dicts are by fleet, and leave out those without devices."""

    set_points: dict[str, FleetSetPoints] = field(default_factory=dict)
    powers: dict[str, Floats] = field(default_factory=dict)
    """`(devices, components, 1)`: what the devices are expected to draw."""
    moved: Corrections | None = None
    unreached: int = 0
    figures: dict[str, Any] = field(default_factory=dict)
    """Fields of the step's report."""
    notices: dict[str, str] = field(default_factory=dict)


def one_slot_loop(horizon: RecedingHorizon, period_s: int) -> RecedingHorizon:
    """A loop like `horizon` that looks one period ahead. They share nothing that changes but the grid's caches."""
    model = horizon.model
    interval_s = model.lag_s or model.step_s
    steps = math.ceil(min(model.duration_s / period_s, MOST_PAGE_STEPS))
    detail = None
    if interval_s < period_s:
        ratio = period_s // interval_s
        detail = Rolling(model.background.play, Timeline(model.start, interval_s, steps * ratio), ratio + 1)
    timeline = Timeline(model.start, period_s, steps)
    fast = replace(
        model,
        step_s=period_s,
        slots=1,
        lag_s=interval_s if interval_s < period_s else 0,
        background=Rolling(model.background.play, timeline, 1),
        detail=detail,
        sites=model.sites and model.sites.at_step_of(timeline),
        learns_margins=False,
        control_mode="local" if horizon.regulation.local else model.control_mode,
    )
    channel = copy.copy(horizon.channel)
    channel.transport = None
    meters = horizon.meters and horizon.meters.anew(period_s)
    # It never plans. Named for admm, it looks at all limits, whichever of them the plan's own method knows.
    changes: dict[str, Any] = {"method": "admm", "file": None, "options": {}, "objective": "cost", "envelopes": False}
    if horizon.settings.forecast == "noisy":
        # So short a look ahead has no error worth drawing, and the draws would shake the set-points.
        changes["forecast"] = "persistence"
    return RecedingHorizon(fast, horizon.settings.model_copy(update=changes), channel, meters)


class Corrector:
    """Its `loop` estimates the grid at the fast rate, and never plans."""

    def __init__(self, loop: RecedingHorizon) -> None:
        self.loop = loop
        self._recent = RecentDisturbances(loop.model.step_s)
        self._expected_kva: Complexes | None = None
        """`(buses,)`: what the devices should draw in the interval now running."""
        self._standing: dict[str, FleetSetPoints] = {}
        """The corrections that devices follow in place of the plan."""

    def forget(self) -> None:
        """A new plan ends all corrections of the old one."""
        self._standing = {}

    def step(
        self,
        step: int,
        states: Mapping[str, FleetState],
        measurement: Measurement,
        fresh: FreshForecast,
        planned: Mapping[str, FleetSetPoints],
        positions: Positions | None,
    ) -> Correction:
        """`planned` are the plan's set-points, and `positions` those of the taps, if it has ordered any.

        While the readings are stale, a device that is not in `planned` follows its safe rule, and none is adjusted.
        """
        loop = self.loop
        result = Correction()
        # A grid connection draws no power of its own, so its set-point passes as it is.
        passing = {key for key, state in states.items() if state.agent in loop.spec.refuses}
        result.set_points = {key: planned[key].model_copy() for key in passing & planned.keys()}
        states = {key: state for key, state in states.items() if key not in passing}
        in_a_row = loop.last_step == step - 1
        loop.channel.begin_step(step, loop.model.time_s(step))
        fresh = replace(fresh, price_per_mwh=np.zeros(1))
        fleets, grid_forecast = loop.look_ahead(step, states, measurement, fresh, result.notices)
        regulation = loop.regulation
        if positions is not None:
            regulation.positions = positions
            moved = regulation.controls.moved(grid_forecast.network.state, positions)
            grid_forecast = replace(grid_forecast, network=loop.model.network(moved))
        self._remember(step, states, grid_forecast, in_a_row)
        device_kva = np.zeros(len(loop.network.buses), complex)
        if fleets:
            device_kva = self._correct(fleets, grid_forecast, planned, result)
        self._expected_kva = device_kva
        settled = replace(grid_forecast, network=regulation.networks(grid_forecast, device_kva)[0])
        result.figures = expect(settled, device_kva, loop.estimator, result.notices)
        result.figures |= {"cap_kw": grid_forecast.cap_kw[0], "floor_kw": grid_forecast.floor_kw[0]}
        return result

    def _remember(
        self,
        step: int,
        states: Mapping[str, FleetState],
        grid_forecast: GridForecast,
        in_a_row: bool,
    ) -> None:
        loop = self.loop
        background_kva = grid_forecast.background_kva[:, 0]
        own_kw = np.zeros(0) if grid_forecast.sites is None else grid_forecast.sites.own_kw[:, 0]
        if loop.observer.knows_profiles:
            start_s = grid_forecast.window.start_s
            background_kva = background_kva - loop.model.background.window(start_s, 1)[:, 0]
            if loop.site_tracker is not None:
                own_kw = own_kw - loop.site_tracker.sites.own_kw(start_s, 1)[:, 0]
        astray_kva = np.zeros(len(background_kva), complex)
        if in_a_row and self._expected_kva is not None:
            for state in states.values():
                loop.observer.buses.add_powers(state.drawn, astray_kva)
            astray_kva -= self._expected_kva
        self._recent.add(Disturbance(step, background_kva, own_kw, astray_kva, list(loop.estimator.tightening().now)))

    def _correct(
        self,
        fleets: Mapping[str, Fleet],
        grid_forecast: GridForecast,
        planned: Mapping[str, FleetSetPoints],
        result: Correction,
    ) -> Complexes:
        """Fill in `result`, and give what the devices will draw at each bus."""
        members = list(fleets.values())
        orders = [merged(fleet, planned.get(key), self.loop.estimator.stale) for key, fleet in fleets.items()]
        boxes = []
        wanted = []
        standing = []
        for (key, fleet), order in zip(fleets.items(), orders, strict=True):
            powers = told(fleet, order)
            boxes.append(box := fleet.correction_bounds(powers))
            wanted.append(np.clip(powers, *box)[:, :, None])
            # It fills in the reactive power of devices that are told only their active power.
            fleet.cut_back(wanted[-1], np.ones(len(fleet)))
            held = told(fleet, self._standing[key], wanted[-1][:, :, 0]) if key in self._standing else None
            standing.append(wanted[-1] if held is None else np.clip(held, *box)[:, :, None])
        problem, schedules, holds = self._restore(members, grid_forecast, wanted, boxes, standing)
        schedules = self._deliver(problem, schedules, standing, result)
        self._standing = {}
        for (key, fleet), order, before, after in zip(fleets.items(), orders, wanted, schedules, strict=True):
            result.powers[key] = after
            result.set_points[key] = order
            if (moved := (after != before).any(axis=(1, 2))).any():
                result.set_points[key] = with_moves(order, fleet.set_points(after), moved)
                self._standing[key] = Fleet.set_points(fleet, after).select(np.flatnonzero(moved))
        result.moved = moved_devices(members, wanted, schedules)
        if not holds:
            result.notices["correction-exhausted"] = "The devices can do no more to keep the limits and their margins."
        return bus_powers(grid_forecast, problem.totals(schedules))[:, 0]

    def _restore(
        self,
        fleets: Sequence[Fleet],
        grid_forecast: GridForecast,
        wanted: Sequence[Floats],
        boxes: Sequence[Floats],
        standing: Sequence[Floats],
    ) -> tuple[Problem, list[Floats], bool]:
        """Local regulators answer the devices, so the limits are taken at the positions where they would settle."""
        nodes = len(grid_forecast.node_bus)
        power_bounds = total_power_bounds(fleets, nodes)
        tightening = self._recent.tightened(self.loop.estimator.tightening())
        cases = self._recent.widened(grid_forecast)
        objective = objective_for("cost", cases, max(fleet.components for fleet in fleets), 0.0)
        limits = IntraStepLimits(cases, power_bounds, tightening)
        problem = Problem(fleets, nodes, objective, limits, grid_forecast=cases)
        schedules = list(wanted)
        network = None
        holds = True
        for _ in range(MOST_SETTLINGS):
            device_kva = bus_powers(grid_forecast, problem.totals(schedules))[:, 0]
            if (settled := self.loop.regulation.networks(grid_forecast, device_kva)[0]) is network:
                break
            if (network := settled) is not limits.network:
                limits = IntraStepLimits(replace(cases, network=network), power_bounds, tightening)
                problem.limits = limits
            if self.loop.estimator.stale:
                # As with any fallback, what the model knows to be too much is cut back, and no more is asked.
                schedules = [x.copy() for x in wanted]
                enforce_first_slot(problem, schedules)
                continue
            restoration = Restoration(problem, wanted, boxes)
            holds = restoration.run(standing)
            schedules = restoration.schedules
        return problem, schedules, holds

    def _deliver(
        self, problem: Problem, schedules: list[Floats], standing: Sequence[Floats], result: Correction
    ) -> list[Floats]:
        """Call the devices whose set-points change. Those that do not hear keep theirs."""
        channel = self.loop.channel
        called = np.concatenate([(x != y).any(axis=(1, 2)) for x, y in zip(schedules, standing, strict=True)])
        if channel.perfect or not called.any():
            for fleet, among in zip(problem.fleets, by_fleet(called, problem.fleets), strict=True):
                channel.count(int(among.sum()), fleet.components)
                channel.count(int(among.sum()), 1)
            return schedules
        delivery = send_set_points(channel, problem, schedules, standing, called, np.zeros_like(called), checked=True)
        result.unreached = int(delivery.missed.sum())
        result.notices |= delivery.notices
        return delivery.schedules

    def state(self) -> State:
        """At the end of a plan's slot, when no correction stands any longer."""
        return {"loop": self.loop.state(), "recent": self._recent.state(), "expected_kva": self._expected_kva}

    def restore(self, state: State) -> None:
        self.loop.restore(state["loop"])
        self._recent.restore(state["recent"])
        self._expected_kva = state["expected_kva"]
