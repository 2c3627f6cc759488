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
from grid_models.messages.measurements import GridReadings, OrderedPositions
from grid_models.messages.message import floats
from grid_models.sites.table import SiteTable
from grid_models.tables.events import EventTable
from grid_models.tables.grid import LoadTable
from grid_models.tables.metering import MeteringTable
from grid_models.tables.series import PriceTable
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.api.forecasts import SERIES, fresh_forecast
from mosaik_adapters.api.result import SetPoint
from mosaik_adapters.api.scalar import MODELS, ScalarDevice, inputs_of, keys_of, output, outputs_of
from mosaik_adapters.builder import ControllerTables, build_horizon
from mosaik_adapters.grid import BUS_OUTPUTS
from mosaik_adapters.group_links import GroupLinks
from mosaik_adapters.meter_entities import LOADING, METER, check_meter, place_meter
from mosaik_adapters.planning_grid import planning_grid
from mosaik_adapters.simulator import Inputs, Simulator, model, open_grid, received


def _latest(inputs: Inputs, entity: str) -> dict[str, Any]:
    """The value at each of an entity's inputs that takes only one."""
    values = {}
    for attribute, by_source in inputs.get(entity, {}).items():
        if entity != "Controller" or attribute in SERIES:
            if len(by_source) > 1:
                raise InputError(f"{entity}: {attribute} is connected to {' and '.join(by_source)}. Connect only one.")
            values[attribute] = next(iter(by_source.values()), None)
    return values


