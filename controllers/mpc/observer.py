"""What the controller learns from measurements: the state of the grid, and the forecast of its loads."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from controllers.mpc.estimation import Estimator, Measurement, Observation
from controllers.mpc.fresh_forecast import FreshForecast
from controllers.mpc.intra_step import intervals
from controllers.mpc.meters import Meters
from controllers.mpc.model import ControllerModel
from controllers.mpc.report import Estimate
from controllers.mpc.settings import ControlTable
from controllers.mpc.state_estimation.choice import ChosenEstimator
from controllers.mpc.state_estimation.estimator import StateEstimator
from grid_models.arrays import Complexes
from grid_models.forecasts import FORECASTS
from grid_models.labels import Labels
from grid_models.messages.states.fleet import FleetState
from grid_models.power_flow import NetworkState
from grid_models.state import State, Stateful


class Observer:
    """Feeds the estimator and the load forecast. If there are `meters`, it sees only what they let through."""

    def __init__(self, model: ControllerModel, settings: ControlTable, meters: Meters | None) -> None:
        self.model = model
        self.settings = settings
        self.meters = meters
        self.network = model.network(NetworkState())
        """The grid as it is believed to be switched."""
        self.buses = Labels.of(self.network)
        self._forecast_rng = np.random.default_rng(model.seed)
        self.new_forecast = partial(FORECASTS[settings.forecast], model.step_s, settings.noise, self._forecast_rng)
        self.forecast = self.new_forecast()
        self.forecast.delay_steps = meters.delay_steps if meters else 0
        self.estimator = self._new_estimator()
        self.knows_profiles = settings.forecast != "persistence"
        self._expected_kva: Complexes | None = None
        """The background that was forecast for the interval now running."""
        self._told_kva: Complexes | None = None
        """The part of it that the caller gave, and NaN elsewhere."""
        self.estimate: Estimate | None = None
        self.last_step: int | None = None

    def learn(
        self, step: int, states: Mapping[str, FleetState], measurement: Measurement, notices: dict[str, str]
    ) -> Measurement:
        """Update the estimator and the forecast. Returns what the meters let through, which may be of long ago."""
        self.estimate = None
        self.estimator.stale = measurement.stale
        last_step = self.last_step
        self.last_step = step
        arrived = []
        if step != last_step and (last_step is not None or measurement.has_readings()):
            seen = self._observation(step, last_step, states, measurement)
            arrived = self.meters.deliver(step, seen) if self.meters else [seen]
        for seen in arrived:
            self.forecast.observe(self.estimator.update(seen, notices), seen.modelled_kva)
            self.estimate = self.estimator.estimate(seen)
        if self.meters is None:
            return measurement
        return arrived[-1].measurement if arrived else Measurement.none(self.network)

    def drawn_kva(self, states: Mapping[str, FleetState]) -> Complexes:
        """`(buses,)`: what the devices say that they drew in the last interval."""
        device_kva = np.zeros(len(self.network.buses), complex)
        for state in states.values():
            self.buses.add_powers(state.drawn, device_kva)
        return device_kva

    def background_kva(self, start_s: float, slots: int, fresh: FreshForecast) -> Complexes:
        """`(buses, slots)`: the forecast of the background. The next measurement is compared with its first slot."""
        background_kva = self.forecast.predict(self.model.background.window(start_s, slots))
        fresh.overlay(background_kva, self.network.terminals)
        self._expected_kva = background_kva[:, 0]
        self._told_kva = fresh.first_loads(background_kva)
        return background_kva

    def state(self) -> State:
        return {
            "forecast_rng": self._forecast_rng.bit_generator.state,
            "expected_kva": self._expected_kva,
            "told_kva": self._told_kva,
            "last_step": self.last_step,
            **{name: part.state() for name, part in self._parts().items()},
        }

    def restore(self, state: State) -> None:
        self._forecast_rng.bit_generator.state = state["forecast_rng"]
        self._expected_kva = state["expected_kva"]
        self._told_kva = state["told_kva"]
        self.last_step = state["last_step"]
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Stateful]:
        parts: dict[str, Stateful] = {"forecast": self.forecast, "estimator": self.estimator}
        return parts | ({"meters": self.meters} if self.meters else {})

    def _new_estimator(self) -> ChosenEstimator:
        settings = self.settings
        model = self.model
        own = settings.model
        imperfect = self.meters is not None or own.grid is not None or own.impedance_factor != 1
        noise: tuple[float | None, float | None] = (None, None)
        if self.meters:
            noise = (self.meters.table.voltage_noise, self.meters.table.power_noise)
        errs = settings.forecast != "perfect" or own.load is not None
        return ChosenEstimator(
            settings.estimator or ("wls" if imperfect else None),
            Estimator(self.network, model.step_s, learns_margin=errs and model.learns_margins),
            partial(StateEstimator, self.network, model.operating_limits, model.step_s, *noise, model.learns_margins),
        )

    def _observation(
        self, step: int, last_step: int | None, states: Mapping[str, FleetState], measurement: Measurement
    ) -> Observation:
        """Of the interval that has just ended."""
        model = self.model
        device_kva = self.drawn_kva(states)
        # The data need not reach back before the first step.
        modelled_kva = model.background.window(model.time_s(step - (last_step is not None)), 1)[:, 0]
        expected_kva = self._expected_kva
        told_kva = self._told_kva if last_step == step - 1 else None
        if expected_kva is None or last_step != step - 1:
            self.forecast.skip(0 if last_step is None else step - last_step - 1, modelled_kva)
            expected_kva = self.forecast.predict(modelled_kva[:, None])[:, 0]
        elif model.detail is not None and self.knows_profiles:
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
            measurement=self._by_terminal(measurement, expected_kva + device_kva),
            device_kva=device_kva,
            forecast_kva=expected_kva,
            modelled_kva=modelled_kva,
            profile_kva=profile_kva,
        )

    def _by_terminal(self, measurement: Measurement, expected_kva: Complexes) -> Measurement:
        """Take off each phase's power what the bus's terminals with no meter are expected to draw on that phase."""
        if (terminals := self.network.terminals) is None or measurement.expected[1:].all():
            return measurement
        power_kva = measurement.power_kva.copy()
        parts = zip((power_kva.real, power_kva.imag), (expected_kva.real, expected_kva.imag), strict=True)
        for (read, expected), metered in zip(parts, measurement.expected[1:], strict=True):
            if len(given := np.flatnonzero(np.isfinite(read))):
                read[given] -= terminals.shares(given, np.isnan(read) & ~metered) @ expected
        return replace(measurement, power_kva=power_kva)
