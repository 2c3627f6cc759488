"""Lines of one, two or three phases as balanced lines that carry the same power with the same loss and drop."""

from dataclasses import dataclass

import numpy as np

from grid_models.grids.files.opendss.phases import Bus, Element, admittance


@dataclass
class Line:
    name: str
    start: Bus
    end: Bus
    ohm: complex
    siemens: complex = 0j
    ka: float | None = None
    km: float = 0.0
    phases: int = 3
    closed: bool = True
    marked_as_switch: bool = False
    open_at: tuple[Bus, ...] = ()
    """Where a line that is not `closed` is cut. Open at one end only, it still draws its charging current."""

    @property
    def impedance_pu(self) -> float:
        """On 1 MVA."""
        return abs(self.ohm) / self.start.kv**2

    @property
    def is_switch(self) -> bool:
        """Whether the impedance is too small to matter, and small enough to upset a Newton power flow."""
        return self.start.kv == self.end.kv and self.impedance_pu < (1e-3 if self.marked_as_switch else 1e-6)


def balanced_line(element: Element, start: Bus, end: Bus, amps: float | None) -> Line | None:
    """None for an element that carries no phase, such as a neutral wire.

    With ideal voltages u and currents i on its conductors, a line carries the power of a balanced current |u* i| / 3,
    so the balanced impedance with the same loss is 3 i* Z i / |u* i|^2. For three phases that is the
    positive-sequence impedance, and for one phase three times the wire's own.
    """
    near, far = element["nodes"]
    count = len(near)
    ideal = start.pattern(near) * (end.pattern(far) != 0)
    closed = np.array(element["closed"])
    in_service = bool((closed & (ideal != 0)).any())
    # Leaving a grounded wire out of the admittance matrix is Kron's reduction.
    used = np.flatnonzero((closed | (not in_service)) & ((np.array(near) != 0) | (np.array(far) != 0)))
    ideal = ideal[used]
    if not (live := ideal != 0).any():
        return None
    matrix = admittance(element)
    series = -matrix[np.ix_(used, used + count)]
    shunt = 2 * (matrix[np.ix_(used, used)] - series)
    impedance = np.linalg.pinv(series)

    current = ideal.copy()
    if live.sum() >= 3:
        current[live] = ideal[live] - ideal[live].mean()
    elif live.sum() == 2 and _is_between_phases(element, start, end, used[live]):
        current[live] = np.array([1, -1]) * (ideal[live][0] - ideal[live][1])
    current /= abs(current).max()
    if not live.all():
        current[~live] = -current.sum() / (~live).sum()
    carried = abs(np.vdot(ideal, current))
    return Line(
        name=element["name"] if element["kind"] == "line" else f"{element['kind']}.{element['name']}",
        start=start,
        end=end,
        ohm=complex(3 * np.vdot(current, impedance @ current) / carried**2),
        siemens=complex(np.vdot(ideal, shunt @ ideal) / 3),
        ka=amps * carried / 3e3 if amps else None,
        km=element.get("km", 0.0),
        phases=int(live.sum()),
        closed=in_service,
        open_at=() if in_service else tuple((start, end)[side] for side in element.get("open_ends", ())),
        marked_as_switch=element.get("switch", False),
    )


def _is_between_phases(element: Element, start: Bus, end: Bus, pair: np.ndarray) -> bool:
    """Whether the solved current goes out on one conductor of the pair and comes back on the other."""
    sides = zip((start, end), element["nodes"], strict=True)
    volts = np.array([bus.volts_pu.get(node, 0) * bus.kv for bus, nodes in sides for node in nodes])
    out, back = (admittance(element) @ volts)[pair]
    return bool(abs(out + back) < 0.1 * (abs(out) + abs(back)))
