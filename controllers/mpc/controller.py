"""The receding horizon: measure, forecast, plan, check, and hand out the first slot."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet
from controllers.errors import SolverError
from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.registry import fleet_class
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import AcLimits, LimitsWarmStart
from controllers.formulation.limits.intra_step import IntraStepLimits
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Plan, Problem, total_power_bounds
from controllers.methods.registry import find_method
from controllers.mpc.delivery import send_set_points
from controllers.mpc.estimation import Estimator, Measurement
from controllers.mpc.intra_step import intervals, intra_step_deviations
from controllers.mpc.last_plan import LastPlan
from controllers.mpc.model import ControllerModel
from controllers.mpc.pv_headroom import limit_headroom
from controllers.mpc.safety_filter import enforce_first_slot
from controllers.mpc.settings import ControlTable
from controllers.mpc.signal_forecasts import SignalForecasts
from controllers.rounding import RecedingRounding
from grid_models.arrays import Complexes, Floats
from grid_models.errors import InputError
from grid_models.forecasts import FORECASTS
from grid_models.labels import Labels

log = logging.getLogger("gridloop")

SOLVED = ("optimal", "local optimum", "rounded")
"""The statuses of plans that are known to keep the limits."""


class RecedingHorizon:
    def __init__(self, model: ControllerModel, settings: ControlTable, channel: Channel | None = None) -> None:
        self.model = model
        self.settings = settings
        self.channel = channel or Channel()
        self.spec = settings.spec(())
        self.method = self.spec.load()(self.channel, settings.options)
        self.network = model.network(frozenset())
        step_s = model.timeline.step_s
        self.buses = Labels(self.network.buses)
        new_forecast = partial(FORECASTS[settings.forecast], step_s, settings.noise, np.random.default_rng(model.seed))
        self.forecast = new_forecast()
        self.signal_forecasts = SignalForecasts(new_forecast, step_s)
        self.estimator = Estimator(self.network, step_s, learns_margin=settings.forecast != "perfect")
        self.last_plan = LastPlan()
        self.rounding = RecedingRounding()
        self._perfect = settings.forecast == "perfect"
        self._knows_profiles = settings.forecast != "persistence"
        self._limits_warm_start: LimitsWarmStart | None = None
        self._expected_kva: Complexes | None = None

    def step(
        self, step: int, states: Mapping[str, Mapping[str, Any]], measurement: Measurement, deadline: float = np.inf
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The set-points for each of the device simulators' `states`, and a report on how they were found."""
        began = time.perf_counter()
        notices = dict[str, str]()
        self.channel.begin_step(step, self.model.timeline.start.timestamp() + step * self.model.timeline.step_s)
        self._learn(step, states, measurement, notices)
        fleets, grid_forecast = self._look_ahead(
            step, {key: state for key, state in states.items() if state["name"]}, measurement
        )
        device_kva = np.zeros(len(self.network.buses), complex)
        plan = Plan([], "idle")
        counts = {"rounds": 0, "unreached": 0}
        if fleets:
            problem = self._problem(step, fleets, grid_forecast, deadline)
            plan = self._plan(step, problem, fleets)
            # The budget and the count of rounds are the method's. Handing out its plan takes only messages.
            counts["rounds"] = self.channel.traffic.rounds
            counts["unreached"] = self._deliver(step, problem, fleets, plan)
            first = problem.by_node(problem.totals(plan.schedules))[:, :, 0]
            device_kva[grid_forecast.node_bus] = np.array([1, 1j])[: len(first)] @ first
        orders = {key: fleet.set_points(x) for (key, fleet), x in zip(fleets.items(), plan.schedules, strict=True)}
        if fleets and self.spec.ac_checked and not self._perfect:
            limit_headroom(problem, plan.schedules, list(orders.values()), self.estimator.tightening())
        sends_set_points = self.method.sends_set_points
        set_points = {
            key: {**orders.get(key, {}), "held": grid_forecast.window.zero_order_hold}
            for key in states
            if sends_set_points
        }
        report = {"status": plan.status, **vars(self.channel.traffic), **counts, "gap_percent": plan.gap_percent}
        report |= {"objective": plan.objective, "bound": plan.bound, **self._expect(grid_forecast, device_kva, notices)}
        report |= {"cap_kw": grid_forecast.cap_kw[0], "floor_kw": grid_forecast.floor_kw[0]}
        notices |= self.channel.notices | plan.notices
        return set_points, report | {"solve_s": time.perf_counter() - began, "notices": notices}

    def _learn(
        self, step: int, states: Mapping[str, Mapping[str, Any]], measurement: Measurement, notices: dict[str, str]
    ) -> None:
        self.network = self.model.network(measurement.lines_out)
        if self._expected_kva is None:
            return
        device_kva = np.zeros(len(self.network.buses), complex)
        for state in states.values():
            self.buses.add_powers(state["drawn"], device_kva)
        expected_kva = self._expected_kva
        modelled_kva = self.model.background.window(step - 1, 1)[:, 0]
        if self.model.detail is not None and self._knows_profiles:
            # The readings are of the grid's last interval, and its distance from the slot's mean is no error.
            last_kva = self.model.detail.window(intervals(self.model, step - 1).stop - 1, 1)[:, 0]
            expected_kva = expected_kva + last_kva - modelled_kva
            modelled_kva = last_kva
        background_kva = self.estimator.update(self.network, measurement, device_kva, expected_kva, notices)
        self.forecast.observe(background_kva, modelled_kva)

    def _look_ahead(
        self, step: int, states: Mapping[str, Mapping[str, Any]], measurement: Measurement
    ) -> tuple[dict[str, Fleet], GridForecast]:
        model = self.model
        step_s = self.model.timeline.step_s
        crowded = self._limits_warm_start is not None and bool(
            len(self._limits_warm_start.rows) or self._limits_warm_start.multipliers.any()
        )
        start_s = model.timeline.start.timestamp() + step * step_s
        window = Window(start_s, step_s, model.slots, model.lag_s, crowded=crowded)
        find_method(self.settings.method, (state["agent"] for state in states.values()), self.settings.objective)
        kinds = {key: fleet_class(state["agent"]) for key, state in states.items()}
        slots = max((kinds[key].slots_needed(state, window) for key, state in states.items()), default=1)
        window = replace(window, slots=slots)
        at = {key: self.buses.positions(state["bus"]) for key, state in states.items()}
        in_use = np.zeros(len(self.network.buses), bool)
        for positions in at.values():
            in_use[positions] = True
        node_of = np.cumsum(in_use) - 1
        fleets = {}
        for key, state in states.items():
            view = replace(window, foresee=partial(self.signal_forecasts.foresee, key, window.start_s, slots))
            fleets[key] = kinds[key].from_state(state, node_of[at[key]], view)
        background_kva = self.forecast.predict(model.background.window(step, slots))
        ahead = slice(step, step + slots)
        self._expected_kva = background_kva[:, 0]
        members = [(states[key], at[key], fleet) for key, fleet in fleets.items()]
        return fleets, GridForecast(
            window,
            self.network,
            model.operating_limits,
            np.flatnonzero(in_use),
            background_kva,
            model.price_per_mwh[ahead],
            model.floor_kw[ahead],
            model.cap_kw[ahead],
            self.estimator.vm_pu,
            measurement.va_degree,
            measurement.power_kva,
            list(states.values()),
            model.timeline.start.tz,
            intra_step_deviations(model, step, members, self._perfect)
            if self._knows_profiles and self.spec.ac_checked
            else None,
        )

    def _problem(self, step: int, fleets: Mapping[str, Fleet], grid_forecast: GridForecast, deadline: float) -> Problem:
        members = list(fleets.values())
        nodes = len(grid_forecast.node_bus)
        components = max(fleet.components for fleet in members)
        objective = objective_for(self.settings.objective, grid_forecast, components, self.settings.loss_price_per_mwh)
        limits = Limits.none(*objective.price.shape)
        if self.spec.ac_checked:
            kind = AcLimits if grid_forecast.intra_step_kva is None else IntraStepLimits
            limits = kind(
                grid_forecast, total_power_bounds(members, nodes), self.estimator.tightening(), self._limits_warm_start
            )
        start = self.last_plan.shifted(step, fleets)
        return Problem(members, nodes, objective, limits, start, self.settings.gap_percent, deadline, grid_forecast)

    def _plan(self, step: int, problem: Problem, fleets: Mapping[str, Fleet]) -> Plan:
        try:
            relaxed = self.spec.ac_checked and not self.method.handles_integers
            plan = self.rounding.plan(problem, self.method) if relaxed else self.method.plan(problem)
            if not all(np.isfinite(schedule.sum()) for schedule in plan.schedules):
                raise FloatingPointError("its plan holds NaN")
        except InputError:
            raise
        except Exception as error:  # Whatever went wrong, the step must end with set-points.
            log.debug("The method failed", exc_info=True)
            source = "the last good plan" if self.last_plan else "their safe rule"
            cause = error if isinstance(error, SolverError) else f"{type(error).__name__}: {error}"
            notice = f"{self.settings.method} failed ({cause}); devices follow {source}."
            plan = Plan(self.last_plan.shifted(step, fleets), "fallback", notices={"fallback": notice})
            problem.limits.multipliers[:] = 0.0
        if isinstance(problem.limits, AcLimits):
            self._limits_warm_start = problem.limits.warm_start()
        return plan

    def _deliver(self, step: int, problem: Problem, fleets: Mapping[str, Fleet], plan: Plan) -> int:
        """Check the first slot and send the set-points. `plan` becomes what the devices will follow.

        Returns the number of devices that were called in vain.
        """
        channel = self.channel
        checked = isinstance(problem.limits, AcLimits)
        failed = plan.status == "fallback"
        # Peers have made their own schedules, and after a failure each has its old one: only cut-backs need be sent.
        own: list[Floats] | None = (
            [x.copy() for x in plan.schedules] if failed or channel.coordinated is False else None
        )
        doubtful = checked and plan.status not in SOLVED
        if doubtful and (cut_kw := enforce_first_slot(problem, plan.schedules)) > 1e-3:
            plan.notices["cut-back"] = f"The plan ({plan.status}) was cut by {cut_kw:.2f} kW to keep the limits."
        called = np.full(sum(map(len, problem.fleets)), self.method.sends_set_points)
        if own is not None:
            called = np.concatenate([(x != y).any(axis=(1, 2)) for x, y in zip(own, plan.schedules, strict=True)])
        missed = np.zeros_like(called)
        lasts = None
        if channel.perfect:
            for fleet, told in zip(problem.fleets, by_fleet(called, problem.fleets), strict=True):
                channel.count(int(told.sum()), fleet.components * fleet.slots)
                channel.count(int(told.sum()), 1)
        elif called.any():
            left = np.concatenate(self.last_plan.slots_left(step, fleets))
            otherwise = own or self.last_plan.shifted(step, fleets)
            strangers = (left < 0) & (own is None)
            delivery = send_set_points(channel, problem, plan.schedules, otherwise, called, strangers, checked)
            missed = delivery.missed
            plan.notices = plan.notices | delivery.notices
            plan.schedules = delivery.schedules
            if missed.all():
                plan.notices.pop("cut-back", None)
            if own is None and missed.any():
                lasts = by_fleet(np.where(missed, left, problem.slots), problem.fleets)
            if delivery.notices:
                plan.objective = problem.cost(plan.schedules)
                plan.gap_percent = np.nan
                plan.status = "partial" if plan.status in SOLVED else plan.status
        if not failed:
            self.last_plan.keep(step, fleets, plan.schedules, lasts)
        return int(missed.sum())

    def _expect(self, grid_forecast: GridForecast, device_kva: Complexes, notices: dict[str, str]) -> dict[str, float]:
        """What the model expects of the interval, with the set-points and with idle devices."""
        background_kva = grid_forecast.background_kva[:, [0, 0]]
        flow = self.network.solve(background_kva, np.column_stack([device_kva, np.zeros_like(device_kva)]))
        vm_pu = (flow.vm_pu + self.estimator.bias_pu[:, None])[self.network.supplied]
        loading = np.fmax.reduce(flow.loading_percent + self.estimator.bias_percent[:, None], axis=0, initial=0.0)
        low = vm_pu.min(axis=0)
        high = vm_pu.max(axis=0)
        if not flow.converged[1]:
            notices["base-load"] = "The base load alone has no power flow solution."
        elif any(self.model.operating_limits.broken(low[1], high[1], loading[1])):
            notices["base-load"] = (
                f"The base load alone breaks a limit: voltages from {low[1]:.4f} to {high[1]:.4f} pu, "
                f"loading up to {loading[1]:.1f} %."
            )
        planned = loading[0] if flow.converged[0] else np.nan
        return {"planned_vm_min_pu": low[0], "planned_vm_max_pu": high[0], "planned_loading_percent": planned}
