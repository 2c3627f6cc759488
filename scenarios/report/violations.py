"""Every bus and branch that broke a limit: how badly, when, for how long, and the devices there."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from grid_models.arrays import Bools, Floats
from grid_models.errors import first_few
from grid_models.operating_limits import OperatingLimits
from scenarios.report.devices import MOST_NAMED, devices_by_bus
from scenarios.report.digest import Digest, numbers
from scenarios.report.page import MOST_ROWS, Listing
from scenarios.report.topology import DrawnTopology

_NOUNS = {"bus": ("bus", "buses"), "line": ("line", "lines"), "trafo": ("transformer", "transformers")}
_NOUNS |= {"switch": ("switch", "switches")}
_UNBALANCE = 3


@dataclass(frozen=True)
class _Limit:
    """`place` is that of its value among the arguments of `OperatingLimits.broken`, or `_UNBALANCE`.

    Its values are in the first of `columns` that the table has.
    """

    name: str
    place: int
    sign: int
    style: str
    columns: tuple[str, ...]

    def broken(self, band: OperatingLimits, values: Floats) -> Bools:
        if self.place == _UNBALANCE:
            return band.too_unbalanced(values)
        return np.asarray(band.broken(*self._arguments(band, values))[self.place])

    def stress(self, band: OperatingLimits, value: float) -> float:
        if self.place == _UNBALANCE:
            return value / (band.max_unbalance_percent or np.inf)
        return band.stress(*self._arguments(band, value))

    def _arguments(self, band: OperatingLimits, values: object) -> list:
        """`values` in its own place, and harmless ones in the others."""
        middle = (band.vm_min_pu + band.vm_max_pu) / 2
        return [values if place == self.place else other for place, other in enumerate((middle, middle, 0.0))]


_VOLTAGE_LIMITS = (
    _Limit("undervoltage", 0, -1, "{:.4f} pu", ("vm_min_pu", "vm_pu")),
    _Limit("overvoltage", 1, 1, "{:.4f} pu", ("vm_max_pu", "vm_pu")),
)
_UNBALANCE_LIMIT = _Limit("unbalance", _UNBALANCE, 1, "{:.2f} %", ("unbalance_percent",))
_LIMITS: dict[str, tuple[_Limit, ...]] = {
    "buses": (*_VOLTAGE_LIMITS, _UNBALANCE_LIMIT),
    "branches": (_Limit("overload", 2, 1, "{:,.1f} %", ("loading_percent",)),),
}
_LIMITS_BY_PHASE = _LIMITS | {"buses": (_UNBALANCE_LIMIT,), "phase_violations": _VOLTAGE_LIMITS}


@dataclass
class Violation:
    """One element beyond one limit, over a run. Times are in seconds since 1970."""

    element: str
    index: int
    limit: _Limit
    worst: float
    worst_s: float
    first_s: float
    steps: int = 0
    phases: str = ""
    """Of a voltage in an unbalanced grid."""


def violations(digest: Digest) -> list[Violation]:
    """The furthest beyond its limit comes first."""
    if not digest.summary.get("violation_steps"):
        return []
    found = dict[tuple[str, int, str, str], Violation]()
    for part in _by_batch(digest):
        whole = found.setdefault((part.element, part.index, part.limit.name, part.phases), part)
        if whole is not part:
            whole.steps += part.steps
            if part.limit.sign * (part.worst - whole.worst) > 0:
                whole.worst = part.worst
                whole.worst_s = part.worst_s
    band = digest.band
    return sorted(found.values(), key=lambda one: -one.limit.stress(band, one.worst))


def _by_batch(digest: Digest) -> Iterator[Violation]:
    by_phase = "phase_violations" in digest.summary["tables"]
    for table, limits in (_LIMITS_BY_PHASE if by_phase else _LIMITS).items():
        columns = dict.fromkeys(column for limit in limits for column in limit.columns)
        for batch, _ in digest.finished(table, ["time", "bus", "element", "index", "phases", *columns]):
            for limit in limits:
                values = numbers(batch, next((name for name in limit.columns if name in batch.schema.names), ""))
                broken = limit.broken(digest.band, values)
                if not broken.any():
                    continue
                rows = batch.filter(broken)
                beyond = pd.DataFrame(
                    {
                        "element": rows["element"].to_pandas() if table == "branches" else "bus",
                        "label": rows["index" if table == "branches" else "bus"].to_numpy(),
                        "phases": rows["phases"].to_pylist() if table == "phase_violations" else "",
                        "time_s": numbers(rows, "time"),
                        "badness": limit.sign * values[broken],
                    }
                )
                groups = beyond.groupby(["element", "label", "phases"])
                worst = beyond.loc[groups["badness"].idxmax()].itertuples()
                for row, first_s, steps in zip(worst, groups["time_s"].min(), groups.size(), strict=True):
                    value = limit.sign * row.badness
                    yield Violation(row.element, row.label, limit, value, row.time_s, first_s, steps, row.phases)


def violation_listings(run: str, digest: Digest, topology: DrawnTopology | None) -> list[Listing]:
    """The table of the run named `run`, if it broke a limit. A branch's devices are those at its ends."""
    found = violations(digest)
    if not found:
        return []
    clock = digest.clock
    devices = devices_by_bus(digest)
    names = topology.names if topology else {}
    ends = topology.buses_of_branches() if topology else {}
    unit, unit_s = ("h", 3600) if clock.interval_s >= 900 else ("min", 60) if clock.interval_s >= 60 else ("s", 1)
    rows = []
    for one in found[:MOST_ROWS]:
        buses = [one.index] if one.element == "bus" else ends.get((one.element, one.index), [])
        rows.append(
            [
                f"{one.element} {one.index}",
                names.get((one.element, one.index), ""),
                f"{one.limit.name} on {one.phases}" if one.phases else one.limit.name,
                one.limit.style.format(one.worst),
                f"{one.steps * clock.interval_s / unit_s:,.2f}",
                clock.text(one.worst_s),
                clock.text(one.first_s),
                first_few([name for bus in buses for name in devices.get(bus, ())], MOST_NAMED),
            ]
        )
    header = ["Element", "Name", "Limit", "Worst value", f"Duration ({unit})", "Worst at", "First at", "Devices there"]
    title = f"{f'{run}: ' if run else ''}{_counted(found)} broke a limit. The worst is {rows[0][0]}, at {rows[0][3]}"
    rest = Listing.rest_in(len(found), "buses.parquet and branches.parquet")
    return [Listing(title, header, rows, labels=3, last_labels=3, folded=bool(run), searchable=True, rest=rest)]


def _counted(found: list[Violation]) -> str:
    elements = dict.fromkeys((one.element, one.index) for one in found)
    counts = Counter(element.removesuffix("3w") for element, _ in elements)
    parts = [f"{count:,} {_NOUNS.get(kind, (kind, kind))[count > 1]}" for kind, count in sorted(counts.items())]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
