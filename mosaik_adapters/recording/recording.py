"""The tables and the summary of one run."""

import platform
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from controllers.mpc.report import NOT_IN_STEPS, Corrections, Estimate, StepReport
from grid_models.arrays import Floats
from grid_models.labels import Labels
from grid_models.messages.measurements import GridResults
from grid_models.messages.message import number
from grid_models.messages.record import FleetRecord
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network
from grid_models.rolling import Paged
from grid_models.state import State
from grid_models.timeline import Timeline
from mosaik_adapters.recording.bills import SITE_COLUMNS, Billing
from mosaik_adapters.recording.compliance import Compliance
from mosaik_adapters.recording.congestion import congestion_rows
from mosaik_adapters.recording.costs import cost_figures, total_cost
from mosaik_adapters.recording.curtailment import CurtailmentLog, generated_kw
from mosaik_adapters.recording.folder import FORMAT, write_summary
from mosaik_adapters.recording.judging import judge
from mosaik_adapters.recording.notices import SIZE_OF_NOTICE, NoticeLog
from mosaik_adapters.recording.phases import PHASE_COLUMNS, PhaseLog
from mosaik_adapters.recording.settlement import settled
from mosaik_adapters.recording.table import SnapshotWriter, TableWriter
from mosaik_adapters.recording.taps import TAP_COLUMNS, TapLog
from mosaik_adapters.recording.timing import Timing

FLUSH_EVERY_S = 1.0
FLUSH_AT_ROWS = 300_000

_COLUMNS = {
    "devices": ("device", "kind", "bus", "p_kw", "q_kvar"),
    "buses": ("bus", "vm_pu"),
    "branches": ("element", "index", "loading_percent"),
    "steps": ("status", "rounds", "messages", "bytes", "gap_percent", "solve_s"),
    "grid": ("price_per_mwh", "device_kw", "cost"),
    "notices": ("code", "message"),
}
_EXTREMES = {"vm_min_pu": min, "vm_max_pu": max, "max_loading_percent": max}


@cache
def versions() -> dict[str, str]:
    packages = ("gridloop", "mosaik", "pandapower", "numpy", "numba", "cvxpy")
    return {"python": platform.python_version(), **{package: version(package) for package in packages}}


