"""The drawing of the grid in a results folder. `network.json` is read as plain JSON, so nothing in it is executed."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from grid_models.arrays import Bools, Floats, Ints
from scenarios.report.layout import place

_JOINED = {
    "line": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "switch": [("bus", "element")],
}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True)
class DrawnTopology:
    buses: list[int]
    points: Floats
    """(buses, 2), within the unit square."""
    to_scale: bool
    branches: list[tuple[str, int]]
    """Element and index. A three-winding transformer appears twice."""
    ends: Ints
    """(branches, 2) positions in `buses`."""
    supplies: Ints
    names: dict[tuple[str, int], str]
    """Of the buses and branches, by element and index. Empty where one has none."""
    gaps: list[tuple[int, float]]
    """Where the grid is open: a position in `branches`, and how far along that branch, from 0 to 1."""

    @property
    def below(self) -> Bools:
        """Whether each bus's name goes under it. They alternate along each row, to keep apart."""
        below = np.zeros(len(self.buses), bool)
        below[np.lexsort((self.points[:, 0], self.points[:, 1].round(1)))[::2]] = True
        return below

    def label(self, element: str, index: int) -> str:
        name = self.names.get((element, index))
        return f"{element} {index}" + (f" “{name}”" if name else "")

    def buses_of_branches(self) -> dict[tuple[str, int], list[int]]:
        buses = defaultdict[tuple[str, int], set[int]](set)
        for branch, ends in zip(self.branches, self.ends, strict=True):
            buses[branch].update(self.buses[end] for end in ends)
        return {branch: sorted(labels) for branch, labels in buses.items()}


def read_topology(file: Path) -> DrawnTopology:
    net = json.loads(file.read_text(encoding="utf-8"))["_object"]
    buses = _rows(net, "bus")
    switches = _rows(net, "switch")
    position = {label: number for number, label in enumerate(buses)}
    opened = {(_SWITCHED.get(row["et"]), row["element"], row["bus"]) for row in switches.values() if not row["closed"]}
    names = {("bus", label): _name(row) for label, row in buses.items()}
    gaps = list[tuple[int, float]]()
    branches = list[tuple[str, int]]()
    pairs = []
    for element, joined in _JOINED.items():
        for index, row in (switches if element == "switch" else _rows(net, element)).items():
            if element == "switch" and row["et"] != "b":
                continue
            names[element, index] = _name(row)
            for start, end in joined:
                places = [along for key, along in ((start, 0.2), (end, 0.8)) if (element, index, row[key]) in opened]
                if not (row.get("in_service", True) and row.get("closed", True)):
                    places = [0.5]
                gaps += [(len(branches), along) for along in places]
                branches.append((element, index))
                pairs.append((position[row[start]], position[row[end]]))
    sources = [*_rows(net, "ext_grid").values(), *(row for row in _rows(net, "gen").values() if row.get("slack"))]
    supplies = np.array([position[row["bus"]] for row in sources if row.get("in_service", True)], np.int64)
    ends = np.array(pairs, np.int64).reshape(-1, 2)
    given = np.array([_point(row.get("geo")) for row in buses.values()])
    points, to_scale = place(given, np.delete(ends, [branch for branch, _ in gaps], axis=0), supplies)
    size = np.ptp(points, axis=0)
    points = (points - points.min(axis=0)) / np.maximum(size.max() if to_scale else size, 1e-12)
    return DrawnTopology(list(buses), points, to_scale, branches, ends, supplies, names, gaps)


def _name(row: dict[str, Any]) -> str:
    return "" if row.get("name") is None else str(row["name"])


def _rows(net: dict[str, Any], table: str) -> dict[int, dict[str, Any]]:
    if table not in net:
        return {}
    saved = json.loads(net[table]["_object"])
    rows = (dict(zip(saved["columns"], row, strict=True)) for row in saved["data"])
    return dict(zip(saved["index"], rows, strict=True))


def _point(geo: Any) -> tuple[float, float]:
    """A bus's GeoJSON: a point, or the start of a busbar."""
    try:
        x, y = np.ravel((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])[:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan
