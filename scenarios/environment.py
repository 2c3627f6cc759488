"""A scenario as a Gymnasium environment. This module is imported only by `make_env`."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from gymnasium import spaces

from controllers.fleets.registry import parse_state
from controllers.mpc.estimation import Measurement
from controllers.mpc.settings import ControlTable
from grid_models.arrays import Floats
from grid_models.errors import InputError, suggest
from grid_models.messages.measurements import GridResults
from grid_models.messages.record import FleetRecord
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.messages.states.vehicles import EvFleetState
from grid_models.names import vehicle_of
from grid_models.tables.events import power_bounds
from grid_models.timeline import DAY_S
from mosaik_adapters.devices import FleetEntity
from mosaik_adapters.grid import GridSimulator
from mosaik_adapters.recording.costs import counted_parts
from scenarios.scenario import Source, read_scenario
from scenarios.study import prepare

PENALTIES = {"violation_steps": 10.0, "unserved_kwh": 1.0, "discomfort_kelvin_hours": 1.0}
"""In currency per unit of the summary's figure. Our assumptions."""
BOUND = 1e9
"""Stands for no bound, since a space must be finite."""
_DEVICE_STATES = ("remaining_kwh", "hours_left", "stored_kwh", "temperature_c")
_BY_DEVICE = ("present", "least_kw", "most_kw", "uncontrolled_kw", *_DEVICE_STATES)
_NOT_FIGURES = ("format", "complete", "step_s_median")


