"""Which of a scenario's devices are linked to the outside. Each link gets a fleet to itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controllers.methods.spec import MethodSpec
from grid_models.arrays import Ints
from grid_models.devices.devices import Devices, DeviceTable, StudyContext
from grid_models.devices.vehicles.chargers import Chargers
from grid_models.devices.vehicles.on_off import SwitchedChargers
from grid_models.errors import InputError, Problems, suggest
from grid_models.messages.states.vehicles import HeldEvFleetState
from grid_models.sessions import Sessions
from mosaik_adapters.hardware.plant.settings import PlantTable
from mosaik_adapters.hardware.settings import LEAST_A, OcppTable, PlantDevice, SunspecTable

SUNSPEC_KINDS = ("battery", "pv")


def find_linked(
    links: Sequence[SunspecTable], devices: Mapping[str, Sequence[DeviceTable]], plant: PlantTable | None = None
) -> dict[tuple[str, int], SunspecTable | PlantDevice]:
    """The links by the kind and number of the table that each names."""
    places = {
        getattr(table, "name", None) or f"{kind}{number}": (kind, number)
        for kind in SUNSPEC_KINDS
        for number, table in enumerate(devices.get(kind, ()), 1)
    }
    problems = Problems()
    found = dict[tuple[str, int], SunspecTable | PlantDevice]()
    keyed: dict[SunspecTable | PlantDevice, str] = {}
    for side in ("measurement", "set_point"):
        for number, signal in enumerate(getattr(plant, side, ()), 1):
            if signal.device is not None:
                keyed.setdefault(PlantDevice(signal.device), f"plant.{side}[{number}]")
    numbered = [(link, f"sunspec[{number}]") for number, link in enumerate(links, 1)]
    for link, key in [*numbered, *keyed.items()]:
        taken = [(other.address, other.unit) for other in found.values() if isinstance(other, SunspecTable)]
        if link.device not in places:
            remedy = suggest(link.device, places) if places else "Add one."
            problems.add(f"{key}.device: no [[battery]] or [[pv]] is named '{link.device}'. {remedy}")
        elif places[link.device] in found:
            problems.add(f"{key}.device: '{link.device}' is linked twice. Remove one table.")
        elif isinstance(link, SunspecTable) and (link.address, link.unit) in taken:
            problems.add(f"{key}: unit {link.unit} at {link.address} is taken. Give another unit or port.")
        else:
            found[places[link.device]] = link
    problems.raise_any()
    return found


def single_device(table: DeviceTable, number: int, link: SunspecTable | PlantDevice, context: StudyContext) -> Devices:
    model = table.build_connected({number: table}, context)
    if len(model) != 1:
        key = "sunspec" if isinstance(link, SunspecTable) else "plant"
        raise InputError(f"{key}: '{link.device}' is {len(model)} devices. Give the linked one a table of its own.")
    return model


class HeldChargers(SwitchedChargers):
    """Stands in for real chargers in a run's rehearsal, with none of them held on or off."""

    agent = "ev-held"
    state_type = HeldEvFleetState

    def _fields(self, index: Ints) -> dict[str, Any]:
        return super()._fields(index) | {key: np.zeros(len(index)) for key in ("on_until_s", "off_until_s")}


def connector_sessions(ocpp: OcppTable, context: StudyContext, method: MethodSpec | None) -> Chargers:
    """A vehicle at every connector from the start. Transactions take their place once the chargers are linked.

    The plan is told of the minimum current and times if `method` can round its schedules to them.
    """
    rows = [(name, charger) for charger in ocpp.charger for name in charger.names]
    bus, stay_s, energy_kwh, max_kw, kw_per_a = (
        np.array([getattr(charger, key) for _, charger in rows])
        for key in ("bus", "stay", "energy_kwh", "max_kw", "kw_per_a")
    )
    arrival_s = np.full(len(rows), context.timeline.start.timestamp())
    names = np.array([name for name, _ in rows], object)
    extra = {"min_kw": np.minimum(LEAST_A * kw_per_a, max_kw)}
    bus = context.check_buses(bus.tolist())
    sessions = Sessions(names, bus, arrival_s, arrival_s + stay_s, energy_kwh, max_kw, extra)
    rounds = method is not None and method.ac_checked and not method.unknown([HeldChargers.agent])
    return (HeldChargers if rounds else Chargers)(sessions, context.timeline)