class ControllerSimulator(Simulator):
    """The controller in mosaik. It hears of whole fleets and grids, or of single devices and meters.

    It takes no arguments. docs/simulators.md has the parameters of its models, with their units.
    """

    def __init__(self) -> None:
        params = [
            "grid",
            "load",
            "price",
            "events",
            "without",
            "communication",
            "metering",
            "sites",
            *ControlTable.model_fields,
        ]
        super().__init__(
            {
                "Controller": model(
                    params,
                    ["state", "census", "measurements", *SERIES],
                    ["set_points", "report", "status", "positions", "planned"],
                ),
                "Meter": METER,
                **{
                    kind: {"public": True, "params": keys_of(kind), "attrs": inputs_of(kind) + outputs_of(kind)}
                    for kind in MODELS
                },
            }
        )
        # Only a hybrid simulator can have an event among its outputs. This one wakes the groups.
        self.meta["type"] = "hybrid"
        self.meta["models"]["Controller"]["non-persistent"] = ["planned"]
        self._meters: dict[str, int] = {}
        self._devices: dict[str, ScalarDevice] = {}
        self._outputs: dict[str, Any] = {}
        self._set_points: dict[str, SetPoint] = {}
        self._by_hand = False
        self._group_links = GroupLinks()

    def create(self, num: int, model: str, prepared: GridController | None = None, **params: Any) -> list[Any]:  # type: ignore[override]
        """Create the controller, and after it any meters and devices. docs/simulators.md lists their attributes.

        Args:
            num: The number of entities. It must be 1, except for devices that have no name.
            model: "Controller", "Meter", "Battery", "PV", "EV" or "HeatPump".
            prepared: For scenario runs alone: the controller, already built.
            **params: A meter takes one of `bus`, `line`, `trafo` and `trafo3w`, a label of that table. A device takes
                the fields of its state, such as those of `BatteryState`. The controller takes `grid`, `load`, `events`
                and `without` as the grid does, `price` (in currency per MWh), `communication` and `metering` with the
                keys of those tables, `sites` as a list of `[[site]]` tables, and the keys of `[control]`.
        """
        if model == "Controller":
            self.only_one(num, model, hasattr(self, "horizon"))
            self.controller: GridController = prepared or self._from_params(**params)
            self.horizon: RecedingHorizon = self.controller.horizon
            self.loop = self.controller.loop
            self._by_hand = prepared is None
            self.step_every(self.loop.model.step_s)
            return [{"eid": "Controller", "type": model, "extra_info": {"plans_taps": self.horizon.regulation.orders}}]
        if not hasattr(self, "horizon"):
            raise InputError(f"{self.sid}: create the Controller first, then each {model}.")
        if model == "Meter":
            eid, position = place_meter(self.controller.places, params, self.sid)
            self.only_one(num, "Meter per bus or branch", eid in self._meters)
            self._meters[eid] = position
            return [{"eid": eid, "type": model}]
        return [self._add_device(model, params) for _ in range(num)]

    def _add_device(self, model: str, params: Mapping[str, Any]) -> dict[str, Any]:
        name = str(params.get("name", f"{model}-{len(self._devices)}"))
        if (eid := f"Device-{name}") in self._devices:
            raise InputError(f"{self.sid}: {model} '{name}': name: another device has it too. Give each its own.")
        self._devices[eid] = ScalarDevice(model, {**params, "name": name}, self.controller.places, self.timeline.start)
        return {"eid": eid, "type": model}

    def _from_params(
        self,
        grid: Any = None,
        load: Mapping[str, Any] | None = None,
        price: Mapping[str, Any] | None = None,
        events: Sequence[Mapping[str, Any]] = (),
        without: Mapping[str, Sequence[int]] | None = None,
        communication: Mapping[str, Any] | None = None,
        metering: Mapping[str, Any] | None = None,
        sites: Sequence[Mapping[str, Any]] = (),
        **control: Any,
    ) -> GridController:
        opened, table = open_grid(grid, self.seed)
        tables = ControllerTables(
            seed=self.seed,
            time=self.time,
            grid=table,
            control=ControlTable.parse(control, "control"),
            load=LoadTable.parse(load, "load"),
            price=PriceTable.parse(price, "price"),
            event=[EventTable.parse(event, "events") for event in events],
            site=[SiteTable.parse(site, "sites") for site in sites],
            communication=CommunicationTable.parse(communication, "communication"),
            metering=None if metering is None else MeteringTable.parse(metering, "metering"),
        )
        opened = planning_grid(opened, tables.control, [])
        return GridController.around(opened, build_horizon(opened, tables, without, [], ends=True), without)

    def advance(self, step: int, inputs: Inputs) -> None:
        allowed_s = min(received(inputs, "Controller", "clock").values(), default=None)
        self.plan(step, inputs, np.inf if allowed_s is None else self.loop.allow(allowed_s))

    def plan(self, step: int, inputs: Inputs, deadline: float) -> None:
        messages = sorted(received(inputs, "Controller", "state").items())
        states = {sender: parse_state(message, sender, first=not step) for sender, message in messages}
        censuses = self._group_links.take(
            received(inputs, "Controller", "census"), states, self.controller.horizon, step
        )
        states = dict(sorted({**states, **censuses}.items()))
        measurement = self._measurement(inputs)
        if not step:
            # No interval has passed, so any readings are the placeholders that mosaik asks for.
            measurement = Measurement.none(self.loop.network, measurement.lines_out)
        start_s = self.loop.model.time_s(step)
        notices = dict[str, str]()
        devices = [device.state(_latest(inputs, eid), start_s, notices) for eid, device in self._devices.items()]
        series = {key: value for key, value in _latest(inputs, "Controller").items() if key in SERIES}
        fresh = fresh_forecast(self.controller.places, self.controller.slots_at(start_s), **series) if series else None
        decision = self.controller.step_fleets(step, states, measurement, deadline, filter(None, devices), fresh)
        for state in states.values() if self._by_hand and not step else ():
            # Seeded devices are new to the grid. Only those that took over an element bear its name.
            members = ((state.agent, name, bus) for name, bus in zip(state.name, state.bus.tolist(), strict=True))
            notices |= self.controller.double_counting.notices(members, by_name=True)
        report = decision.report
        report.notices |= notices
        by_fleet = {fleet: message.plain() for fleet, message in decision.fleets.items() if fleet not in censuses}
        self._outputs = {
            "set_points": by_fleet,
            "report": report.plain(),
            "status": str(report.status),
            "planned": step,
        }
        self._set_points = decision.set_points
        self._outputs["positions"] = None
        if (regulation := self.loop.regulation).orders:
            self._outputs["positions"] = OrderedPositions(**regulation.controls.plain(regulation.positions)).plain()

    def _measurement(self, inputs: Inputs) -> Measurement:
        # Each source may send some of the quantities.
        messages = received(inputs, "Controller", "measurements")
        given: dict[str, Any] = {}
        for sender, message in messages.items():
            given |= GridReadings.parse(message, sender).given()
        measurement = Measurement.of(GridReadings.model_construct(**given), self.loop.network, ", ".join(messages))
        readings = {"vm_pu": measurement.vm_pu, "va_degree": measurement.va_degree}
        readings |= {"p_kw": measurement.power_kva.real, "q_kvar": measurement.power_kva.imag}
        for meter, position in self._meters.items():
            check_meter(meter, inputs.get(meter, {}), self.sid)
            if inputs.get(meter, {}).keys() & {"P[MW]", "Q[MVar]"} and meter[-1].isdigit():
                self.controller.places.of_reading(int(meter.removeprefix("Meter-")), True)
            for value in inputs.get(meter, {}).get(LOADING, {}).values():
                measurement.loading_percent[position] = floats([value])[0]
            for attribute, (key, factor) in BUS_OUTPUTS.items():
                for value in inputs.get(meter, {}).get(attribute, {}).values():
                    readings[key][position] = floats([value])[0] / factor
                    if key in CHECKED:
                        measurement.expected[CHECKED.index(key), position] = True
        return measurement

    def output(self, entity: str, attribute: str) -> Any:
        if entity in self._devices and attribute in outputs_of(self._devices[entity].model):
            return output(self._set_points.get(self._devices[entity].name), attribute)
        return self._outputs[attribute] if attribute in self._outputs else super().output(entity, attribute)

    def finalize(self) -> None:
        self._group_links.close()
        if hasattr(self, "horizon"):
            self.controller.close()
