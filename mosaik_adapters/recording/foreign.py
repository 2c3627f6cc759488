"""The recorder's entities for another grid simulator and for other people's devices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.errors import InputError
from grid_models.grids import Grid
from grid_models.messages.measurements import GridResults
from grid_models.messages.message import floats, number
from grid_models.messages.record import FleetRecord
from mosaik_adapters.api.places import Places
from mosaik_adapters.meter_entities import LOADING, METER, check_meter, place_meter
from mosaik_adapters.simulator import Inputs, received

_STATES = ("soc", "remaining_kwh", "available_kw", "temperature_c")
MODELS = {
    "Meter": METER,
    "Device": {"public": True, "params": ["name", "bus", "kind"], "attrs": ["p_kw", "q_kvar", *_STATES]},
}
TOTALS = ("import_kw", "losses_kw")
"""Inputs of the recorder itself, each summed over its sources."""


class ForeignEntities:
    def __init__(self, grid: Grid, sid: str) -> None:
        self._places = Places(grid)
        self._network = grid.network()
        self._sid = sid
        self._meters: dict[str, int] = {}
        self._devices: dict[str, dict[str, Any]] = {}

    def create(self, model: str, params: Mapping[str, Any]) -> dict[str, Any]:
        if model == "Meter" and self._places.grid.unbalanced:
            raise InputError(f"{self._sid}: meters cannot record an unbalanced grid. Remove unbalanced from its grid.")
        if model == "Meter":
            eid, position = place_meter(self._places, params, self._sid)
        elif not {"name", "bus"} <= params.keys():
            raise InputError(f"{self._sid}: give each Device its name and its bus.")
        else:
            eid = f"Device-{params['name']}"
        if eid in self._meters or eid in self._devices:
            raise InputError(f"{self._sid}: there is a {eid} already. Create only one.")
        if model == "Meter":
            self._meters[eid] = position
        else:
            bus = self._places.of_bus(params["bus"]).bus
            self._devices[eid] = {"device": str(params["name"]), "bus": bus, "kind": str(params.get("kind", "device"))}
        return {"eid": eid, "type": model}

    def measurements(self, inputs: Inputs) -> GridResults | None:
        """None if there are no meters. What none of them reads is NaN, and no voltage at all means no solution."""
        if not self._meters:
            return None
        vm_pu = np.full(len(self._network.buses), np.nan)
        loading_percent = np.full(len(self._network.branch_index), np.nan)
        for eid, position in self._meters.items():
            check_meter(eid, inputs.get(eid, {}), self._sid)
            for attribute, target in (("Vm[pu]", vm_pu), (LOADING, loading_percent)):
                if attribute in inputs.get(eid, {}):
                    target[position] = _value(inputs, eid, attribute)
        if not any("Vm[pu]" in inputs.get(eid, {}) for eid in self._meters):
            raise InputError(f"{self._sid}: no Meter reads a voltage. Connect Vm[pu] at one bus or more.")
        return GridResults(
            converged=bool(np.isfinite(vm_pu).any()),
            vm_pu=vm_pu,
            loading_percent=loading_percent,
            import_kw=_value(inputs, "Recorder", "import_kw"),
            losses_kw=_value(inputs, "Recorder", "losses_kw"),
            cut_off=[],
        )

    def unmetered(self, seen: GridResults) -> list[str]:
        """A note on the buses and branches that cannot be judged, if there are any."""
        buses = int((np.isnan(seen.vm_pu) & self._network.supplied).sum())
        branches = int(np.isnan(seen.loading_percent).sum())
        note = f"{buses} bus(es) and {branches} branch(es) have no meter, so their limits are not checked."
        return [note] if buses or branches else []

    def records(self, inputs: Inputs) -> list[FleetRecord]:
        by_kind: dict[str, list[str]] = {}
        for eid, device in self._devices.items():
            by_kind.setdefault(device["kind"], []).append(eid)
        records = []
        for kind, eids in by_kind.items():
            columns = {key: [self._devices[eid][key] for eid in eids] for key in ("device", "bus")}
            for key in ("p_kw", "q_kvar"):
                columns[key] = np.nan_to_num([_value(inputs, eid, key) for eid in eids]).tolist()
            for key in _STATES:
                if any(key in inputs.get(eid, {}) for eid in eids):
                    columns[key] = [number(_value(inputs, eid, key)) for eid in eids]
            records.append(FleetRecord(kind=kind, columns=columns, totals={}, tables={}, notices={}))
        return records


def _value(inputs: Inputs, entity: str, attribute: str) -> float:
    """The sum over the sources, or NaN if there is none."""
    values = list(received(inputs, entity, attribute).values())
    return float(floats(values).sum()) if values else np.nan
