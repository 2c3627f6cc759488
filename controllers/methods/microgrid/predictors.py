"""The two ways of section 5.5 to know the voltages that a plan would bring about.

Powers are complex consumption in kVA, and all arrays are `(agents, slots)`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from controllers.errors import SolverError
from controllers.formulation.grid_forecast import GridForecast
from controllers.methods.microgrid.neighbourhood import Neighbourhood
from controllers.methods.microgrid.reduction import Reduction
from grid_models.arrays import Complexes, Floats

LARGEST_DROP = 0.2
"""The dual algorithm passes through powers that no grid could carry. Beyond this drop the layer goes on linearly."""


class PredictorView(NamedTuple):
    drop: Complexes
    squared: Floats
    """w: the squared magnitude of `1 - drop`, as the predictor has it."""
    load_kva: Complexes
    """All other load, as if drawn at the agents: the term that Lemma 5.4 reads from the neighbours' phasors."""


class Anchor(NamedTuple):
    """A solution of the power flow: the last interval as measured, or else the model's with idle devices."""

    drop: Complexes
    """`(agents, 1)`"""
    power_kva: Complexes
    """`(buses, 1)`"""
    bias: Complexes
    """`(agents, 1)`: the measured drop less the model's at the same powers."""


def find_anchor(grid_forecast: GridForecast, grid: Reduction) -> Anchor:
    network = grid_forecast.network
    background_kva = grid_forecast.background_kva[:, :1]
    phasor = (grid_forecast.vm_pu * np.exp(1j * np.radians(grid_forecast.va_degree)))[grid.buses]
    if grid_forecast.power_kva is not None and np.isfinite(grid_forecast.power_kva[grid.buses]).all():
        power_kva = np.where(np.isfinite(grid_forecast.power_kva), grid_forecast.power_kva, background_kva[:, 0])[
            :, None
        ]
        # Measured powers already hold their dependence on the voltage.
        modelled = network.solve(np.zeros_like(power_kva), power_kva).voltage[grid.nodes, 0]
        if np.isfinite(modelled).all():
            bias = (modelled - phasor) / grid.nominal
            bias = np.where(np.abs(bias) < LARGEST_DROP, bias, 0.0)
            return Anchor((1 - modelled / grid.nominal + bias)[:, None], power_kva, bias[:, None])
    flow = network.solve(background_kva)
    if not flow.converged[0]:
        raise SolverError("the base load has no power flow solution to start from")
    return Anchor(
        1 - flow.voltage[grid.nodes] / grid.nominal[:, None], background_kva, np.zeros((len(grid), 1), complex)
    )


class Predictor(ABC):
    momentum: ClassVar[float]
    """The most that the dual algorithm's multipliers bear with it, as found by trial."""

    def __init__(self, grid_forecast: GridForecast, grid: Reduction) -> None:
        self.grid_forecast = grid_forecast
        self.grid = grid
        self.anchor = find_anchor(grid_forecast, grid)
        # Ours: the thesis holds the loads between the agents constant, and we use their forecast.
        self._change_kva = grid.share @ (grid_forecast.background_kva - self.anchor.power_kva)
        self._load_kva = self._change_kva + np.conj(grid.admittance @ self.anchor.drop / grid.turn)

    @abstractmethod
    def predict(self, talk: Neighbourhood, power_kva: Complexes) -> PredictorView:
        """What each agent has learnt after one exchange."""

    @abstractmethod
    def exact(self, power_kva: Complexes) -> PredictorView:
        """What the exchange converges to, for an observer."""

    def resolved(self, talk: Neighbourhood) -> float:
        """The share of a change that one exchange brings to light."""
        return 1.0

    def _linear(self, power_kva: Complexes) -> Complexes:
        """Lemma 5.2, around the anchor: the change of the drops."""
        return self.grid.turn * self.grid.impedance @ np.conj(self._change_kva + power_kva)


class JacobiPredictor(Predictor):
    """Section 5.5.2: the linear model, solved among neighbours."""

    momentum = 0.98
    _change: Complexes | None = None

    def resolved(self, talk: Neighbourhood) -> float:
        return talk.resolved

    def predict(self, talk: Neighbourhood, power_kva: Complexes) -> PredictorView:
        if self._change is None:
            self._change = np.zeros_like(power_kva)
            self._heard_kva = self._load_kva
            self._told = False
        if not self._told:
            flow_kva = np.conj(talk.combine("measured", self.anchor.drop) / self.grid.turn)
            self._heard_kva = self._change_kva + flow_kva
            self._told = talk.channel.reliable
        self._change = talk.solve("voltage", self.grid.turn * np.conj(self._change_kva + power_kva), self._change)
        return self._view(self._change)._replace(load_kva=self._heard_kva)

    def exact(self, power_kva: Complexes) -> PredictorView:
        return self._view(self._linear(power_kva))

    def _view(self, change: Complexes) -> PredictorView:
        return PredictorView(
            self.anchor.drop + change, np.abs(1 - self.anchor.drop) ** 2 - 2 * change.real, self._load_kva
        )


class PowerFlowLayer(Predictor):
    """Section 5.5.1: one more agent, which knows the grid, hears all powers and answers with their AC flow."""

    momentum = 0.9
    _voltage: Complexes | None = None

    def predict(self, talk: Neighbourhood, power_kva: Complexes) -> PredictorView:
        view = self.exact(talk.to_layer("power", power_kva))
        drop, load_kva = talk.from_layer("voltage", np.stack([view.drop, view.load_kva], axis=1)).swapaxes(0, 1)
        return PredictorView(drop.copy(), np.abs(1 - drop) ** 2, load_kva.copy())

    def exact(self, power_kva: Complexes) -> PredictorView:
        grid = self.grid
        grid_forecast = self.grid_forecast
        pull = grid.turn * grid.impedance @ np.conj(power_kva)
        share = LARGEST_DROP / np.maximum(np.abs(pull).max(axis=0), LARGEST_DROP)
        device_kva = np.zeros_like(grid_forecast.background_kva)
        device_kva[grid.buses] = share * power_kva
        flow = grid_forecast.network.solve(grid_forecast.background_kva, device_kva, self._voltage, 1e-8)
        self._voltage = flow.voltage if flow.converged.all() else None
        drop = 1 - flow.voltage[grid.nodes] / grid.nominal[:, None] + self.anchor.bias + (1 - share) * pull
        if self._voltage is None:
            drop = np.where(flow.converged, drop, self.anchor.drop + self._linear(power_kva))
        return PredictorView(drop, np.abs(1 - drop) ** 2, np.conj(grid.admittance @ drop / grid.turn) - power_kva)
