"""Forecasts of the profiles that devices depend on, such as sun and outdoor temperature."""

from collections.abc import Callable

import numpy as np

from grid_models.arrays import Floats
from grid_models.forecasts import Forecast
from grid_models.messages.states.fleet import Signal
from grid_models.state import State


class SignalForecasts:
    """Keeps one forecast per named signal. It must hear of each signal once per step."""

    def __init__(self, new_forecast: Callable[[], Forecast], step_s: int) -> None:
        self.new_forecast = new_forecast
        self.step_s = step_s
        self._forecasts: dict[tuple[str, str], Forecast] = {}

    def foresee(self, fleet: str, start_s: float, slots: int, name: str, signal: Signal) -> Floats:
        """`(signals, slots)`, from a `grid_models.devices.devices.signal`."""
        means = slot_means(signal, start_s, self.step_s, slots)
        if signal.is_forecast:
            return means
        if (fleet, name) not in self._forecasts:
            self._forecasts[fleet, name] = self.new_forecast()
        forecast = self._forecasts[fleet, name]
        if signal.last is not None:
            forecast.observe(signal.last, signal.last)
        return forecast.predict(means)

    def state(self) -> State:
        return {"forecasts": [[*key, forecast.state()] for key, forecast in self._forecasts.items()]}

    def restore(self, state: State) -> None:
        for fleet, name, saved in state["forecasts"]:
            self._forecasts[fleet, name] = self.new_forecast()
            self._forecasts[fleet, name].restore(saved)


def slot_means(signal: Signal, start_s: float, step_s: int, slots: int) -> Floats:
    """`(signals, slots)`: the means of what is coming. The first and last values hold on."""
    values = signal.coming
    edges = (start_s - signal.start_s + step_s * np.arange(slots + 1)) / signal.step_s
    inside = np.clip(np.floor(edges).astype(int), 0, values.shape[1] - 1)
    integral = (np.cumsum(values, axis=1) - values)[:, inside] + values[:, inside] * (edges - inside)
    means = np.diff(integral, axis=1) / np.diff(edges)
    # Within one step the value is exact, where the difference of integrals would leave a night's zero at 1e-16.
    return np.where(edges[1:] <= inside[:-1] + 1, values[:, inside[:-1]], means)
