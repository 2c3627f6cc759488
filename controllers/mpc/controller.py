"""Model predictive control: at each step measure, forecast, plan over the horizon, and deliver the first slot."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.errors import SolverError
from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.origin import Origin
from controllers.fleets.registry import fleet_class
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import AcLimits, bus_powers
from controllers.formulation.limits.intra_step import IntraStepLimits
from controllers.formulation.limits.linear import Limits
from controllers.formulation.limits.warm_start import LimitsWarmStart
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Plan, Problem, total_power_bounds
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.registry import find_method
from controllers.mpc.delivery import deliver
from controllers.mpc.estimation import Estimator, Measurement, Observation
from controllers.mpc.fresh_forecast import FreshForecast
from controllers.mpc.intra_step import intervals, intra_step_deviations
from controllers.mpc.last_plan import LastPlan
from controllers.mpc.meters import Meters
from controllers.mpc.model import ControllerModel
from controllers.mpc.pv_headroom import limit_headroom
from controllers.mpc.reconnection import guard_reconnection
from controllers.mpc.regulation.attempt import Attempt
from controllers.mpc.regulation.regulation import Regulation
from controllers.mpc.report import Estimate, StepReport, remaining_violation
from controllers.mpc.settings import ControlTable
from controllers.mpc.signal_forecasts import SignalForecasts
from controllers.mpc.state_estimation.choice import ChosenEstimator
from controllers.mpc.state_estimation.estimator import StateEstimator
from controllers.mpc.watchdog import AbandonedError, Watchdog
from controllers.rounding import RecedingRounding
from grid_models.arrays import Complexes, Floats
from grid_models.errors import InputError
from grid_models.forecasts import FORECASTS
from grid_models.labels import Labels
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState, Signal
from grid_models.power_flow import NetworkState
from grid_models.state import State, Stateful
from grid_models.tables.events import power_bounds

log = logging.getLogger("gridloop")


def _forecasts_itself(state: FleetState) -> bool:
    """Whether the fleet sends a forecast of its own, which is never taken to be perfect."""
    return any(isinstance(value, Signal) and value.is_forecast for value in vars(state).values())


class RecedingHorizon:
    """The control loop. It plans on `model`, by the method that `settings` names, whose messages cross `channel`.

    If there are `meters`, it learns of the grid only what they let through.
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
        self.spec = settings.spec(())
        self.method = self._new_method()
        self._agents = list[str]()
        """Those for which the method was last chosen."""
        self.watchdog = Watchdog()
        self.network = model.network(NetworkState())
        step_s = model.step_s
        self.buses = Labels.of(self.network)
        self._forecast_rng = np.random.default_rng(model.seed)
        new_forecast = partial(FORECASTS[settings.forecast], step_s, settings.noise, self._forecast_rng)
        self.forecast = new_forecast()
        self.forecast.delay_steps = meters.delay_steps if meters else 0
        self.signal_forecasts = SignalForecasts(new_forecast, step_s)
        self.estimator = self._new_estimator()
        self.last_plan = LastPlan()
        self.rounding = RecedingRounding(settings.branch_and_bound)
        self.regulation = Regulation(model, self.spec.ac_checked)
        self._perfect = settings.forecast == "perfect"
        self._knows_profiles = settings.forecast != "persistence"
        self._limits_warm_start: LimitsWarmStart | None = None
        self._expected_kva: Complexes | None = None
        """The background that was forecast for the interval now running."""
        self._told_kva: Complexes | None = None
        """The part of it that the caller gave, and NaN elsewhere."""
        self._estimate: Estimate | None = None
        self.last_step: int | None = None
        self.schedules: dict[str, Floats] = {}
        """What the devices of each fleet will follow since the last step, `(devices, components, slots)`."""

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
        notices = dict[str, str]()
        self.channel.begin_step(step, model.time_s(step))
        measurement = self._learn(step, states, measurement, notices)
        fleets, grid_forecast = self._look_ahead(step, states, measurement, fresh or FreshForecast())
        device_kva = np.zeros(len(self.network.buses), complex)
        planner = partial(self._attempt, step, fleets, states, deadline, self.rounding.state())
        expected_kva = partial(self._last_planned_kva, step, fleets, grid_forecast)
        attempt = self.regulation.plan(planner, grid_forecast, expected_kva, self.estimator.tightening, deadline)
        self._limits_warm_start = attempt.warm_start or self._limits_warm_start
        grid_forecast = attempt.grid_forecast
        plan = attempt.plan
        rounds = 0
        unreached = 0
        if (problem := attempt.problem) is not None:
            rounds = self.channel.traffic.rounds
            if self.spec.ac_checked:
                guard_reconnection(problem, plan.schedules, self.model.network, self.estimator.tightening())
            unreached = deliver(self.channel, problem, plan, self.last_plan, step, fleets)
            first = problem.by_node(problem.totals(plan.schedules))[:, :, 0]
            device_kva[grid_forecast.node_bus] = np.array([1, 1j])[: len(first)] @ first
        self.schedules = dict(zip(fleets, plan.schedules, strict=True))
        orders = {key: fleet.set_points(x) for (key, fleet), x in zip(fleets.items(), plan.schedules, strict=True)}
        if problem and self.spec.ac_checked and (not self._perfect or any(map(_forecasts_itself, states.values()))):
            limit_headroom(problem, plan.schedules, list(orders.values()), self.estimator.tightening())
        set_points = {key: orders.get(key, FleetSetPoints()) for key in states} if self.method.sends_set_points else {}
        for message in set_points.values():
            message.zero_order_hold = grid_forecast.window.zero_order_hold
        network, idle_network = self.regulation.networks(grid_forecast, device_kva)
        expected = self._expect(replace(grid_forecast, network=network), device_kva, notices)
        if idle_network is not network:
            # The base load alone is judged at the positions that it would cause.
            notices.pop("base-load", None)
            self._expect(replace(grid_forecast, network=idle_network), device_kva, notices)
        if self._estimate is not None:
            expected["estimate"] = self._estimate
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
            cap_kw=grid_forecast.cap_kw[0],
            floor_kw=grid_forecast.floor_kw[0],
            solve_s=time.perf_counter() - began,
            notices=notices | self.channel.notices | plan.notices,
        )

    def look_ahead(
        self, step: int, states: Mapping[str, FleetState], measurement: Measurement
    ) -> tuple[dict[str, Fleet], GridForecast]:
        """In place of `step`, for a caller that decides by itself: the agents, and the forecast of the grid."""
        measurement = self._learn(step, states, measurement, {})
        return self._look_ahead(step, states, measurement, FreshForecast())

    def problem(self, step: int, states: Mapping[str, FleetState], measurement: Measurement) -> Problem:
        """The problem that `step` would give its method, without solving it. At least one device must be present."""
        return self._problem(step, *self._look_ahead(step, states, measurement, FreshForecast()), np.inf)

    def state(self) -> State:
        """All that the next step depends on, for a checkpoint."""
        return {
            "agents": self._agents,
            "forecast_rng": self._forecast_rng.bit_generator.state,
            "expected_kva": self._expected_kva,
            "told_kva": self._told_kva,
            "last_step": self.last_step,
            "limits": None if self._limits_warm_start is None else self._limits_warm_start.state(),
            **{name: part.state() for name, part in self._parts().items()},
        }

    def restore(self, state: State) -> None:
        """Go on from the `state` of a controller that was built from the same inputs."""
        self._choose_method(state["agents"])
        self._forecast_rng.bit_generator.state = state["forecast_rng"]
        self._expected_kva = state["expected_kva"]
        self._told_kva = state["told_kva"]
        self.last_step = state["last_step"]
        if state["limits"] is not None:
            self._limits_warm_start = LimitsWarmStart.restored(state["limits"], self.model.network)
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Stateful]:
        return {
            "channel": self.channel,
            "method": self.method,
            "forecast": self.forecast,
            "signal_forecasts": self.signal_forecasts,
            "estimator": self.estimator,
            "last_plan": self.last_plan,
            "rounding": self.rounding,
            "regulation": self.regulation,
            **({"meters": self.meters} if self.meters else {}),
        }

    def _new_estimator(self) -> ChosenEstimator:
        settings = self.settings
        model = self.model
        own = settings.model
        imperfect = self.meters is not None or own.grid is not None or own.impedance_factor != 1
        noise = (self.meters.table.voltage_noise, self.meters.table.power_noise) if self.meters else (None, None)
        return ChosenEstimator(
            settings.estimator or ("wls" if imperfect else None),
            Estimator(self.network, model.step_s, learns_margin=settings.forecast != "perfect" or own.load is not None),
            partial(StateEstimator, self.network, model.operating_limits, model.step_s, *noise),
        )

    def _new_method(self) -> Method:
        return self.spec.load()(self.channel, self.settings.options)

    def _choose_method(self, agents: Iterable[str]) -> None:
        """Refuse devices that the method cannot plan for, and change to its variant for them if it has one."""
        self._agents = list(agents)
        spec = find_method(self.settings.method, self._agents, self.settings.objective)
        if spec.path != self.spec.path:
            self.method.close()
            self.spec = spec
            self.method = self._new_method()

    def _learn(
        self, step: int, states: Mapping[str, FleetState], measurement: Measurement, notices: dict[str, str]
    ) -> Measurement:
        """Update the estimator and the forecast. Returns what the meters let through, which may be of long ago."""
        self.network = self.regulation.measure(step, measurement)
        self._estimate = None
        last_step = self.last_step
        self.last_step = step
        arrived = []
        if step != last_step and (last_step is not None or measurement.has_readings()):
            seen = self._observation(step, last_step, states, measurement)
            arrived = self.meters.deliver(step, seen) if self.meters else [seen]
        for seen in arrived:
            self.forecast.observe(self.estimator.update(seen, notices), seen.modelled_kva)
            self._estimate = self.estimator.estimate(seen)
        if self.meters is None:
            return measurement
        return arrived[-1].measurement if arrived else Measurement.none(self.network)

    def _observation(
        self, step: int, last_step: int | None, states: Mapping[str, FleetState], measurement: Measurement
    ) -> Observation:
        """Of the interval that has just ended."""
        model = self.model
        device_kva = np.zeros(len(self.network.buses), complex)
        for state in states.values():
            self.buses.add_powers(state.drawn, device_kva)
        # The data need not reach back before the first step.
        modelled_kva = model.background.window(model.time_s(step - (last_step is not None)), 1)[:, 0]
        expected_kva = self._expected_kva
        told_kva = self._told_kva if last_step == step - 1 else None
        if expected_kva is None or last_step != step - 1:
            self.forecast.skip(0 if last_step is None else step - last_step - 1, modelled_kva)
            expected_kva = self.forecast.predict(modelled_kva[:, None])[:, 0]
        elif model.detail is not None and self._knows_profiles:
            # The readings cover only the grid's last interval, so compare them with that, not with the slot's mean.
            last_s = model.time_s(0) + (intervals(model, step - 1).stop - 1) * model.lag_s
            last_kva = model.detail.window(last_s, 1)[:, 0]
            expected_kva = expected_kva + last_kva - modelled_kva
            modelled_kva = last_kva
        profile_kva = modelled_kva
        if told_kva is not None:
            profile_kva = modelled_kva.copy()
            for part, told in ((profile_kva.real, told_kva.real), (profile_kva.imag, told_kva.imag)):
                np.copyto(part, told, where=~np.isnan(told))
        interval_s = model.lag_s or model.step_s
        return Observation(
            start_s=(step * model.step_s - 1) // interval_s * interval_s,
            network=self.network,
            measurement=measurement,
            device_kva=device_kva,
            forecast_kva=expected_kva,
            modelled_kva=modelled_kva,
            profile_kva=profile_kva,
        )

    def _look_ahead(
        self, step: int, states: Mapping[str, FleetState], measurement: Measurement, fresh: FreshForecast
    ) -> tuple[dict[str, Fleet], GridForecast]:
        """The agents of the devices that are present, and the forecast of the grid over their horizon."""
        states = {key: state for key, state in states.items() if state.name}
        if fresh.network_state is not None:
            self.network = self.model.network(fresh.network_state)
        model = self.model
        step_s = model.step_s
        crowded = self._limits_warm_start is not None and bool(
            len(self._limits_warm_start.rows) or self._limits_warm_start.multipliers.any()
        )
        start_s = model.time_s(step)
        window = Window(start_s, step_s, model.slots, model.lag_s, crowded=crowded)
        self._choose_method([state.agent for state in states.values()])
        kinds = {key: fleet_class(state.agent) for key, state in states.items()}
        slots = max((kinds[key].slots_needed(state, window) for key, state in states.items()), default=1)
        window = replace(window, slots=slots)
        at = {key: self.buses.positions(state.bus, state.phases) for key, state in states.items()}
        in_use = np.zeros(len(self.network.buses), bool)
        for positions in at.values():
            in_use[positions] = True
        node_of = np.cumsum(in_use) - 1
        fleets = {}
        for key, state in states.items():
            view = replace(window, foresee=partial(self.signal_forecasts.foresee, key, window.start_s, slots))
            fleets[key] = Origin(state, view).fleet(node_of[at[key]])
        background_kva = self.forecast.predict(model.background.window(start_s, slots))
        fresh.overlay(background_kva)
        price_per_mwh = model.prices.window(start_s, slots) if fresh.price_per_mwh is None else fresh.price_per_mwh
        floor_kw, cap_kw = fresh.tightened(*power_bounds(model.events, start_s, step_s, slots))
        self._expected_kva = background_kva[:, 0]
        self._told_kva = fresh.first_loads(len(background_kva))
        members = [(at[key], fleet) for key, fleet in fleets.items()]
        intra_step_kva = None
        if self._knows_profiles and self.spec.ac_checked:
            intra_step_kva = intra_step_deviations(model, step, members, self._perfect)
        return fleets, GridForecast(
            window=window,
            network=self.network,
            operating_limits=model.operating_limits,
            node_bus=np.flatnonzero(in_use),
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
        )

    def _attempt(
        self,
        step: int,
        fleets: Mapping[str, Fleet],
        states: Mapping[str, FleetState],
        deadline: float,
        rounding: State,
        grid_forecast: GridForecast,
        last: Attempt | None,
    ) -> Attempt:
        """Plan the devices. After a `last` attempt in this step, the `rounding` goes back to how the step found it."""
        if not fleets:
            return Attempt(grid_forecast, None, Plan([], Status.IDLE))
        problem = self._problem(step, fleets, grid_forecast, deadline, last)
        if last is not None:
            self.rounding.restore(rounding)
        plan = self._plan(step, problem, fleets, [states[key] for key in fleets])
        warm_start = problem.limits.warm_start() if isinstance(problem.limits, AcLimits) else None
        return Attempt(grid_forecast, problem, plan, warm_start)

    def _last_planned_kva(self, step: int, fleets: Mapping[str, Fleet], grid_forecast: GridForecast) -> Complexes:
        """`(buses, slots)`: what the devices would draw by the last step's plan."""
        totals = np.zeros((2, len(grid_forecast.node_bus), grid_forecast.window.slots))
        for fleet, schedule in zip(fleets.values(), self.last_plan.shifted(step, fleets), strict=True):
            fleet.add_to_totals(schedule, totals)
        return bus_powers(grid_forecast, np.vstack(list(totals)))

    def _problem(
        self,
        step: int,
        fleets: Mapping[str, Fleet],
        grid_forecast: GridForecast,
        deadline: float,
        last: Attempt | None = None,
    ) -> Problem:
        members = list(fleets.values())
        nodes = len(grid_forecast.node_bus)
        components = max(fleet.components for fleet in members)
        objective = objective_for(self.settings.objective, grid_forecast, components, self.settings.loss_price_per_mwh)
        limits = Limits.none(*objective.price.shape)
        if self.spec.ac_checked:
            kind = AcLimits if grid_forecast.intra_step_kva is None else IntraStepLimits
            warm_start = replace(last.warm_start, age=0) if last and last.warm_start else self._limits_warm_start
            limits = kind(grid_forecast, total_power_bounds(members, nodes), self.estimator.tightening(), warm_start)
        # On a faulty channel, the start must remain what the devices will do if they hear nothing.
        again = last is not None and self.channel.reliable
        start = [x.copy() for x in last.plan.schedules] if last and again else self.last_plan.shifted(step, fleets)
        return Problem(members, nodes, objective, limits, start, self.settings.gap_percent, deadline, grid_forecast)

    def _plan(self, step: int, problem: Problem, fleets: Mapping[str, Fleet], states: Sequence[FleetState]) -> Plan:
        """The method's plan, rounded if need be. If it fails or is late, the fallback."""
        plan_by = self.method.planner(states)
        if self.spec.ac_checked and not self.method.handles_integers:
            plan_by = partial(self.rounding.plan, method=self.method)
        try:
            # A method that sends nothing cannot be late.
            plan = self.watchdog.run(plan_by, problem) if self.method.sends_set_points else plan_by(problem)
            if not all(np.isfinite(schedule.sum()) for schedule in plan.schedules):
                raise FloatingPointError("its plan holds NaN")
        except InputError:
            raise
        except Exception as error:  # Whatever went wrong, the step must end with set-points.
            log.debug("The method failed", exc_info=True)
            if isinstance(error, AbandonedError):
                self.method = self._new_method()
                self.rounding = RecedingRounding(self.settings.branch_and_bound)
            source = "the last good plan" if self.last_plan else "their safe rule"
            cause = error if isinstance(error, SolverError) else f"{type(error).__name__}: {error}"
            notice = f"{self.settings.method} failed ({cause}); devices follow {source}."
            plan = Plan(self.last_plan.shifted(step, fleets), Status.FALLBACK, notices={"fallback": notice})
            problem.limits.multipliers[:] = 0.0
        return plan

    def _expect(self, grid_forecast: GridForecast, device_kva: Complexes, notices: dict[str, str]) -> dict[str, Any]:
        """What the model expects of the interval, with the set-points and with idle devices."""
        background_kva = grid_forecast.background_kva[:, [0, 0]]
        flow = grid_forecast.network.solve(background_kva, np.column_stack([device_kva, np.zeros_like(device_kva)]))
        vm_pu, loading = self.estimator.corrected(flow)
        vm_pu = vm_pu[self.network.supplied]
        loading = np.fmax.reduce(loading, axis=0, initial=0.0)
        low = vm_pu.min(axis=0)
        high = vm_pu.max(axis=0)
        if not flow.converged[1]:
            notices["base-load"] = "The base load alone has no power flow solution."
        elif any(self.model.operating_limits.broken(low[1], high[1], loading[1])):
            notices["base-load"] = (
                f"The base load alone breaks a limit: voltages from {low[1]:.4f} to {high[1]:.4f} pu, "
                f"loading up to {loading[1]:.1f} %."
            )
        elif self.model.operating_limits.too_unbalanced(unbalance := abs(flow.unbalance[:, 1]).max(initial=0.0)):
            notices["base-load"] = f"The base load alone breaks a limit: a voltage unbalance of {unbalance:.2f} %."
        planned = loading[0] if flow.converged[0] else np.nan
        expected = {"planned_vm_min_pu": low[0], "planned_vm_max_pu": high[0], "planned_loading_percent": planned}
        return expected | remaining_violation(grid_forecast, low[0], high[0], planned, device_kva.real.sum())
