"""What a run on an outside plant records, so that a measurement is never mistaken for a figure of our model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from grid_models.arrays import Floats
from grid_models.messages.measurements import GridResults, OutsideReport
from grid_models.messages.message import floats, number
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network
from mosaik_adapters.recording.phases import measured_column
from mosaik_adapters.recording.recording import Recording
from mosaik_adapters.recording.table import TableWriter

_EXTREMES: dict[str, Any] = {
    "measured_voltages": max,
    "measured_branches": max,
    "measured_vm_min_pu": min,
    "measured_vm_max_pu": max,
    "measured_max_loading_percent": max,
    "model_error_pu": max,
    "model_error_percent": max,
}
_ORIGINS = {"violation": " Where nothing was measured, that is by our model.", "diverged": " That is by our model."}
"""What is added to the notices that could be taken for measurements."""


class OutsideLog:
    """It has no `state`, because a run on the wall clock is never resumed."""

    def __init__(self, network: Network, limits: OperatingLimits) -> None:
        self._limits = limits
        limited = slice(None) if network.terminals is None else network.terminals.limited()
        self.figures: dict[str, Any] = {
            **dict.fromkeys(("measured_violation_steps", "unmeasured_steps", "stale_steps"), 0),
            "limited_voltages": int(network.supplied[limited].sum()),
            "limited_branches": len(network.branch_index),
            **dict.fromkeys(_EXTREMES),
        }
        """For the summary."""

    def add(self, seen: GridResults) -> tuple[dict[str, Any], dict[str, str]]:
        """Columns for the interval's row of the table `grid`, and its notices."""
        report = cast(OutsideReport, seen.outside)
        rows = report.readings
        quantity = np.array(rows["quantity"], object)
        values = floats(rows["value"])
        errors = np.abs(values - floats(rows["model_value"]))
        is_voltage = quantity == "vm_pu"
        is_loading = quantity == "loading_percent"
        vm_pu = np.where(is_voltage, values, np.nan)
        loading = np.where(is_loading, values, np.nan)
        extremes = _least(vm_pu), -_least(-vm_pu), -_least(-loading)
        counts = np.isfinite(vm_pu).sum(), np.isfinite(loading).sum()
        found = (*counts, *extremes, -_least(-errors[is_voltage]), -_least(-errors[is_loading]))
        for (key, choose), value in zip(_EXTREMES.items(), map(number, found), strict=True):
            self.figures[key] = choose((one for one in (self.figures[key], value) if one is not None), default=None)
        broken = self._limits.outside_band(vm_pu) | self._limits.overloaded(loading)
        notices = dict(report.notices)
        if broken.any():
            texts = [_described(rows, row) for row in np.flatnonzero(broken)[:5]]
            notices["measured-violation"] = f"A measurement breaks a limit: {'; '.join(texts)}."
        self.figures["measured_violation_steps"] += bool(broken.any())
        self.figures["unmeasured_steps"] += bool(np.isnan(values[is_voltage | is_loading]).any())
        self.figures["stale_steps"] += seen.stale
        self.figures |= report.counts
        return {"measured_violated": bool(broken.any()) if any(counts) else None, "stale": seen.stale}, notices


class _MarkedWriter(TableWriter):
    """Adds the columns in `marks` to the rows that it is given."""

    marks: Mapping[str, Any] = {}

    def add(self, rows: int, columns: Mapping[str, Any]) -> None:
        super().add(rows, {**columns, **self.marks})


class OutsideRecording(Recording):
    """Judges the measurements and our model's values together, as any run is judged, and the measurements alone."""

    @cached_property
    def _outside(self) -> OutsideLog:
        return OutsideLog(self.network, self.operating_limits)

    def _writer(self, name: str, columns: Sequence[str] = ()) -> TableWriter:
        return _MarkedWriter(self.folder, name, self._zone, columns)

    def _add_grid(self, time_s: float, seen: GridResults) -> dict[str, Any]:
        if seen.outside is None:  # A rehearsal has no link.
            return super()._add_grid(time_s, seen)
        for name, field in (("buses", "vm_pu"), ("branches", "loading_percent")):
            cast(_MarkedWriter, self.tables[name]).marks = measured_column(seen, field)
        columns, notices = self._outside.add(seen)
        self._note(time_s, notices)
        self._add_rows("readings", time_s, seen.outside.readings)
        return super()._add_grid(time_s, seen) | columns

    def _note(self, time_s: float, notices: Mapping[str, str], size: float | None = None) -> None:
        marked = {code: text + _ORIGINS.get(code, "") for code, text in notices.items()}
        super()._note(time_s, marked, size)

    def summary(self, complete: bool = False) -> dict[str, Any]:
        return super().summary(complete) | self._outside.figures


def _least(values: Floats) -> float:
    """NaN if none is a number."""
    return float(np.fmin.reduce(values, initial=np.nan))


def _described(rows: dict[str, list[Any]], row: int) -> str:
    if rows["bus"][row] is None:
        return f"{rows['element'][row]} {rows['index'][row]} is loaded to {rows['value'][row]:.1f} %"
    on = f" on {phases}" if (phases := rows["phases"][row]) else ""
    return f"bus {rows['bus'][row]} is at {rows['value'][row]:.4f} pu{on}"
