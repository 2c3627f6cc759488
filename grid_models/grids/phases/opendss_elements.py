"""OpenDSS's loads, generators, PV systems and storage: where they draw, and how that varies with voltage and time."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from grid_models.grids.files.opendss.phases import SQRT3, Element
from grid_models.grids.injections import CONSTANT
from grid_models.grids.phases.shapes import Shape, Shapes
from grid_models.power_flow.phases.laws import CONSTANT_IMPEDANCE, IMPEDANCE, POWER, Law, Polynomial, piecewise

TABLES = {"load": "load", "generator": "sgen", "pvsystem": "sgen", "storage": "storage"}
"""The pandapower table of each class."""
_CURRENT: Polynomial = (0.0, 1.0, 0.0)
_FIXED_Q = (6, 7)


def pairs(element: Element) -> list[tuple[int, int]]:
    """The node numbers across which each phase of the element lies."""
    nodes = element["nodes"][0]
    if element["delta"]:
        return list(pairwise([*nodes, nodes[0]]))[: element["phases"]]
    return [(node, nodes[-1]) for node in nodes[: element["phases"]]]


def refusal(element: Element) -> str | None:
    """Why the element cannot be modelled, if so."""
    model = element["model"]
    if element["kind"] == "load" or model in (1, 2) or (element["kind"] == "generator" and model in (4, 5, 7)):
        return None
    return f"its model {model} is not supported. Give it model=1 and a fixed kvar."


def law(element: Element, bus_kv: float) -> Law:
    """How its power varies with the voltage across one phase, at a bus whose base to earth is `bus_kv`."""
    rated_pu = element["kv"] / (SQRT3 if element["phases"] > 1 and not element["delta"] else 1.0) / bus_kv
    limits = element.get("vlowpu", 0.0), element["vminpu"], element["vmaxpu"]
    if element["kind"] == "load":
        shape = (*element.get("zipv", ()), *element.get("cvr", ()))
        return _load_law(element["model"], rated_pu, *limits, shape)
    if element["model"] == 2:
        return _load_law(2, rated_pu, *limits, ())
    low, high = limits[1:]
    below = _times(_CURRENT, 1 / low) if element["model"] == 7 else _times(IMPEDANCE, low**-2)
    above = POWER if element["model"] == 7 else _times(IMPEDANCE, high**-2)
    p = [below, POWER, above]
    q = [IMPEDANCE, POWER if element["model"] == 4 else IMPEDANCE, IMPEDANCE] if element["model"] in (4, 5) else p
    return piecewise(list(zip((0.0, low, high), p, q, strict=True)), rated_pu)


def _times(shares: Polynomial, factor: float) -> Polynomial:
    return shares[0] * factor, shares[1] * factor, shares[2] * factor


@cache
def _load_law(model: int, rated_pu: float, lowest: float, low: float, high: float, shape: tuple[float, ...]) -> Law:
    """Below `lowest` a load is its rated impedance. Up to `low` its current is interpolated to that of its model."""
    if model == 2:
        return CONSTANT_IMPEDANCE if rated_pu == 1 else piecewise([(0.0, IMPEDANCE, IMPEDANCE)], rated_pu)

    def interpolated(current_at_low: float) -> Polynomial:
        slope = (current_at_low - lowest) / (low - lowest) if low > lowest else 1.0
        return 0.0, lowest * (1 - slope), slope

    # Each of these holds the polynomials below, within and above the load's range.
    at_low = 1 / low if low > 0 else 1.0
    power = [interpolated(at_low), POWER, _times(IMPEDANCE, high**-2)]
    current = [interpolated(1.0), _CURRENT, _times(IMPEDANCE, 1 / high)]
    p = q = current if model == 5 else power
    if model == 3:
        q = [power[0], IMPEDANCE, power[2]]
    elif model in _FIXED_Q:
        p = [_times(IMPEDANCE, at_low**2), *power[1:]]
        q = [IMPEDANCE, POWER if model == 6 else IMPEDANCE, IMPEDANCE]
    elif model == 8:
        p, q = np.tensordot(np.reshape(shape[:6], (2, 3)), [[IMPEDANCE] * 3, current, power], 1).tolist()
    ranges = zip((0.0, lowest, max(low, lowest), high), (IMPEDANCE, *p), (IMPEDANCE, *q), strict=True)
    return piecewise(list(ranges), rated_pu, (shape[0], shape[1]) if model == 4 else (0.0, 0.0))


def shape_rows(element: Element, described: dict[str, Any], shapes: Shapes) -> tuple[int, int]:
    """The rows of `shapes` that its P and Q follow. A yearly shape wins over a daily one."""
    name = element.get("yearly") or element.get("daily")
    if name not in described or not len(described[name]["p"]):
        return CONSTANT, CONSTANT
    shape = described[name]
    daily = name == element.get("daily")
    p = np.array(shape["p"])
    q = np.array(shape["q"]) if len(shape["q"]) == len(p) else None
    ends_s = (
        shape["interval_s"] * np.arange(1.0, len(p) + 1) if shape["interval_s"] else 3600 * np.array(shape["hours"])
    )

    def row(part: str, values: np.ndarray, scale: float = 1.0, most: float = np.inf) -> int:
        played = Shape(np.minimum(scale * values, most), ends_s, daily)
        return shapes.number((name, daily, part, scale, most), played)

    if element["kind"] == "pvsystem":
        # The snapshot has a multiplier of 1, and may already be cut to the inverter's rating.
        made_kw = element["rated_kva"][0]
        sun = row("p", p, element["panel_kw"] / made_kw, element["most_kw"] / made_kw) if made_kw else CONSTANT
        return sun, CONSTANT if element["fixed_kvar"] else sun
    per_kw, per_kvar = (1 / value if shape["actual"] and value else 1.0 for value in element["rated_kva"])
    p_row = row("p", p, per_kw)
    if element["kind"] == "load" and element["model"] in _FIXED_Q:
        return p_row, CONSTANT
    return p_row, p_row if q is None else row("q", q, per_kvar)