class Recording:
    """`facts` go into the summary as they are. `on_step` is called with the number of intervals finished."""

    def __init__(
        self,
        folder: Path,
        timeline: Timeline,
        network: Network,
        operating_limits: OperatingLimits,
        price_per_mwh: Paged[Floats],
        facts: Mapping[str, Any],
        on_step: Callable[[int], None] | None = None,
        taps: TapLog | None = None,
        phases: PhaseLog | None = None,
        billing: Billing | None = None,
    ) -> None:
        self.folder = folder
        self.timeline = timeline
        self.network = network
        self.operating_limits = operating_limits
        self.price_per_mwh = price_per_mwh
        self._price_sum = 0.0
        self._estimated_s: float = -1
        self._envelopes: dict[str, Any] | None = None
        """The columns of those in force."""
        self.facts = {"method": "uncontrolled", **facts}
        self.on_step = on_step
        self.name_buses: Callable[[str], str] = str
        """What a notice's text passes through, such as `Grid.name_buses`."""
        self._start_s = timeline.start.timestamp()
        self._zone = str(timeline.start.tz)
        self.tables = {name: self._writer(name, columns) for name, columns in _COLUMNS.items()}
        self.taps = taps
        if taps is not None and taps.kept:
            self.tables["taps"] = self._writer("taps", TAP_COLUMNS)
        self.phases = phases
        if phases is not None:
            self.tables["phases"] = self._writer("phases", PHASE_COLUMNS)
            self.facts["unbalanced"] = True
        self.billing = billing
        if self.billing is not None:
            self.tables["sites"] = self._writer("sites", SITE_COLUMNS)
            self.tables["bills"] = SnapshotWriter(folder, "bills", self.billing.bills)
        self._buses = Labels.of(network)
        self._elements = network.branch_kind.tolist()
        self.counts = dict.fromkeys(
            ("steps", "violation_steps", "diverged_steps", "deadline_misses", "rounds", "messages", "wire_bytes"), 0
        )
        self.totals = Counter(dict.fromkeys(("unserved_kwh", "device_cost", "device_kwh", "losses_kwh"), 0.0))
        self.extremes: dict[str, float | None] = dict.fromkeys([*_EXTREMES, "peak_import_kw", "gap_percent_max"])
        if phases is not None:
            self.extremes["max_unbalance_percent"] = None
        self.compliance = Compliance(timeline.step_s)
        self.curtailment = CurtailmentLog()
        self.timing = Timing()
        self.statuses: Counter[str] = Counter()
        self.notices = NoticeLog(timeline)
        self._step_s = array("f")
        self._closed = False
        self._stepped_at = self._flushed_at = time.perf_counter()
        write_summary(folder, self.summary())

    def _writer(self, name: str, columns: Sequence[str] = ()) -> TableWriter:
        return TableWriter(self.folder, name, self._zone, columns)

    def _table(self, name: str, columns: Sequence[str] = ()) -> TableWriter:
        """A table that not every run has is made on first use."""
        if name not in self.tables:
            self.tables[name] = self._writer(name, columns)
        return self.tables[name]

    def _add_rows(self, name: str, time_s: float, columns: Mapping[str, Any]) -> None:
        """The first column has a value for each row. The others may have one for all."""
        self._table(name).add(len(next(iter(columns.values()))), {"time": time_s, **columns})

    def add_report(self, report: StepReport) -> None:
        time_s = self._start_s + report.start_s
        row = {key: value for key, value in report.plain().items() if key not in NOT_IN_STEPS}
        self.tables["steps"].add(1, {"time": time_s, **row})
        self.facts["method"] = report.method
        self.compliance.announce(report)
        self.timing.add(row)
        self.statuses[str(report.status)] += 1
        self.counts["deadline_misses"] += bool(row.get("deadline_missed"))
        self.counts["rounds"] += report.rounds
        self.counts["messages"] += report.messages
        self.counts["wire_bytes"] += report.wire_bytes
        self._track("gap_percent_max", max, number(report.gap_percent))
        self._note(time_s, report.notices)
        if report.envelopes is not None:
            self._envelopes = report.envelopes.plain()
        if report.estimate is not None:
            self._add_estimate(report.estimate)
        if "corrected_kw" in row:
            self._add_corrections(time_s, report)
        if report.congestion is not None:
            self._add_rows(
                "congestion", time_s, congestion_rows(report.congestion, self._buses, self.phases is not None)
            )
        self.totals.update({key: row[key] for key in ("fairness_kwh", "fairness_cost") if row.get(key) is not None})

    def _add_corrections(self, time_s: float, report: StepReport) -> None:
        table = self._table("corrections", tuple(Corrections.model_fields))
        self.counts["corrected_steps"] = self.counts.get("corrected_steps", 0) + (report.corrections is not None)
        self.totals.update({"corrected_kwh": np.nan_to_num(report.corrected_kw) * report.step_s / 3600})
        if report.corrections is not None:
            table.add(len(report.corrections.device), {"time": time_s, **report.corrections.plain()})

    def _add_estimate(self, estimate: Estimate) -> None:
        """A controller that steps faster than the grid estimates an interval several times. The first one counts."""
        buses = self._buses.labels
        columns = {name: values for name, values in estimate if name != "start_s"}
        if estimate.start_s > self._estimated_s and all(len(values) == len(buses) for values in columns.values()):
            self._estimated_s = estimate.start_s
            self._add_rows("estimates", self._start_s + estimate.start_s, {"bus": buses, **columns})

    def add_interval(self, step: int, measurements: GridResults | None, records: Sequence[FleetRecord]) -> None:
        time_s = self._start_s + step * self.timeline.step_s
        hours = self.timeline.hours
        device_kw = 0.0
        price = float(self.price_per_mwh.at(step))
        self._price_sum += price
        totals: Counter[str] = Counter()
        for record in (settled(record, measurements, price, hours) for record in records):
            columns = record.columns
            self.tables["devices"].add(len(columns["device"]), {"time": time_s, "kind": record.kind, **columns})
            device_kw += sum(columns["p_kw"])
            totals.update(record.totals)
            for code, message in record.notices.items():
                self._note(time_s, {code: message}, record.totals.get(SIZE_OF_NOTICE.get(code, "")))
            for name, rows in record.tables.items():
                self._add_rows(name, time_s, rows)
        totals.update({"device_kwh": device_kw * hours, "device_cost": device_kw * hours * price / 1e3})
        if self._envelopes:
            self._add_rows("envelopes", time_s, self._envelopes)
        self.curtailment.add(records)
        if price < 0 and self.billing is None and (unpaid_kw := generated_kw(records)) > 0:
            totals.update({"negative_price_kwh": unpaid_kw * hours})
        if self.billing is not None:
            billed = self.billing.add(time_s, price, records, measurements.cut_off if measurements else ())
            self._add_rows("sites", time_s, billed.rows)
            totals.update(billed.totals)
            self._note(time_s, billed.notices, billed.excess_kw)
        if measurements is not None and self.taps is not None and self.taps.kept:
            positions, costs, notices = self.taps.add(measurements)
            self.tables["taps"].add(len(positions["position"]), {"time": time_s, **positions})
            totals.update(costs)
            self._note(time_s, notices)
        self.totals.update(totals)
        self._note(time_s, self.compliance.add(device_kw), self.compliance.missed_kw(device_kw))
        state = {} if measurements is None else self._add_grid(time_s, measurements)
        now = time.perf_counter()
        self._step_s.append(now - self._stepped_at)
        row = {
            "time": time_s,
            "price_per_mwh": price,
            "device_kw": device_kw,
            "cost": total_cost(totals),
            **state,
            "wall_s": now - self._stepped_at,
        }
        self.tables["grid"].add(1, row)
        self._stepped_at = now
        self.counts["steps"] = step + 1
        waiting = max(table.waiting_rows for table in self.tables.values())
        if not step or now - self._flushed_at > FLUSH_EVERY_S or waiting > FLUSH_AT_ROWS:
            self.flush()
        if self.on_step is not None:
            self.on_step(step + 1)

    def _add_grid(self, time_s: float, seen: GridResults) -> dict[str, Any]:
        """Returns its columns of the interval's row in the table `grid`."""
        network = self.network
        buses = {"bus": network.buses[: len(seen.vm_pu)], "vm_pu": seen.vm_pu}
        if self.phases is not None:
            buses |= self.phases.bus_columns(seen)
            self._add_rows("phases", time_s, self.phases.phase_rows(seen))
            beyond = self.phases.violation_rows(seen, self.operating_limits)
            if len(beyond["vm_pu"]):
                self._add_rows("phase_violations", time_s, beyond)
        self.tables["buses"].add(len(seen.vm_pu), {"time": time_s, **buses})
        branches = {"element": self._elements, "index": network.branch_index, "loading_percent": seen.loading_percent}
        self.tables["branches"].add(len(seen.loading_percent), {"time": time_s, **branches})
        if seen.lines_out:
            outages = {"time": time_s, "element": "line", "index": seen.lines_out}
            self._table("outages").add(len(seen.lines_out), outages)
        if dead := len(seen.cut_off):
            listed = ", ".join(map(str, seen.cut_off[:20])) + (", ..." if dead > 20 else "")
            self._note(time_s, {"cut-off": f"{dead} bus(es) are without supply: {listed}."}, dead)
        judged = judge(seen, network, self.operating_limits, self.phases)
        self._note(time_s, judged.notices, judged.stress)
        self.counts["violation_steps"] += judged.columns["violated"]
        self.counts["diverged_steps"] += not seen.converged
        powers = {"losses_kw": number(seen.losses_kw), "import_kw": number(seen.import_kw)}
        if seen.converged:
            for key, choose in (*_EXTREMES.items(), ("max_unbalance_percent", max)):
                self._track(key, choose, judged.columns.get(key))
            self.totals.update({"losses_kwh": seen.losses_kw * self.timeline.hours})
            self._track("peak_import_kw", max, powers["import_kw"])
        return {"converged": seen.converged, **powers, **judged.columns}

    def _track(self, key: str, choose: Callable[[float, float], float], value: float | None) -> None:
        if value is not None:
            known = self.extremes[key]
            self.extremes[key] = value if known is None else choose(known, value)

    def _note(self, time_s: float, notices: Mapping[str, str], size: float | None = None) -> None:
        for code, text in notices.items():
            message = self.name_buses(text)
            self.tables["notices"].add(1, {"time": time_s, "code": code, "message": message})
            self.notices.add(time_s, code, message, size)

    def summary(self, complete: bool = False) -> dict[str, Any]:
        # The first step also waits for the others to start, and for compilers.
        paced = self._step_s[1:] or self._step_s
        totals = {key: number(value) for key, value in self.totals.items()}
        steps = self.counts["steps"]
        return {
            "format": FORMAT,
            "complete": complete,
            "method": self.facts["method"],
            **self.counts,
            **cost_figures(totals, self._price_sum / steps if steps else None),
            **totals,
            **self.extremes,
            **self.compliance.figures,
            **self.curtailment.figures(),
            **(self.billing.figures() if self.billing else {}),
            **(self.taps.figures() if self.taps else {}),
            "step_s_median": float(np.median(paced)) if paced else None,
            **self.timing.figures(),
            "statuses": dict(self.statuses),
            "start": self.timeline.start.isoformat(),
            "timezone": self._zone,
            "interval_s": self.timeline.step_s,
            "planned_steps": self.timeline.steps,
            "limits": {key: value for key, value in vars(self.operating_limits).items() if value is not None},
            **self.facts,
            "notices": self.notices.by_code,
            "tables": list(self.tables),
            "versions": versions(),
        }

    def flush(self, complete: bool = False) -> None:
        for table in self.tables.values():
            table.flush()
        write_summary(self.folder, self.summary(complete))
        self._flushed_at = time.perf_counter()

    def state(self) -> State:
        """The summary's figures so far, and how much of each table is written. Call `flush` first."""
        return {
            "method": self.facts["method"],
            "tables": {name: table.state() for name, table in self.tables.items()},
            "counts": self.counts,
            "totals": self.totals,
            "price_sum": self._price_sum,
            "estimated_s": self._estimated_s,
            "envelopes": self._envelopes,
            "extremes": self.extremes,
            "compliance": self.compliance.state(),
            "taps": self.taps and self.taps.state(),
            "billing": self.billing and self.billing.state(),
            "curtailment": self.curtailment.state(),
            "timing": self.timing.state(),
            "statuses": self.statuses,
            "notices": self.notices.state(),
            "step_s": np.array(self._step_s),
        }

    def restore(self, state: State) -> None:
        """It changes no file. `rewind` does that."""
        self.facts["method"] = state["method"]
        for name, saved in state["tables"].items():
            self.tables.setdefault(name, self._writer(Path(name).name)).restore(saved)
        self.counts = state["counts"]
        self.totals = Counter(state["totals"])
        self._price_sum = state["price_sum"]
        self._estimated_s = state["estimated_s"]
        self._envelopes = state["envelopes"]
        self.extremes = state["extremes"]
        self.compliance.restore(state["compliance"])
        if self.taps is not None:
            self.taps.restore(state["taps"])
        if self.billing is not None:
            self.billing.restore(state["billing"])
        self.curtailment.restore(state["curtailment"])
        self.timing.restore(state["timing"])
        self.statuses = Counter(state["statuses"])
        self.notices.restore(state["notices"])
        self._step_s = array("f", state["step_s"])

    def rewind(self, written: Iterable[str]) -> None:
        """With its state put back to an earlier step, drop what the `written` tables hold beyond it."""
        for name in written:
            self.tables.get(name, self._writer(Path(name).name)).rewind()
        self._stepped_at = time.perf_counter()
        self.flush()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.flush(complete=self.counts["steps"] == self.timeline.steps)
