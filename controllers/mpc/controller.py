"""Model predictive control: at each step measure, forecast, plan over the horizon, and deliver the first slot."""

import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from controllers.communication.channel import Channel
from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.origin import Origin
from controllers.fleets.registry import fleet_class
from controllers.fleets.stand_ins import StandIn
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import AcLimits
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.spec import MethodSpec
from controllers.mpc.congestion import NO_CONGESTION, congestion_prices
from controllers.mpc.delivery import deliver
from controllers.mpc.envelopes import Enveloping
from controllers.mpc.estimation import Measurement
from controllers.mpc.expectation import expect
from controllers.mpc.fair_curtailment import share_equally
from controllers.mpc.fresh_forecast import FreshForecast
from controllers.mpc.groups.census import forecasts_itself
from controllers.mpc.groups.stepping import Groups, GroupsStep
from controllers.mpc.intra_step import intra_step_deviations, sun_deviations
from controllers.mpc.meters import Meters
from controllers.mpc.model import ControllerModel
from controllers.mpc.observer import Observer
from controllers.mpc.part_slots import hold_within_limits
from controllers.mpc.planner import Planner
from controllers.mpc.pv_headroom import allowed_headroom, set_points_within, site_headroom
from controllers.mpc.reconnection import guard_reconnection
from controllers.mpc.regulation.regulation import Regulation
from controllers.mpc.report import StepReport
from controllers.mpc.settings import ControlTable
from controllers.mpc.signal_forecasts import SignalForecasts
from controllers.mpc.site_tracking import SiteTracker, number_nodes
from controllers.mpc.state_estimation.choice import ChosenEstimator
from controllers.mpc.watchdog import Watchdog
from grid_models.arrays import Floats
from grid_models.messages.census import FleetCensus
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.power_flow import Network
from grid_models.state import State, Stateful
from grid_models.tables.events import power_bounds


