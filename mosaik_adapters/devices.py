"""Fleets of devices as a mosaik simulator."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from grid_models.arrays import Ints
from grid_models.devices.devices import Devices, Orders, StudyContext
from grid_models.devices.kinds import KINDS, build_devices
from grid_models.errors import InputError, first_few
from grid_models.messages.message import floats, listed
from grid_models.messages.power import NO_POWER, FleetPower
from grid_models.messages.record import FleetRecord
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import UncontrollableFleetState
from grid_models.phases import phase_names
from mosaik_adapters.simulator import NOT_PLANNED, Inputs, Simulator, child_model, model, open_grid, received

_SET_POINTS = ("p_set_kw", "q_set_kvar")
_OUTPUTS = {"p_kw": (0, 1.0), "q_kvar": (1, 1.0), "P[MW]": (0, 1e-3), "Q[MVar]": (1, 1e-3)}


class DeviceSimulator(Simulator):
    """Simulates devices in mosaik. Each entity is a fleet, and its children are its single devices.

    A fleet takes `set_points` and `cut_off`, and gives `power`, `state` and `record`; see docs/messages.md. A child
    takes `p_set_kw` in kW and `q_set_kvar` in kvar, and gives `p_kw`, `q_kvar`, `P[MW]` and `Q[MVar]`. Consumption is
    positive.
    """

    def __init__(self) -> None:
        self._kinds = {kind.model: name for name, kind in KINDS.items()}
        models = {
            kind.model: model(
                ["grid", "tables", "children", *kind.table.model_fields],
                ["set_points", "cut_off"],
                ["power", "state", "record"],
            )
            for kind in KINDS.values()
        }
        super().__init__({**models, "Device": child_model([*_SET_POINTS, *_OUTPUTS])})
        self._fleets: dict[str, FleetEntity] = {}
        self._children: dict[str, tuple[FleetEntity, int]] = {}

    def create(  # type: ignore[override]
        self,
        num: int,
        model: str,
        grid: Any = None,
        tables: Sequence[Mapping[str, Any]] = (),
        children: bool = True,
        prepared: Devices | None = None,
        **keys: Any,
    ) -> list[Any]:
        """Make one fleet.

        Args:
            num: Must be 1.
            model: The kind of device, such as "EV" or "Battery".
            grid: The grid that the devices are in, as the grid simulator takes it.
            tables: Several scenario tables that make one fleet, in place of `keys`.
            children: Whether each device becomes a child entity.
            prepared: Devices that are already built, in place of `grid`, `tables` and `keys`.
            **keys: The keys of the kind's scenario table, in the units that their names end in.
        """
        if num != 1:
            raise InputError(f"{self.sid}: one {model} entity is a whole fleet. Create each fleet by its own call.")
        devices = self._build(self._kinds[model], grid, tables or [keys]) if prepared is None else prepared
        eid = f"{model}-{len(self._fleets)}"
        fleet = self._fleets[eid] = FleetEntity(devices, f"{self.sid}.{eid}")
        members = []
        for index, (name, bus) in enumerate(zip(devices.names, devices.bus.tolist(), strict=True) if children else ()):
            self._children[f"{eid}/{name}"] = fleet, index
            members.append({"eid": f"{eid}/{name}", "type": "Device", "extra_info": {"name": name, "bus": bus}})
        adopted = {table: [int(label) for label in labels] for table, labels in devices.adopted.items()}
        return [
            {
                "eid": eid,
                "type": model,
                "children": members,
                "extra_info": {"state": fleet.state_message(), "adopted": adopted},
            }
        ]

    def _build(self, kind: str, grid: Any, tables: Sequence[Mapping[str, Any]]) -> Devices:
        context = StudyContext(self.timeline, self.time.slots(), open_grid(grid, self.seed)[0], self.seed)
        built = build_devices(kind, [KINDS[kind].table.parse(table, kind) for table in tables], context)
        if len(built) != 1:
            raise InputError(f"{self.sid}: these tables make fleets of different sorts. Create one entity for each.")
        return built[0]

    def advance(self, step: int, inputs: Inputs) -> None:
        single: dict[FleetEntity, list[tuple[int, int, Any]]] = {fleet: [] for fleet in self._fleets.values()}
        for entity in inputs:
            for component, attribute in enumerate(_SET_POINTS) if entity in self._children else ():
                fleet, index = self._children[entity]
                single[fleet] += [(component, index, value) for value in received(inputs, entity, attribute).values()]
        for eid, fleet in self._fleets.items():
            set_points, cut_off = self._received(eid, inputs)
            fleet.advance(step, set_points, single[fleet], cut_off)

    def _received(self, eid: str, inputs: Inputs) -> tuple[list[FleetSetPoints], list[int]]:
        """The set-points that controllers have sent to a fleet, and the buses without supply."""
        full_id = self._fleets[eid].id
        set_points = []
        for sender, by_fleet in received(inputs, eid, "set_points").items():
            if by_fleet == NOT_PLANNED:
                raise InputError(
                    f"{sender}: it had no set-points when {self.sid} stepped. Start only the controller and the groups "
                    "within world.group(), give them the same step, and wire them by connect_loop."
                )
            if not isinstance(by_fleet, Mapping):
                raise InputError(
                    f"{sender}: its set_points message is a {type(by_fleet).__name__}. "
                    f"Send a dict by the fleets' full ids, such as '{full_id}'."
                )
            if full_id in by_fleet:
                set_points.append(FleetSetPoints.parse(by_fleet[full_id], sender))
        return set_points, [bus for buses in received(inputs, eid, "cut_off").values() for bus in buses]

    def output(self, entity: str, attribute: str) -> Any:
        if entity in self._children and attribute in _OUTPUTS:
            fleet, index = self._children[entity]
            component, factor = _OUTPUTS[attribute]
            return factor * float(fleet.drawn[component, index])
        if entity in self._fleets and attribute in ("power", "state", "record"):
            fleet = self._fleets[entity]
            return fleet.state_message() if attribute == "state" else getattr(fleet, attribute)
        return super().output(entity, attribute)


class FleetEntity:
    """Turns messages into a fleet's orders, and its outcome into messages."""

    def __init__(self, devices: Devices, full_id: str) -> None:
        self.devices = devices
        self.id = full_id
        self._next_step = 0
        self._names = np.array(devices.names, dtype=object)
        self._index = {name: index for index, name in enumerate(devices.names)}
        self._told = np.full((2, len(devices)), np.nan)
        self.drawn = np.zeros((2, len(devices)))
        self._supplied = np.ones(len(devices), bool)
        self._active = np.zeros(0, np.int64)
        self.power: dict[str, Any] = NO_POWER
        self._sent: dict[str, Any] = {}

    def state_message(self) -> dict[str, Any]:
        """For the coming interval, as JSON values."""
        state = self.devices.state_message(self._next_step)
        plain = state.plain(self._sent)
        if self.devices.phases is not None:
            plain["phases"] = phase_names(self.devices.phases[[self._index[name] for name in state.name]])
        return plain if isinstance(state, UncontrollableFleetState) else plain | {"drawn": self.power}

    def orders(
        self, set_points: Sequence[FleetSetPoints], single: Sequence[tuple[int, int, Any]], cut_off: Sequence[int]
    ) -> tuple[Orders, Ints, dict[str, str]]:
        """The orders, the devices that they name, and notices.

        `single` holds the component, the device and the value of set-points that were wired by hand. They win.
        """
        notices = {}
        touched = [np.array([index for _, index, _ in single], np.int64)]
        for message in set_points:
            names = message.name or []
            index = np.fromiter(map(self._index.get, names, repeat(-1)), np.int64, len(names))
            if not (known := index >= 0).all():
                notices["set-point"] = f"A set-point names '{names[known.argmin()]}', which is not in {self.id}."
            for component, values in enumerate((message.p_kw, message.q_kvar)):
                if values is not None:
                    self._told[component, index[known]] = values[known]
            touched.append(index[known])
        for component, device, value in single:
            self._told[component, device] = floats([value])[0]
        supplied = ~np.isin(self.devices.bus, cut_off) if cut_off else self._supplied
        zero_order_hold = any(message.zero_order_hold for message in set_points)
        orders = Orders(self._told[0], self._told[1], bool(set_points), zero_order_hold, supplied)
        return orders, np.concatenate(touched), notices

    def advance(
        self,
        step: int,
        set_points: Sequence[FleetSetPoints],
        single: Sequence[tuple[int, int, Any]],
        cut_off: Sequence[int],
    ) -> None:
        orders, touched, notices = self.orders(set_points, single, cut_off)
        outcome = self.devices.advance(step, orders)
        # Only what was written is cleared, so that a step does not pay for a year's sessions.
        self._told[:, touched] = np.nan
        self.drawn[:, self._active] = 0.0
        self._next_step = step + 1
        self._active = outcome.index
        self.drawn[:, outcome.index] = outcome.p_kw, outcome.q_kvar
        names = self._names[outcome.index]
        if len(dark := names[~orders.supplied[outcome.index]]):
            notices["devices-cut-off"] = f"Without supply: {first_few(dark, 10)}."
        self.power = FleetPower(bus=self.devices.bus[outcome.index], p_kw=outcome.p_kw, q_kvar=outcome.q_kvar).plain()
        if self.devices.phases is not None:
            self.power["phases"] = phase_names(self.devices.phases[outcome.index])
        columns = {"device": names.tolist(), **self.power, **{key: listed(v) for key, v in outcome.columns.items()}}
        self.record = FleetRecord(
            kind=self.devices.kind,
            columns=columns,
            totals=outcome.totals,
            tables=outcome.tables,
            notices=outcome.notices | notices,
        ).plain()
