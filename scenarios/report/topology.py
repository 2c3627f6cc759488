"""The drawing of the grid in a results folder. `network.json` is read as plain JSON, so nothing in it is executed."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from grid_models.arrays import Floats, Ints
from scenarios.report.layout import place

_JOINED = {
    "line": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "switch": [("bus", "element")],
}


@dataclass(frozen=True)
class Topology:
    buses: list[int]
    points: Floats
    """(buses, 2), within the unit square."""
    to_scale: bool
    branches: list[tuple[str, int]]
    """Element and index. A three-winding transformer appears twice."""
    ends: Ints
    """(branches, 2) positions in `buses`."""
    supplies: Ints


def read_topology(file: Path) -> Topology:
    net = json.loads(file.read_text(encoding="utf-8"))["_object"]
    buses = _rows(net, "bus")
    switches = _rows(net, "switch")
    position = {label: number for number, label in enumerate(buses)}
    opened = {(row["et"], row["element"]) for row in switches.values() if not row["closed"]}
    branches = []
    pairs = []
    closed = []
    for element, joined in _JOINED.items():
        for index, row in (switches if element == "switch" else _rows(net, element)).items():
            if not row.get("in_service", True) or (element == "switch" and not (row["et"] == "b" and row["closed"])):
                continue
            for start, end in joined:
                branches.append((element, index))
                pairs.append((position[row[start]], position[row[end]]))
                closed.append(({"line": "l", "trafo": "t"}.get(element), index) not in opened)
    sources = [*_rows(net, "ext_grid").values(), *(row for row in _rows(net, "gen").values() if row.get("slack"))]
    supplies = np.array([position[row["bus"]] for row in sources if row.get("in_service", True)], np.int64)
    ends = np.array(pairs, np.int64).reshape(-1, 2)
    given = np.array([_point(row.get("geo")) for row in buses.values()])
    points, to_scale = place(given, ends[np.array(closed, bool)], supplies)
    size = np.ptp(points, axis=0)
    points = (points - points.min(axis=0)) / np.maximum(size.max() if to_scale else size, 1e-12)
    return Topology(list(buses), points, to_scale, branches, ends, supplies)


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
