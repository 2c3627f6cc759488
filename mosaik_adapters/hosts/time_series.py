"""`GridController` as one of pandapower's controllers."""

import copy
import logging
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandapower.control.basic_controller import Controller

from grid_models.devices.storage.batteries import EFFICIENCY, gained_kwh
from grid_models.devices.storage.battery_table import SOC, storage_values
from grid_models.errors import InputError
from grid_models.grids.injections import positions
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.api.measurements import Measurements
from mosaik_adapters.api.result import StepResult
from mosaik_adapters.api.states import BatteryState, DeviceState, PvState
from mosaik_adapters.api.values import instant_s
from mosaik_adapters.hosts.net_values import background_kva, coming_kva, peak_kw

log = logging.getLogger("gridloop")

MOST_PLANS = 4
"""In one time step. A step is planned again when another controller has moved a tap or a switch."""
Labels = Iterable[int] | Literal["all"]


class PandapowerController(Controller):
    """Steers a net's own `storage` and `sgen` elements inside pandapower's `run_timeseries`. See docs/other-worlds.md.

    Args:
        net: The net, to whose controllers it adds itself.
        scenario: The tables of `GridController`, without `grid.source` and `load`. Time step 0 is at `time.start`.
        storage: The labels of the storages to steer, or "all".
        sgen: The same for static generators, which it treats as PV inverters.
        **options: Those of pandapower's `Controller`, such as `order` and `level`.

    Attributes:
        results: The `StepResult` of each time step of the last run.
    """

    json_excludes = [*Controller.json_excludes, "_controller", "_tables", "_measurements", "results"]  # noqa: RUF012

    def __init__(
        self,
        net: Any,
        scenario: Mapping[str, Any] | None = None,
        storage: Labels = "all",
        sgen: Labels = "all",
        **options: Any,
    ) -> None:
        self._tables = dict(scenario or {})
        if "load" in self._tables or "source" in self._tables.get("grid", {}):
            raise InputError("scenario: the grid and its load are those of the net. Remove grid.source and load.")
        if self._tables.get("grid", {}).get("unbalanced"):
            raise InputError("grid.unbalanced: it steers balanced time series only. Use GridController in a loop.")
        if self._tables.get("control", {}).get("correct_every"):
            raise InputError(
                "control.correct_every: a time series plans at each of its steps. Remove the key, or call "
                "GridController in a loop."
            )
        self._steered = {"storage": _labels(net, "storage", storage), "sgen": _labels(net, "sgen", sgen)}
        self._time_step: Any = 0
        self._start(net)
        self._batteries(net)
        super().__init__(net, **{"initial_run": False} | options)

    def _start(self, net: Any) -> None:
        """Begin a run, on the net as it is now."""
        model = copy.copy(net)
        model["controller"] = net.controller.iloc[:0]
        model.pop("profiles", None)
        tables = self._tables | {"grid": {**self._tables.get("grid", {}), "source": model}}
        self._controller = GridController(tables, self._steered)
        self._origin_s = self._controller.horizon.model.time_s(0)
        self._measurements: Measurements | None = None
        self._plans = 0
        self._positions: dict[str, Any] = {}
        self._written: dict[int, tuple[list[float], list[float]]] = {}
        """For each generator, its P and Q before they were steered, and after."""
        self.results: dict[Any, StepResult] = {}

    def time_step(self, net: Any, time: Any) -> None:
        """Called by pandapower at the start of a time step.

        Args:
            net: The net.
            time: The time step: a whole number, or a time.
        """
        if not self.results or self._time(time) <= self._time(self._time_step):
            self._start(net)
        self._time_step = time

    def initialize_control(self, net: Any) -> None:
        """Called by pandapower before its control loop.

        Args:
            net: The net.
        """
        self._plans = 0

    def is_converged(self, net: Any) -> bool:
        """Whether the step has a plan, for the taps and switches as they are now.

        Args:
            net: The net.
        """
        return self._plans >= MOST_PLANS or (self._plans > 0 and self._positions == self._read_positions(net))

    def control_step(self, net: Any) -> None:
        """Plan, and write the set-points to the net.

        Args:
            net: The net.
        """
        self._restore_generators(net)
        slots = self._controller.horizon.model.slots
        load_kva = background_kva(net, self._steered, self._time_step, slots)
        self._positions = self._read_positions(net)
        result = self._controller.step(
            self._time(self._time_step),
            [*self._batteries(net), *self._inverters(net, slots)],
            self._measurements,
            load_kw=dict(zip(net.bus.index, load_kva.real, strict=True)),
            load_kvar=dict(zip(net.bus.index, load_kva.imag, strict=True)),
            **self._positions,
        )
        self._measurements = None
        self._plans += 1
        self.results[self._time_step] = result
        if "fallback" in result.notices:
            log.warning("Time step %s: %s", self._time_step, result.notices["fallback"])
        self._move(net, result)
        for table, sign in (("storage", 1), ("sgen", -1)):
            for label in self._steered[table]:
                if (point := result.set_points.get(f"{table}{label}")) is not None:
                    per_kw = sign / 1e3 / net[table].at[label, "scaling"]
                    powers = [per_kw * point.p_kw + 0.0, per_kw * point.q_kvar + 0.0]
                    if table == "sgen":
                        self._written[label] = (_powers(net, label), powers)
                    net[table].at[label, "p_mw"], net[table].at[label, "q_mvar"] = powers

    def finalize_step(self, net: Any, time: Any) -> None:
        """Called by pandapower after a time step. It moves `soc_percent` on, and gives generators their power back.

        Args:
            net: The net.
            time: The time step.
        """
        self._restore_generators(net)
        if not net.converged or time not in self.results:
            return
        hours = self._controller.horizon.model.step_s / 3600
        for label, state in zip(self._live(net, "storage").index, self._batteries(net), strict=True):
            p_kw = np.array(self.results[time].set_points[state.name].p_kw)
            soc = state.soc + gained_kwh(p_kw, np.array(state.efficiency), hours) / state.capacity_kwh
            net.storage.at[label, "soc_percent"] = 100 * float(np.clip(soc, 0.0, 1.0))
        loading = {table: net[f"res_{table}"]["loading_percent"].copy() for table in ("line", "trafo", "trafo3w")}
        self._measurements = Measurements(
            vm_pu=net.res_bus["vm_pu"].copy(), loading_percent=loading, **self._read_positions(net)
        )

    def _move(self, net: Any, result: StepResult) -> None:
        """Set the positions that were planned, if any."""
        controls = self._controller.grid.controls
        for actuators, column, orders in (
            (controls.tap_changers, "tap_pos", result.tap_pos),
            (controls.capacitors, "step", result.shunt_step),
        ):
            for actuator in actuators:
                if (position := orders.get(actuator.name, orders.get(actuator.index))) is not None:
                    net[actuator.element].at[actuator.index, column] = position
        self._positions = self._read_positions(net)

    def _time(self, time_step: Any) -> pd.Timestamp:
        model = self._controller.horizon.model
        if isinstance(time_step, Integral):
            return pd.Timestamp(self._origin_s + int(time_step) * model.step_s, unit="s", tz="UTC")
        return pd.Timestamp(instant_s(time_step, model.start.tz), unit="s", tz="UTC")

    def _live(self, net: Any, table: str) -> pd.DataFrame:
        rows = net[table].loc[self._steered[table]]
        return rows[rows["in_service"].to_numpy(bool) & (rows["scaling"] > 0)]

    def _batteries(self, net: Any) -> list[BatteryState]:
        rows = self._live(net, "storage")
        saved = pd.DataFrame(storage_values(rows.assign(p_mw=0.0)), rows.index)
        saved = saved.fillna({"soc": SOC, "min_soc": 0.0, "efficiency": EFFICIENCY})
        if len(unknown := saved.index[saved["capacity_kwh"].isna()]):
            raise InputError(f"storage {unknown[0]}: max_e_mwh: it must be above 0. Set it, or leave the storage out.")
        return [
            BatteryState(name=f"storage{label}", bus=rows.at[label, "bus"], **values)
            for label, values in saved.to_dict("index").items()
        ]

    def _inverters(self, net: Any, slots: int) -> list[DeviceState]:
        rows = self._live(net, "sgen")
        at = net.sgen.index.get_indexer(rows.index)
        available_kw = coming_kva(net, "sgen", self._time_step, slots).real[at]
        rated_kva = 1e3 * rows["sn_mva"].to_numpy(float)
        rated_kva = np.where(rated_kva > 0, rated_kva, peak_kw(net, "sgen")[at])
        return [
            PvState(name=f"sgen{label}", bus=bus, max_kva=max_kva, available_kw=sun_kw)
            for label, bus, max_kva, sun_kw in zip(rows.index, rows["bus"], rated_kva, available_kw, strict=True)
            if max_kva > 0
        ]

    def _restore_generators(self, net: Any) -> None:
        """A generator's `p_mw` says what is available, so a curtailed value must not be read as that."""
        for label, (before, written) in self._written.items():
            if _powers(net, label) == written:
                net.sgen.at[label, "p_mw"], net.sgen.at[label, "q_mvar"] = before
        self._written = {}

    def _read_positions(self, net: Any) -> dict[str, Any]:
        grid = self._controller.grid
        controls = grid.controls
        lines = grid.net.line["in_service"].astype(bool) & ~net.line["in_service"].astype(bool)
        taps = {tap.index: net[tap.element].at[tap.index, "tap_pos"] for tap in reversed(controls.tap_changers)}
        return {
            "tap_pos": pd.Series(taps, dtype=float).dropna().to_dict(),
            "shunt_step": {shunt.index: net.shunt.at[shunt.index, "step"] for shunt in controls.capacitors},
            "switches": net.switch["closed"].to_dict(),
            "lines_out": lines.index[lines].tolist(),
        }


def _powers(net: Any, label: int) -> list[float]:
    return [net.sgen.at[label, "p_mw"], net.sgen.at[label, "q_mvar"]]


def _labels(net: Any, table: str, given: Labels) -> list[int]:
    if isinstance(given, str) and given == "all":
        return list(net[table].index.tolist())
    labels = np.ravel(list(given) if isinstance(given, Iterable) and not isinstance(given, str) else given).tolist()
    positions(net, table, labels, table)
    return list(dict.fromkeys(labels))
