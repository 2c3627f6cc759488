"""What the public controller says of single devices, beside the notices of its control loop."""

import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from grid_models.arrays import Floats
from grid_models.errors import first_few
from grid_models.grids import Grid
from grid_models.grids.injections import saved_kva
from mosaik_adapters.api.stacking import DeviceRow
from mosaik_adapters.api.values import StepSlots

log = logging.getLogger("gridloop")

NOTICEABLE_KWH = 0.01
_TABLES = {"pv": "sgen", "battery": "storage"}


class DoubleCounting:
    """Finds devices whose element still draws power in the controller's grid. It tells of each element once."""

    def __init__(self, grid: Grid, without: Mapping[str, Sequence[int]]) -> None:
        self._elements: dict[tuple[str, int], dict[int, str]] = {}
        """The names of the elements, by table and bus, and then by label."""
        for table in ("sgen", "storage", "load"):
            rows = grid.net[table]
            rows = rows[(saved_kva(grid.net, table) != 0) & ~rows.index.isin(without.get(table, ()))]
            for label, bus, name in zip(rows.index.tolist(), rows["bus"].tolist(), rows["name"], strict=True):
                self._elements.setdefault((table, bus), {})[label] = str(name)

    def notices(self, devices: Iterable[tuple[str, str, int]], by_name: bool = False) -> dict[str, str]:
        """For the kind, name and bus of each device.

        PV and batteries are suspect beside any `sgen` or `storage`, unless only `by_name`. Most buses have a load, so
        other devices are suspect only beside one of their own name.
        """
        found: dict[str, list[int]] = {}
        texts = []
        for kind, name, bus in devices:
            table = _TABLES.get(kind, "load")
            elements = self._elements.get((table, bus), {})
            named = [label for label, own in elements.items() if name in (own, f"{table}{label}")]
            for label in named or ([] if by_name or table == "load" else list(elements)):
                del elements[label]
                found.setdefault(table, []).append(label)
                texts.append(f"'{name}' as {table} {label}")
        if not found:
            return {}
        notice = (
            f"The controller's grid seems to hold devices that it steers, so that they count twice: "
            f"{first_few(texts)}. If they are the same, give the controller without={found}."
        )
        log.warning(notice)
        return {"counted-twice": notice}


def shortfalls(rows: Iterable[DeviceRow], schedules: Mapping[str, Floats], slots: StepSlots) -> dict[str, str]:
    """The notice of vehicles that leave within the horizon, and will not have what they asked for."""
    texts = []
    for row in rows:
        if row.columns.get("departure_s", np.inf) <= slots.start_s + slots.count * slots.step_s:
            p_kw = schedules[row.state.name][0]
            served_kwh = slots.hours * np.where(p_kw > 0, p_kw, p_kw / row.columns.get("efficiency", 1.0) ** 2).sum()
            if (missing_kwh := row.columns["remaining_kwh"] - served_kwh) > NOTICEABLE_KWH:
                texts.append(f"{row.state.name} by {missing_kwh:.2f} kWh")
    return {"shortfall": f"The plan leaves vehicles short when they go: {first_few(texts)}."} if texts else {}