class ScenarioEnv(gymnasium.Env[dict[str, Any], Any]):
    """See `make_env`.

    Attributes:
        devices: The names of the devices, in the order of the observation's arrays and of the first actions.
        inverters: The names of those whose reactive power the remaining actions set.
    """

    def __init__(
        self, scenario: Source, changes: Mapping[str, Any] | None, penalties: Mapping[str, float] | None
    ) -> None:
        given = read_scenario(scenario, changes)
        if given.has_hardware:
            raise InputError("An environment cannot wait for hardware. Remove the tables sunspec, ocpp and plant.")
        control = ControlTable(method="uncontrolled", forecast=given.control.forecast, noise=given.control.noise)
        self._scenario = given.model_copy(update={"control": control})
        self._penalties = PENALTIES | dict(penalties or {})
        self._study = prepare(self._scenario)
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._step: int | None = None
        fleets = self._study.devices
        # A seeded vehicle keeps its place from night to night, and under any seed.
        self.devices = list(dict.fromkeys(name for fleet in fleets for name in sorted(map(self._owner, fleet.names))))
        self.inverters = [name for fleet in fleets if fleet.agent in ("pv", "wind") for name in fleet.names]
        if not self.devices:
            raise InputError("The scenario has no device, so there is nothing to act on. Add some, as [[ev]].")
        self._place = {name: position for position, name in enumerate(self.devices)}
        self._q_place = {name: position for position, name in enumerate(self.inverters, len(self.devices))}
        network = self._study.plant.network
        slots = self._study.controller.horizon.model.slots
        sizes = {"hour": 1, "vm_pu": len(network.buses), "loading_percent": len(network.branch_index)}
        sizes |= dict.fromkeys(("price_per_mwh", "base_kw", "cap_kw"), slots)
        sizes |= dict.fromkeys(_BY_DEVICE, len(self.devices))
        self.observation_space = spaces.Dict({key: spaces.Box(-BOUND, BOUND, (n,)) for key, n in sizes.items() if n})
        self.action_space = spaces.Box(-1.0, 1.0, (len(self.devices) + len(self.inverters),))

    def _owner(self, name: str) -> str:
        return vehicle_of(name) if any(table.count for table in getattr(self._scenario, "ev", ())) else name

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        first = self._step is None
        super().reset(seed=self._scenario.seed if seed is None and first else seed)
        if seed is None:
            seed = self._scenario.seed if first else int(self.np_random.integers(2**31))
        if not first or seed != self._scenario.seed:
            self._study = prepare(self._scenario.model_copy(update={"seed": seed}))
        self.close()
        self._folder = tempfile.TemporaryDirectory(prefix="gridloop-")
        self._recording = self._study.recording(Path(self._folder.name), {"seed": seed})
        self._grid = GridSimulator()
        self._grid.init("Grid", seed=seed, **self._scenario.time.plain())
        self._grid.create(1, "Grid", prepared=self._study.plant, children=False)
        self._entities = [FleetEntity(fleet, str(number)) for number, fleet in enumerate(self._study.devices)]
        self._step = 0
        self._loss = 0.0
        return self._observe(0, Measurement.none(self._study.plant.network)), self._figures()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        steps = self._study.plant.timeline.steps
        if self._step is None or self._step >= steps:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset.")
        action = np.asarray(action, float)
        if action.shape != self.action_space.shape or np.isnan(action).any():
            raise InputError(f"action: it must be {self.action_space.shape} numbers from -1 to 1, without NaN.")
        step = self._step
        cut_off = self._grid.output("Grid", "cut_off")
        for entity in self._entities:
            entity.advance(step, [self._set_points(entity.id, (action.clip(-1.0, 1.0) + 1) / 2)], [], cut_off)
        self._grid.advance(step, {"Grid": {"power": {entity.id: entity.power for entity in self._entities}}})
        seen = GridResults.parse(self._grid.output("Grid", "measurements"), "Grid")
        self._recording.add_interval(step, seen, [FleetRecord.parse(e.record, e.id) for e in self._entities])
        self._step = step + 1
        figures = self._figures()
        if unknown := [key for key in self._penalties if key not in figures and key not in PENALTIES]:
            raise InputError(f"penalties: the run has no figure '{unknown[0]}'. {suggest(unknown[0], figures)}")
        # The parts, since there is no total once a connection has gone unbilled for a step.
        loss = sum(figures[part.key] for part in counted_parts(figures))
        loss += sum(price * figures.get(key, 0.0) for key, price in self._penalties.items())
        reward = self._loss - loss
        self._loss = loss
        observation = self._observe(min(self._step, steps - 1), Measurement.of(seen, self._study.plant.network, "Grid"))
        return observation, float(reward), False, self._step == steps, figures

    def close(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()
            self._folder = None

    def _figures(self) -> dict[str, Any]:
        summary = self._recording.summary()
        return {key: x for key, x in summary.items() if isinstance(x, int | float) and key not in _NOT_FIGURES}

    def _set_points(self, key: str, shares: Floats) -> FleetSetPoints:
        if key not in self._ranges:
            return FleetSetPoints()
        names, least, most = self._ranges[key]
        # A vehicle that only another seed brings has no action, and charges at full power.
        shares = np.append(shares, 1.0)
        p_share = shares[[self._place.get(self._owner(name), -1) for name in names]]
        set_points = FleetSetPoints(name=names, p_kw=least[0] + p_share * (most[0] - least[0]))
        if len(least) > 1:
            q_share = np.array([shares[self._q_place[name]] if name in self._q_place else 0.5 for name in names])
            set_points.q_kvar = least[1] + q_share * (most[1] - least[1])
        return set_points

    def _observe(self, step: int, measurement: Measurement) -> dict[str, Any]:
        horizon = self._study.controller.horizon
        model = horizon.model
        states = {entity.id: parse_state(entity.state_message(), entity.id) for entity in self._entities}
        fleets, forecast = horizon.look_ahead(step, states, measurement)
        start_s = model.time_s(step)
        clock = pd.Timestamp(start_s, unit="s", tz=model.start.tz).tz_localize(None)
        seen: dict[str, Any] = {
            "hour": [clock.timestamp() % DAY_S / 3600],
            "vm_pu": np.nan_to_num(measurement.vm_pu, nan=1.0),
            "loading_percent": measurement.loading_percent,
            "price_per_mwh": model.prices.window(start_s, model.slots),
            "base_kw": np.pad(forecast.base_kw, (0, model.slots - len(forecast.base_kw)), "edge"),
            "cap_kw": power_bounds(model.events, start_s, model.step_s, model.slots)[1],
        }
        seen |= {key: np.zeros(len(self.devices) + 1) for key in _BY_DEVICE}
        self._ranges: dict[str, tuple[list[str], Floats, Floats]] = {}
        for key, fleet in fleets.items():
            least, most = fleet.device_bounds()[..., 0].swapaxes(1, 2)
            if isinstance(state := states[key], EvFleetState):
                # An agent plans only for the part of its need that falls within the horizon.
                most[0] = state.max_kw
            self._ranges[key] = (list(fleet.names), least, most)
            columns = {"present": 1.0, "least_kw": least[0], "most_kw": most[0]}
            columns |= {"uncontrolled_kw": fleet.uncontrolled()[:, 0, 0], **_levels(state, start_s)}
            at = [self._place.get(self._owner(name), -1) for name in fleet.names]
            for column, values in columns.items():
                seen[column][at] = values
        assert isinstance(self.observation_space, spaces.Dict)
        return {
            key: np.nan_to_num(np.clip(seen[key], -BOUND, BOUND))[: box.shape[0]].astype(np.float32)  # type: ignore[index]
            for key, box in self.observation_space.items()
        }


def _levels(state: FleetState, now_s: float) -> dict[str, Any]:
    levels = {key: getattr(state, key) for key in _DEVICE_STATES if hasattr(state, key)}
    if hasattr(state, "departure_s"):
        levels["hours_left"] = (state.departure_s - now_s) / 3600
    if hasattr(state, "modes_c"):
        levels["temperature_c"] = state.modes_c.sum(axis=0)
    return levels
