"""`GridController` as a HELICS federate."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import pandas as pd

from grid_models.errors import InputError, Problems, RunError, suggest
from grid_models.tables.time import TimeTable
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.api.forecasts import SERIES
from mosaik_adapters.api.measurements import Measurements
from mosaik_adapters.api.places import BRANCHES
from mosaik_adapters.api.result import StepResult
from mosaik_adapters.api.scalar import MODELS, ScalarDevice, inputs_of, output, outputs_of
from mosaik_adapters.api.tables import with_duration

_AT_BUS = ("vm_pu", "va_degree", "p_kw", "q_kvar")
_READINGS = {"bus": _AT_BUS, **dict.fromkeys(BRANCHES, ("loading_percent",))}
_MEASURED = ("p_kw", "q_kvar")
"""Of a device. Like the grid's readings, they count only if they are new."""


def run_federate(
    scenario: Mapping[str, Any],
    devices: Mapping[str, Mapping[str, Any]],
    subscriptions: Mapping[str, str],
    *,
    broker: str = "127.0.0.1",
    name: str = "gridloop",
    core_type: str = "zmq",
    without: Mapping[str, Any] | None = None,
) -> list[StepResult]:
    """Join a HELICS federation as its controller, and return the result of each step. See docs/other-worlds.md.

    It plans at time 0 and then every `time.step`, until `time.duration`. It publishes `NAME/DEVICE/p_set_kw`,
    `NAME/DEVICE/q_set_kvar`, for PV `NAME/DEVICE/limit_kw`, and the text `NAME/status`.

    Args:
        scenario: The tables of `GridController`. The federation's time 0 is `time.start`.
        devices: By name: the `model`, which is "Battery", "PV", "EV" or "HeatPump", and the fields of its state that
            do not change.
        subscriptions: For each of our inputs, the key of another federate's publication. An input is `DEVICE/FIELD`,
            `bus/LABEL/vm_pu` and so on, `line/LABEL/loading_percent`, `price_per_mwh`, `cap_kw` or `floor_kw`.
        broker: Its address, such as "127.0.0.1:23404". It must be running already.
        name: The federate's.
        core_type: That of the broker, such as "zmq" or "tcp".
        without: As for `GridController`.
    """
    try:
        import helics
    except ImportError:
        raise InputError("A federate needs HELICS. Install it with: pip install 'gridloop[helics]'") from None
    with ExitStack() as ending:
        controller = ending.enter_context(GridController(scenario, without))
        if isinstance(grid := scenario["grid"], Mapping) and str(grid.get("controls")).lower() == "planned":
            raise InputError('grid.controls: a federate publishes no tap positions. Choose "frozen" or "local".')
        ports = _Ports(controller, devices, subscriptions)
        try:
            info = helics.helicsCreateFederateInfo()
            helics.helicsFederateInfoSetCoreTypeFromString(info, core_type)
            # Without a name it would join the core of any other federate in this process.
            helics.helicsFederateInfoSetCoreName(info, f"{name}-core")
            helics.helicsFederateInfoSetBroker(info, broker)
            helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
            helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_TERMINATE_ON_ERROR, True)
            federate = helics.helicsCreateValueFederate(name, info)
            ending.callback(helics.helicsFederateDisconnect, federate)
            return _take_part(
                helics, federate, name, ports, TimeTable.parse(with_duration(scenario).get("time"), "time").duration
            )
        except helics.HelicsException as error:
            raise RunError(f"HELICS, with the broker at {broker}: {error}") from None


