"""How wrong the forecasts of what the regulators sense have been."""

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.mpc.estimation import Margin
from controllers.mpc.regulation.tapped_grid import TappedGrid
from grid_models.arrays import Complexes, Floats
from grid_models.state import State

IMPLAUSIBLE_PU = 0.02
"""Measured powers that miss a measured voltage by this much teach nothing."""
ROUNDING = 1e-6
"""A smaller share of a signal is no error."""


class SignalDoubt:
    """The signals at the measured powers, against those at the planned ones."""

    def __init__(self, step_s: int) -> None:
        self._step_s = step_s
        self._margin: Margin | None = None
        self._expected_kva: Complexes | None = None
        """`(2, buses)`: the background and the devices' powers of the interval that was last planned."""
        self._expected_end_s = 0.0

    def expect(self, grid_forecast: GridForecast, device_kva: Complexes) -> None:
        self._expected_kva = np.array([grid_forecast.background_kva[:, 0], device_kva])
        self._expected_end_s = grid_forecast.window.start_s + self._step_s

    def learn(self, grid: TappedGrid) -> Floats:
        """Take in the interval before `grid`'s window. Returns the margin of each signal, or a single 0."""
        forecast = grid.grid_forecast
        just_ended = self._expected_end_s == forecast.window.start_s
        if just_ended and self._expected_kva is not None and forecast.power_kva is not None:
            background_kva, device_kva = self._expected_kva
            measured_kva = np.where(np.isfinite(forecast.power_kva), forecast.power_kva - device_kva, background_kva)
            both_kva = np.column_stack([measured_kva, background_kva])
            flow = forecast.network.solve(both_kva, np.column_stack([device_kva, device_kva]))
            if not (np.abs(flow.vm_pu[:, 0] - forecast.vm_pu) > IMPLAUSIBLE_PU).any():
                measured, expected = grid.signals(flow).T
                error = np.abs(measured - expected)
                self._margin = self._margin or Margin(len(error), self._step_s)
                self._margin.learn(np.where(error < ROUNDING * np.abs(expected), 0.0, error))
        return np.zeros(1) if self._margin is None else self._margin.value

    def state(self) -> State:
        return {
            "margin": self._margin and self._margin.state(),
            "expected_kva": self._expected_kva,
            "expected_end_s": self._expected_end_s,
        }

    def restore(self, state: State) -> None:
        if state["margin"] is not None:
            self._margin = Margin(0, self._step_s)
            self._margin.restore(state["margin"])
        self._expected_kva = state["expected_kva"]
        self._expected_end_s = state["expected_end_s"]
