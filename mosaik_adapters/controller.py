"""The receding-horizon controller as a mosaik simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from controllers.communication.settings import CommunicationTable
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.estimation import Measurement
from controllers.mpc.model import controller_model
from controllers.mpc.settings import ControlTable
from grid_models.errors import InputError
from grid_models.messages.message import floats, number
from grid_models.tables.events import EventTable, place_events
from grid_models.tables.grid import LoadTable
from grid_models.tables.series import PriceTable
from mosaik_adapters.grid import BUS_OUTPUTS
from mosaik_adapters.pacing.watchdog import Watchdog
from mosaik_adapters.simulator import Inputs, Simulator, model, open_grid, received


class ControllerSimulator(Simulator):
    """Hears of the grid through `measurements`, or through a `Meter` per bus, and of the devices through `state`."""

    def __init__(self) -> None:
        params = ["grid", "load", "price", "events", "without", "communication", *ControlTable.model_fields]
        super().__init__(
            {
                "Controller": model(params, ["state", "measurements"], ["set_points", "report"]),
                "Meter": {"public": True, "params": ["bus"], "attrs": list(BUS_OUTPUTS)},
            }
        )
        self._meters: dict[str, int] = {}
        self._outputs: dict[str, Any] = {}

    def create(self, num: int, model: str, prepared: RecedingHorizon | None = None, **params: Any) -> list[Any]:  # type: ignore[override]
        if model == "Meter":
            if not hasattr(self, "horizon") or "bus" not in params:
                raise InputError(f"{self.sid}: create the Controller first, then each Meter with its bus.")
            self.only_one(num, "Meter per bus", f"Meter-{params['bus']}" in self._meters)
            self._meters[f"Meter-{params['bus']}"] = int(self.horizon.buses.positions([params["bus"]])[0])
            return [{"eid": f"Meter-{params['bus']}", "type": model}]
        self.only_one(num, model, hasattr(self, "horizon"))
        self.horizon: RecedingHorizon = prepared or self._build(**params)
        self.step_every(self.horizon.model.timeline.step_s)
        return [{"eid": "Controller", "type": model}]

    def _build(
        self,
        grid: Any = None,
        load: Mapping[str, Any] | None = None,
        price: Mapping[str, Any] | None = None,
        events: Sequence[Mapping[str, Any]] = (),
        without: Mapping[str, Sequence[int]] | None = None,
        communication: Mapping[str, Any] | None = None,
        **control: Any,
    ) -> RecedingHorizon:
        opened, table = open_grid(grid)
        settings = ControlTable.parse(control, "control")
        timeline = self.time.timeline(settings.step)
        slots = settings.slots(self.time)
        placed = place_events([EventTable.parse(event, "events") for event in events], self.time, opened, [])
        background = LoadTable.parse(load, "load").background(opened, timeline, slots, [], without)
        prices = PriceTable.parse(price, "price").prices(timeline, slots, [])
        detail = None
        if timeline.step_s > self.time.step:
            detail = LoadTable.parse(load, "load").background(opened, self.time.timeline(), 0, [], without)
        known = controller_model(
            self.time, settings, opened.network, table.operating_limits, background, prices, placed, self.seed, detail
        )
        channel = CommunicationTable.parse(communication, "communication").channel(
            known.network(frozenset()).buses, self.time, known.seed
        )
        return RecedingHorizon(known, settings, channel)

    @cached_property
    def watchdog(self) -> Watchdog:
        """It takes the method's place once a step has a deadline. A method that sends nothing cannot be late."""
        horizon = self.horizon
        watchdog = Watchdog(horizon.method, lambda: horizon.spec.load()(horizon.channel, horizon.settings.options))
        if horizon.method.sends_set_points:
            horizon.method = watchdog  # type: ignore[assignment]
        return watchdog

    def advance(self, step: int, inputs: Inputs) -> None:
        allowed_s = min(received(inputs, "Controller", "clock").values(), default=None)
        self.plan(step, inputs, np.inf if allowed_s is None else self.watchdog.allow(allowed_s))

    def plan(self, step: int, inputs: Inputs, deadline: float) -> None:
        states = dict(sorted(received(inputs, "Controller", "state").items()))
        set_points, report = self.horizon.step(step, states, self._measurement(inputs), deadline)
        timing = {"start_s": step * self.timeline.step_s, "step_s": self.timeline.step_s}
        report = {"method": self.horizon.settings.method, **timing, **{key: number(v) for key, v in report.items()}}
        self._outputs = {"set_points": set_points, "report": report}

    def _measurement(self, inputs: Inputs) -> Measurement:
        measurement = Measurement.none(self.horizon.network)
        readings = {"vm_pu": measurement.vm_pu, "va_degree": measurement.va_degree}
        readings |= {"p_kw": measurement.power_kva.real, "q_kvar": measurement.power_kva.imag}
        for message in received(inputs, "Controller", "measurements").values():
            measurement = replace(measurement, lines_out=frozenset(message.get("lines_out", ())))
            # An interval that diverged had no voltages, and its loads are no guide to the next.
            for key, values in (readings | {"loading_percent": measurement.loading_percent}).items():
                if key in message and message.get("converged", True):
                    if len(message[key]) != len(values):
                        raise InputError(f"{self.sid}: {key} is measured on another grid than the controller's own.")
                    values[:] = floats(message[key])
            measurement.expected[:] = np.array([key in message for key in _CHECKED])[:, None] & message.get(
                "converged", True
            )
        for meter, position in self._meters.items():
            for attribute, (key, factor) in BUS_OUTPUTS.items():
                for value in inputs.get(meter, {}).get(attribute, {}).values():
                    readings[key][position] = floats([value])[0] / factor
                    if key in _CHECKED:
                        measurement.expected[_CHECKED.index(key), position] = True
        return measurement

    def output(self, entity: str, attribute: str) -> Any:
        return self._outputs[attribute] if attribute in self._outputs else super().output(entity, attribute)

    def finalize(self) -> None:
        if hasattr(self, "horizon"):
            self.horizon.method.close()


_CHECKED = ("vm_pu", "p_kw", "q_kvar")
"""In the order of `Measurement.expected`."""