def _take_part(helics: Any, federate: Any, name: str, ports: "_Ports", duration_s: int) -> list[StepResult]:
    inputs = {}
    for number, (port, key) in enumerate(ports.keys.items()):
        # A plain subscription has no name, by which HELICS could say that nobody publishes it.
        handle = inputs[port] = helics.helicsFederateRegisterTypeInput(federate, f"{number}:{key}", "any")
        helics.helicsInputAddTarget(handle, key)
        helics.helicsInputSetOption(handle, helics.HELICS_HANDLE_OPTION_CONNECTION_REQUIRED, 1)
    outputs = {
        (device.name, attribute): helics.helicsFederateRegisterGlobalTypePublication(
            federate, f"{name}/{device.name}/{attribute}", "double"
        )
        for device in ports.devices.values()
        for attribute in outputs_of(device.model)
    }
    status = helics.helicsFederateRegisterGlobalTypePublication(federate, f"{name}/status", "string")
    helics.helicsFederateEnterExecutingMode(federate)
    results = []
    for time_s in range(0, duration_s, ports.step_s):
        if time_s:
            helics.helicsFederateRequestTime(federate, time_s)
        new = {port: _read(helics, handle) for port, handle in inputs.items() if helics.helicsInputIsUpdated(handle)}
        try:
            results.append(result := ports.step(time_s, new))
        except InputError as error:
            # The others would go on with the last set-points, and finish as if all were well.
            helics.helicsFederateGlobalError(federate, 2, str(error))
            raise
        for (device, attribute), handle in outputs.items():
            helics.helicsPublicationPublishDouble(handle, output(result.set_points.get(device), attribute))
        helics.helicsPublicationPublishString(status, result.status)
    return results


def _read(helics: Any, handle: Any) -> Any:
    if "vector" in helics.helicsInputGetPublicationType(handle):
        return helics.helicsInputGetVector(handle)
    return helics.helicsInputGetDouble(handle)


class _Ports:
    """From the values of the subscriptions to a step of the controller. A port is the parts of an input's name."""

    def __init__(
        self, controller: GridController, devices: Mapping[str, Mapping[str, Any]], subscriptions: Mapping[str, str]
    ) -> None:
        self._controller = controller
        self._start = controller.horizon.model.start
        self.step_s = controller.loop.model.step_s
        self.devices = dict[str, ScalarDevice]()
        self.keys = dict[tuple[Any, ...], str]()
        self._held = dict[tuple[Any, ...], Any]()
        problems = Problems()
        for name, given in devices.items():
            if (model := given.get("model")) not in MODELS:
                problems.add(f"devices: '{name}': model: {model!r} is not known. {suggest(model, MODELS)}")
                continue
            with problems.collect():
                parameters = {key: value for key, value in given.items() if key != "model"} | {"name": name}
                self.devices[name] = ScalarDevice(model, parameters, controller.places, self._start)
        problems.raise_any()
        for text, key in subscriptions.items():
            with problems.collect(f"subscriptions: '{text}': "):
                self.keys[self._port(text)] = key
        problems.raise_any()

    def _port(self, text: str) -> tuple[Any, ...]:
        owner, _, field = text.rpartition("/")
        table, _, label = owner.partition("/")
        port: tuple[Any, ...]
        if owner in self.devices:
            known = inputs_of(self.devices[owner].model)
            port = (owner, field)
        elif table in _READINGS and label:
            known = list(_READINGS[table])
            label, _, phase = label.partition("/")
            place: Any = int(label) if label.isdecimal() else label
            place = (place, phase) if phase else place
            places = self._controller.places
            if table == "bus":
                places.of_reading(place, field in _MEASURED)
            else:
                places.of_branch(table, place)
            port = (table, place, field)
        elif owner:
            raise InputError(f"'{owner}' is no device, bus or branch. {suggest(owner, [*self.devices, 'bus/LABEL'])}")
        else:
            known = list(SERIES)
            port = (field,)
        if field not in known:
            raise InputError(f"there is no input '{field}'. {suggest(field, known)}")
        return port

    def step(self, time_s: int, new: Mapping[tuple[Any, ...], Any]) -> StepResult:
        """`new` holds the values that were published since the last step."""
        self._held |= {port: value for port, value in new.items() if len(port) < 3 and port[-1] not in _MEASURED}
        series = {}
        fields: dict[str, dict[str, Any]] = {name: {} for name in self.devices}
        readings: dict[str, Any] = {key: {} for key in (*_AT_BUS, "loading_percent")}
        for port, value in (self._held | dict(new)).items():
            match port:
                case ("bus", label, field):
                    readings[field][label] = value
                case (table, label, field):
                    readings[field].setdefault(table, {})[label] = value
                case (name, field):
                    fields[name][field] = value
                case (field,):
                    series[field] = value
        now_s = self._start.timestamp() + time_s
        notices = dict[str, str]()
        states = [device.state(fields[name], now_s, notices) for name, device in self.devices.items()]
        now = self._start + pd.Timedelta(seconds=time_s)
        result = self._controller.step(now, filter(None, states), Measurements(**readings), **series)
        result.notices |= notices
        return result
