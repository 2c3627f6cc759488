"""Algorithm 3: dual decomposition, with a multiplier for every limit of every agent."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from controllers.fleets.storage.batteries import BatteryFleet
from controllers.fleets.storage.inverters import InverterFleet
from controllers.methods.microgrid.iteration import MicrogridIteration
from grid_models.arrays import Complexes, Floats

STEP_SHARE = 0.95
"""Of the bound 2 / rho(M) of Theorem 5.1."""
LOCAL_TOLERANCE = 1e-3
"""Of the width of a device's limit."""
LOCAL = ("active", "energy", "reactive")


class Resources(NamedTuple):
    """Each agent as one lossless battery (section 5.2.2) beside one generator that cannot be curtailed."""

    sun_kw: Floats
    """`(agents, slots)`, negative."""
    bounds: dict[str, Floats]
    """`(2, agents, slots)`, the upper first: on the battery's kW, on their running sum, and on the kvar."""


class DualAscent(MicrogridIteration):
    _power_kva: Complexes | None = None
    _load_kva: Complexes | None = None
    _moved_kva = np.inf

    def advance(self) -> None:
        task = self.task
        talk = self.talk
        grid = self.grid
        power_kva = self._power()
        view = self.predictor.predict(talk, power_kva)
        # Equation (5.12), for the powers that the last multipliers gave.
        pace = self.pace * talk.ready[:, None] * (self._power_kva is not None)
        for name, excess in {"voltage": task.excess(view), **self._excesses(power_kva)}.items():
            last = self.multipliers.get(name, 0.0)
            raised = self._ahead.get(name, last) + pace * self._steps[name] * excess
            now = np.minimum(np.maximum(raised, 0.0), task.dearest if name == "voltage" else np.inf)
            self.multipliers[name], self._ahead[name] = now, now + self._momentum * (now - last)
        net = {name: upper - lower for name, (upper, lower) in self._ahead.items()}
        price = net["active"] + net["energy"][:, ::-1].cumsum(axis=1)[:, ::-1] + 1j * net["reactive"]
        # Equations (5.13) and (5.14).
        pushed = talk.combine("price", price + task.energy_price)
        # Ours: where Assumption 5.2 is far from true, the phasors misplace the load, and must be believed gradually.
        known_kva = view.load_kva if self._load_kva is None else self._load_kva
        self._load_kva = known_kva + grid.trust * (view.load_kva - known_kva)
        wanted_kva = (grid.turn * net["voltage"] - pushed / 2) / task.curvature - self._load_kva
        if talk.ready.any():
            self._power_kva = np.where(talk.ready[:, None], wanted_kva, power_kva)
            self._moved_kva = float(np.abs(self._power_kva - power_kva).max())

    def schedules(self) -> list[Floats]:
        """An agent shares its powers among its devices by their limits, and each takes the nearest that it can do."""
        power_kva = self._power()
        sun_kw, bounds = self._resources
        wanted = []
        for fleet, start in zip(self.problem.fleets, self.start, strict=True):
            at = self.task.agent[fleet.node]
            x = fleet.safe()
            if isinstance(fleet, InverterFleet):
                share = power_kva.imag / np.maximum(bounds["reactive"][0], 1e-9)
                x[:, 1] = _spare_kvar(fleet) * np.clip(share[at], -1.0, 1.0)
            elif isinstance(fleet, BatteryFleet):
                share = (power_kva.real - sun_kw) / np.maximum(bounds["active"][0], 1e-9)
                x[:, 0] = fleet.max_kw[:, None] * share[at]
            wanted.append(np.where((at >= 0)[:, None, None] & (self._power_kva is not None), x, start))
        return self.within_limits(wanted)

    def distance(self) -> float:
        """What the multipliers charge for the distances from their limits. It is zero at a fixed point."""
        excesses = self._excesses(self._power())
        widths = self._widths
        if self._moved_kva > LOCAL_TOLERANCE * widths["active"].max():
            return np.inf
        if any((excesses[name] > LOCAL_TOLERANCE * widths[name]).any() for name in LOCAL):
            return np.inf
        view = self.predictor.exact(self._power())
        if not self.task.holds(view, self.multipliers["voltage"]):
            return np.inf
        excesses["voltage"] = np.minimum(self.task.excess(view), 0.0)
        return float(sum(np.vdot(self.multipliers[name], np.abs(excess)) for name, excess in excesses.items()))

    @cached_property
    def _ahead(self) -> dict[str, Floats]:
        """The multipliers that the powers answer: carried on by their momentum."""
        return {}

    @cached_property
    def _momentum(self) -> float:
        """Ours, after Nesterov. It needs news that is never late."""
        return self.predictor.momentum * (not self.published and self.pace == 1 and self.talk.channel.reliable)

    def _power(self) -> Complexes:
        return self.task.power_kva(self.start) if self._power_kva is None else self._power_kva

    def _excesses(self, power_kva: Complexes) -> dict[str, Floats]:
        stored_kw = power_kva.real - self._resources.sun_kw
        sides = np.array([1.0, -1.0])[:, None, None]
        values = zip(LOCAL, (stored_kw, stored_kw.cumsum(axis=1), power_kva.imag), strict=True)
        return {name: sides * (value - self._resources.bounds[name]) for name, value in values}

    @cached_property
    def _resources(self) -> Resources:
        hours = self.task.grid_forecast.window.hours
        sums = np.zeros((5, len(self.grid) + 1, self.problem.slots))
        sun_kw, spare_kvar, max_kw, fullest, emptiest = sums
        for fleet in self.problem.fleets:
            at = self.task.agent[fleet.node]
            if isinstance(fleet, InverterFleet):
                np.add.at(sun_kw, at, -fleet.available_kw)
                np.add.at(spare_kvar, at, _spare_kvar(fleet))
            elif isinstance(fleet, BatteryFleet):
                chain = fleet.chain
                np.add.at(max_kw, at, fleet.max_kw[:, None])
                np.add.at(fullest, at, (np.minimum(chain.ceiling, chain.high) - chain.start[:, None]) / hours)
                np.add.at(emptiest, at, (np.maximum(chain.floor, chain.low) - chain.start[:, None]) / hours)
        bounds = np.array([[max_kw, -max_kw], [fullest, emptiest], [spare_kvar, -spare_kvar]])[:, :, :-1]
        return Resources(sun_kw[:-1], dict(zip(LOCAL, bounds, strict=True)))

    @cached_property
    def _widths(self) -> dict[str, Floats]:
        """`(agents, 1)`: the thesis's Delta V and beta. An agent without the resource goes by its size."""
        widths = {name: (b[0] - b[1]).max(axis=1, keepdims=True) for name, b in self._resources.bounds.items()}
        size = np.maximum(widths["active"] + widths["reactive"] - self._resources.sun_kw.min(axis=1)[:, None], 1e-3)
        return {name: np.where(width > 1e-3 * size, width, size) for name, width in widths.items()}

    @cached_property
    def _steps(self) -> dict[str, Floats]:
        """`(agents, 1)` for each kind of multiplier: one gamma times a weight."""
        grid = self.grid
        curvature = self.task.curvature
        # The squared norm of a running sum over the slots.
        summing = 1 / (2 * np.sin(np.pi / (4 * self.problem.slots + 2))) ** 2
        if self.published:
            weights = {"voltage": np.ones((len(grid), 1)), **{name: self._widths[name] ** -2.0 for name in LOCAL}}
        else:
            # Ours: each multiplier is weighted by how weakly its own limit answers it.
            own = curvature / np.diag(grid.admittance)[:, None]
            weights = {"voltage": self.voltage_steps(), "active": own, "energy": own / summing, "reactive": own}
        # M of Definition 5.4 has the non-zero eigenvalues of this smaller matrix, at the stiffest shape over time.
        along = np.array([grid.turn.real, grid.turn.imag])
        coupling = np.kron(np.outer(along, along), 4 * grid.impedance @ (weights["voltage"] * grid.impedance))
        coupling += np.diag(np.append(weights["active"] + summing * weights["energy"], weights["reactive"]))
        root = np.kron(np.eye(2), np.linalg.cholesky(grid.admittance))
        radius = np.linalg.eigvalsh(root.T @ coupling @ root)[-1] / curvature
        # Momentum narrows the stable range to two thirds.
        gamma = STEP_SHARE * 2 / radius * (2 / 3 if self._momentum else 1.0)
        return {name: gamma * weight for name, weight in weights.items()}


def _spare_kvar(fleet: InverterFleet) -> Floats:
    return np.sqrt(np.maximum(fleet.max_kva[:, None] ** 2 - fleet.available_kw**2, 0.0))