class RecedingHorizon:
    """The control loop. It plans on `model`, by the method that `settings` names, whose messages cross `channel`.

    If there are `meters`, it learns of the grid only what they let through. Of devices whose agents run in `groups`,
    it learns only a census and sums.
    """

    def __init__(
        self,
        model: ControllerModel,
        settings: ControlTable,
        channel: Channel | None = None,
        meters: Meters | None = None,
    ) -> None:
        self.model = model
        self.settings = settings
        self.channel = channel or Channel()
        self.meters = meters
        self.groups = Groups(self.channel)
        self.observer = Observer(model, settings, meters)
        self.signal_forecasts = SignalForecasts(self.observer.new_forecast, model.step_s)
        self.planner = Planner(settings, self.channel, self.estimator)
        self.regulation = Regulation(model, self.spec.ac_checked)
        self.site_tracker = SiteTracker(model, model.sites) if model.sites and self.spec.sites else None
        self.enveloping = None
        if model.sites and (settings.envelopes or self.spec.within_envelopes):
            self.enveloping = Enveloping(model, model.sites, settings, self.regulation.local)
        self._perfect = settings.forecast == "perfect"
        self.schedules: dict[str, Floats] = {}
        """What the devices of each fleet will follow since the last step, `(devices, components, slots)`."""

    @property
    def spec(self) -> MethodSpec:
        return self.planner.spec

    @property
    def method(self) -> Method:
        return self.planner.method

    @property
    def watchdog(self) -> Watchdog:
        return self.planner.watchdog

    @property
    def network(self) -> Network:
        return self.observer.network

    @property
    def estimator(self) -> ChosenEstimator:
        return self.observer.estimator

    @property
    def last_step(self) -> int | None:
        return self.observer.last_step

    def start_at(self, start: pd.Timestamp) -> None:
        """Count the steps from `start`, for a caller who keeps the clock."""
        self.model = self.observer.model = replace(self.model, start=start)
        for part in (self.site_tracker, self.enveloping):
            if part is not None:
                part.model = self.model

    def step(
        self,
        step: int,
        states: Mapping[str, FleetState],
        measurement: Measurement,
        deadline: float = np.inf,
        fresh: FreshForecast | None = None,
    ) -> tuple[dict[str, FleetSetPoints], StepReport]:
        """The set-points for each of the fleets in `states`, and a report on how they were found.

        `step` counts from the model's start, and may repeat or skip ahead. `measurement` is of the interval before it,
        `deadline` is when the method should stop, on `time.monotonic`, and `fresh` replaces series of the model.
        """
        began = time.perf_counter()
        model = self.model
        planner = self.planner
        notices = dict[str, str]()
        self.channel.begin_step(step, model.time_s(step))
        states, groups = self.groups.begin(states, deadline)
        measurement = self._learn(step, states, measurement, notices)
        fleets, grid_forecast = self._look_ahead(step, states, measurement, fresh or FreshForecast(), groups)
        envelopes = None
        if self.enveloping is not None and self.spec.within_envelopes:
            envelopes = self.enveloping.compute(step, states, grid_forecast, self.estimator.tightening())
            grid_forecast = envelopes.imposed_on(grid_forecast)
        device_kva = np.zeros(len(self.network.buses), complex)
        attempt_at = partial(planner.attempt, step, fleets, states, deadline, planner.rounding.state())
        expected_kva = partial(planner.last_planned_kva, step, fleets, grid_forecast)
        attempt = self.regulation.plan(attempt_at, grid_forecast, expected_kva, self.estimator.tightening, deadline)
        planner.limits_warm_start = attempt.warm_start or planner.limits_warm_start
        grid_forecast = attempt.grid_forecast
        plan = attempt.plan
        of_limits = self._congestion(attempt.problem, plan) | self._share_curtailment(attempt.problem, plan)
        rounds = 0
        unreached = 0
        node_kw = np.zeros(0)
        orders: dict[str, FleetSetPoints] = {}
        if (problem := attempt.problem) is not None:
            rounds = self.channel.traffic.rounds
            if self.spec.ac_checked:
                guard_reconnection(problem, plan.schedules, self.model.network, self.estimator.tightening())
            uncertain = not self._perfect or any(map(forecasts_itself, states.values()))
            orders, unreached = self._deliver(step, problem, plan, fleets, groups, uncertain)
            first = problem.by_node(problem.totals(plan.schedules))[:, :, 0]
            np.add.at(device_kva, grid_forecast.node_bus, np.array([1, 1j])[: len(first)] @ first)
            node_kw = first[0]
        if self.site_tracker is not None:
            self.site_tracker.keep(step, grid_forecast, problem, node_kw, notices)
        elif model.sites and self.method.sends_set_points:
            notices["sites-ignored"] = (
                f"{self.settings.method} plans without the sites' prices and limits. admm and central honour them."
            )
        handed_out, schedules = self.groups.hand_out()
        orders |= handed_out
        planned = dict(zip(fleets, plan.schedules, strict=True))
        self.schedules = planned | schedules
        set_points = {key: orders.get(key, FleetSetPoints()) for key in states} if self.method.sends_set_points else {}
        for message in set_points.values():
            message.zero_order_hold = grid_forecast.window.zero_order_hold
        network, idle_network = self.regulation.networks(grid_forecast, device_kva)
        expected = expect(replace(grid_forecast, network=network), device_kva, self.estimator, notices)
        if idle_network is not network:
            # The base load alone is judged at the positions that it would cause.
            notices.pop("base-load", None)
            expect(replace(grid_forecast, network=idle_network), device_kva, self.estimator, notices)
        if self.enveloping is not None and envelopes is None:
            outside_kva = self.enveloping.outside_kva(states, planned, problem)
            coming = replace(grid_forecast, network=network)
            envelopes = self.enveloping.compute(step, states, coming, self.estimator.tightening(), outside_kva)
        if envelopes is not None:
            expected["envelopes"] = envelopes.first
            notices |= envelopes.notices
        if self.observer.estimate is not None:
            expected["estimate"] = self.observer.estimate
        traffic: dict[str, Any] = asdict(self.channel.traffic) | {"rounds": rounds}
        return set_points, StepReport(
            method=self.settings.method,
            start_s=step * model.step_s,
            step_s=model.step_s,
            status=plan.status,
            **traffic,
            unreached=unreached,
            gap_percent=plan.gap_percent,
            objective=plan.objective,
            bound=plan.bound,
            **expected,
            **of_limits,
            cap_kw=grid_forecast.cap_kw[0],
            floor_kw=grid_forecast.floor_kw[0],
            solve_s=time.perf_counter() - began,
            notices=notices | self.channel.notices | plan.notices,
        )

    def look_ahead(
        self,
        step: int,
        states: Mapping[str, FleetState],
        measurement: Measurement,
        fresh: FreshForecast | None = None,
        notices: dict[str, str] | None = None,
    ) -> tuple[dict[str, Fleet], GridForecast]:
        """In place of `step`, for a caller that decides by itself: the agents, and the forecast of the grid."""
        measurement = self._learn(step, states, measurement, {} if notices is None else notices)
        return self._look_ahead(step, states, measurement, fresh or FreshForecast())

    def problem(self, step: int, states: Mapping[str, FleetState], measurement: Measurement) -> Problem:
        """The problem that `step` would give its method, without solving it. At least one device must be present."""
        return self.planner.problem(step, *self._look_ahead(step, states, measurement, FreshForecast()), np.inf)

    def allow(self, seconds: float) -> float:
        """Say that the coming step has `seconds` of wall time. Returns its `deadline`."""
        return self.watchdog.allow(seconds)

    def close(self) -> None:
        self.method.close()

    def state(self) -> State:
        """All that the next step depends on, for a checkpoint."""
        return (
            self.planner.state() | self.observer.state() | {name: part.state() for name, part in self._parts().items()}
        )

    def restore(self, state: State) -> None:
        """Go on from the `state` of a controller that was built from the same inputs."""
        self.planner.restore(state, self.model)
        self.observer.restore(state)
        for name, part in self._parts().items():
            part.restore(state[name])

    def _congestion(self, problem: Problem | None, plan: Plan) -> dict[str, Any]:
        """The report's field of that name, if the multipliers are in money and belong to a solved problem."""
        if not self.spec.prices_limits or "cost" not in self.settings.objective:
            return {}
        if problem is None:
            return {"congestion": NO_CONGESTION}
        if plan.status.keeps_limits and isinstance(problem.limits, AcLimits):
            return {"congestion": congestion_prices(problem.limits)}
        return {}

    def _share_curtailment(self, problem: Problem | None, plan: Plan) -> dict[str, Any]:
        """Change `plan` to equal shares if the settings ask for them. Returns the report's fields on their price."""
        if self.settings.curtailment != "equal":
            return {}
        if not self.spec.ac_checked and self.method.sends_set_points:
            plan.notices["unequal-shares"] = f"{self.settings.method} ignores control.curtailment."
        if not self.spec.ac_checked:
            return {}
        energy_kwh, cost = share_equally(problem, plan) if problem and plan.status.keeps_limits else (0.0, 0.0)
        return {"fairness_kwh": energy_kwh, "fairness_cost": cost}

    def _parts(self) -> dict[str, Stateful]:
        parts: dict[str, Stateful] = {
            "channel": self.channel,
            "signal_forecasts": self.signal_forecasts,
            "regulation": self.regulation,
            "groups": self.groups,
        }
        return parts | ({"sites": self.site_tracker} if self.site_tracker else {})

    def _deliver(
        self, step: int, problem: Problem, plan: Plan, fleets: Mapping[str, Fleet], groups: GroupsStep, uncertain: bool
    ) -> tuple[dict[str, FleetSetPoints], int]:
        """The set-points of the fleets that are no stand-ins, and how many devices were not reached.

        If forecasts are `uncertain`, generators get no more room above the plan than the limits allow.
        """
        last_plan = self.planner.last_plan
        before = last_plan.state()
        while True:
            silent = len(groups.calls.silent)
            unreached = deliver(self.channel, problem, plan, last_plan, step, fleets)
            headroom = np.ones(problem.nodes)
            # The charging rules know the sites too, but leave generators alone.
            if self.spec.ac_checked or self.spec.within_envelopes:
                headroom = site_headroom(problem, plan.schedules)
            if self.spec.ac_checked and uncertain:
                headroom = np.minimum(headroom, allowed_headroom(problem, plan.schedules, self.estimator.tightening()))
            schedules = dict(zip(fleets, plan.schedules, strict=True))
            groups.commit(schedules, headroom, None if plan.status == Status.FALLBACK else last_plan)
            if len(groups.calls.silent) == silent:
                break
            # A group has fallen silent since the plan was checked, so the others must make room for its devices.
            last_plan.restore(before)
        here = {key: fleet for key, fleet in fleets.items() if not isinstance(fleet, StandIn)}
        orders = {key: set_points_within(fleet, schedules[key], headroom) for key, fleet in here.items()}
        if self.model.detail is not None and (self.spec.ac_checked or self.spec.sites):
            hold_within_limits(problem, fleets, schedules, orders)
        return orders, unreached

    def _learn(
        self, step: int, states: Mapping[str, FleetState], measurement: Measurement, notices: dict[str, str]
    ) -> Measurement:
        self.observer.network = self.regulation.measure(step, measurement)
        if self.site_tracker is not None:
            # What sparse, noisy or late meters let through says too little of a single site.
            power_kw = measurement.power_kva.real + (np.nan if self.meters else 0.0)
            self.site_tracker.learn(step, power_kw, self.observer.drawn_kva(states).real)
        return self.observer.learn(step, states, measurement, notices)

    def _look_ahead(
        self,
        step: int,
        states: Mapping[str, FleetState],
        measurement: Measurement,
        fresh: FreshForecast,
        groups: GroupsStep | None = None,
    ) -> tuple[dict[str, Fleet], GridForecast]:
        """The agents of the devices that are present, and the forecast of the grid over their horizon."""
        states = {key: state for key, state in states.items() if state.name}
        if fresh.network_state is not None:
            self.observer.network = self.model.network(fresh.network_state)
        model = self.model
        step_s = model.step_s
        start_s = model.time_s(step)
        window = Window(start_s, step_s, model.slots, model.lag_s, crowded=self.planner.crowded)
        if self.spec.foresight:
            window = Window(start_s, step_s, model.slots - step, ends_run=True)
        self.planner.choose_method([state.agent for state in states.values()])
        groups = groups or GroupsStep({}, self.channel, np.inf)
        here = [state for state in states.values() if not isinstance(state, FleetCensus)]
        needed = [fleet_class(state.agent).slots_needed(state, window) for state in here]
        slots = max([*needed, groups.slots_needed(window), 1])
        window = replace(window, slots=slots)
        at = {key: self.observer.buses.positions(state.bus, state.phases) for key, state in states.items()}
        tracker = self.site_tracker
        site = {key: tracker.sites.site_of(state.name, state.bus) for key, state in states.items()} if tracker else {}
        node, node_bus, node_site = number_nodes(at, site, len(self.network.buses))
        fleets: dict[str, Fleet] = {}
        for key, state in states.items():
            view = replace(window, foresee=partial(self.signal_forecasts.foresee, key, window.start_s, slots))
            if isinstance(state, FleetCensus):
                fleets[key] = groups.stand_in(key, state, node[key], view)
            else:
                fleets[key] = Origin(state, view).fleet(node[key])
        groups.open(step, window)
        background_kva = self.observer.background_kva(start_s, slots, fresh)
        price_per_mwh = model.prices.window(start_s, slots) if fresh.price_per_mwh is None else fresh.price_per_mwh
        floor_kw, cap_kw = fresh.tightened(*power_bounds(model.events, start_s, step_s, slots))
        sun_kw = None
        if self.observer.knows_profiles and (self.spec.ac_checked or tracker is not None):
            sun_kw = sun_deviations(model, step, fleets.values(), len(node_bus), self._perfect)
        intra_step_kva = None
        if sun_kw is not None and self.spec.ac_checked:
            intra_step_kva = intra_step_deviations(model, step, node_bus, sun_kw)
        sites = None
        if tracker is not None:
            sites = tracker.forecast(step, window, node_site, fleets.values(), background_kva, price_per_mwh, sun_kw)
        return fleets, GridForecast(
            window=window,
            network=self.network,
            operating_limits=model.operating_limits,
            node_bus=node_bus,
            background_kva=background_kva,
            price_per_mwh=price_per_mwh[:slots],
            floor_kw=floor_kw,
            cap_kw=cap_kw,
            vm_pu=self.estimator.vm_pu,
            va_degree=measurement.va_degree,
            power_kva=measurement.power_kva,
            loading_percent=measurement.loading_percent,
            zone=model.start.tz,
            intra_step_kva=intra_step_kva,
            sites=sites,
            curtail_at_negative_price=self.settings.curtail_at_negative_price,
        )
