"""The receding-horizon controller as a mosaik simulator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controllers.communication.settings import CommunicationTable
from controllers.fleets.registry import parse_state
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.estimation import CHECKED, Measurement
from controllers.mpc.settings import ControlTable
from grid_models.errors import InputError
from grid_models.messages.measurements import GridReadings
from grid_models.messages.message import floats
from grid_models.tables.events import EventTable
from grid_models.tables.grid import LoadTable
from grid_models.tables.series import PriceTable
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.builder import ControllerTables, build_horizon
from mosaik_adapters.grid import BUS_OUTPUTS
from mosaik_adapters.simulator import Inputs, Simulator, model, open_grid, received


class ControllerSimulator(Simulator):
    """The controller in mosaik. It reads the devices' `state`, and the grid's `measurements` or a `Meter` per bus.

    It takes no arguments. docs/simulators.md has the parameters of its models, with their units.
    """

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

    def create(self, num: int, model: str, prepared: GridController | None = None, **params: Any) -> list[Any]:  # type: ignore[override]
        """Create the controller, and after it any meters. docs/simulators.md lists their attributes, with their units.

        Args:
            num: The number of entities, which must be 1.
            model: "Controller" or "Meter".
            prepared: For scenario runs alone: the controller, already built.
            **params: A meter takes `bus`, a label of `net.bus`. The controller takes `grid`, `load`, `events` and
                `without` as the grid does, `price` (in currency per MWh) and `communication` with the keys of those
                tables, and the keys of `[control]`.
        """
        if model == "Meter":
            if not hasattr(self, "horizon") or "bus" not in params:
                raise InputError(f"{self.sid}: create the Controller first, then each Meter with its bus.")
            self.only_one(num, "Meter per bus", f"Meter-{params['bus']}" in self._meters)
            self._meters[f"Meter-{params['bus']}"] = int(self.horizon.buses.positions([params["bus"]])[0])
            return [{"eid": f"Meter-{params['bus']}", "type": model}]
        self.only_one(num, model, hasattr(self, "horizon"))
        self.controller: GridController = prepared or self._from_params(**params)
        self.horizon: RecedingHorizon = self.controller.horizon
        self.step_every(self.horizon.model.step_s)
        return [{"eid": "Controller", "type": model}]

    def _from_params(
        self,
        grid: Any = None,
        load: Mapping[str, Any] | None = None,
        price: Mapping[str, Any] | None = None,
        events: Sequence[Mapping[str, Any]] = (),
        without: Mapping[str, Sequence[int]] | None = None,
        communication: Mapping[str, Any] | None = None,
        **control: Any,
    ) -> GridController:
        opened, table = open_grid(grid)
        tables = ControllerTables(
            seed=self.seed,
            time=self.time,
            grid=table,
            control=ControlTable.parse(control, "control"),
            load=LoadTable.parse(load, "load"),
            price=PriceTable.parse(price, "price"),
            event=[EventTable.parse(event, "events") for event in events],
            communication=CommunicationTable.parse(communication, "communication"),
        )
        return GridController.around(opened, build_horizon(opened, tables, without, [], ends=True))

    def advance(self, step: int, inputs: Inputs) -> None:
        allowed_s = min(received(inputs, "Controller", "clock").values(), default=None)
        self.plan(step, inputs, np.inf if allowed_s is None else self.horizon.watchdog.allow(allowed_s))

    def plan(self, step: int, inputs: Inputs, deadline: float) -> None:
        messages = sorted(received(inputs, "Controller", "state").items())
        states = {sender: parse_state(message, sender, first=not step) for sender, message in messages}
        measurement = self._measurement(inputs)
        if not step:
            # No interval has passed, so any readings are the placeholders that mosaik asks for.
            measurement = Measurement.none(self.horizon.network, measurement.lines_out)
        set_points, report = self.controller.step_fleets(step, states, measurement, deadline)
        by_fleet = {fleet: message.plain() for fleet, message in set_points.items()}
        self._outputs = {"set_points": by_fleet, "report": report.plain()}

    def _measurement(self, inputs: Inputs) -> Measurement:
        # Each source may send some of the quantities.
        messages = received(inputs, "Controller", "measurements")
        given: dict[str, Any] = {}
        for sender, message in messages.items():
            given |= GridReadings.parse(message, sender).given()
        measurement = Measurement.of(GridReadings.model_construct(**given), self.horizon.network, ", ".join(messages))
        readings = {"vm_pu": measurement.vm_pu, "va_degree": measurement.va_degree}
        readings |= {"p_kw": measurement.power_kva.real, "q_kvar": measurement.power_kva.imag}
        for meter, position in self._meters.items():
            for attribute, (key, factor) in BUS_OUTPUTS.items():
                for value in inputs.get(meter, {}).get(attribute, {}).values():
                    readings[key][position] = floats([value])[0] / factor
                    if key in CHECKED:
                        measurement.expected[CHECKED.index(key), position] = True
        return measurement

    def output(self, entity: str, attribute: str) -> Any:
        return self._outputs[attribute] if attribute in self._outputs else super().output(entity, attribute)

    def finalize(self) -> None:
        if hasattr(self, "horizon"):
            self.controller.close()
