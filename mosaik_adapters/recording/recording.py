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

from controllers.mpc.report import NOT_IN_STEPS, Congestion, Corrections, Estimate, StepReport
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
from mosaik_adapters.recording.costs import cost_figures, total_cost
from mosaik_adapters.recording.curtailment import CurtailmentLog
from mosaik_adapters.recording.folder import FORMAT, write_summary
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
_SIZE_OF_NOTICE = {
    "unserved": "unserved_kwh",
    "trip-unserved": "unserved_kwh",
    "shed": "shed_kwh",
    "discomfort": "discomfort_kelvin_hours",
}
"""Which of a fleet's totals says how bad its notice is."""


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
        self.notices: dict[str, dict[str, Any]] = {}
        self._worst_size: dict[str, float] = {}
        self._step_s = array("f")
        self._closed = False
        self._stepped_at = self._flushed_at = time.perf_counter()
        write_summary(folder, self.summary())

    def _writer(self, name: str, columns: Sequence[str] = ()) -> TableWriter:
        return TableWriter(self.folder, name, self._zone, columns)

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
            self._add_congestion(time_s, report.congestion)
        self.totals.update({key: row[key] for key in ("fairness_kwh", "fairness_cost") if row.get(key) is not None})

    def _add_congestion(self, time_s: float, congestion: Congestion) -> None:
        """A row for every bus. The message lists only those with a price."""
        buses = self._buses
        prices = ["price_per_mwh", *(f"{phase}_per_mwh" for phase in "abc" if self.phases is not None)]
        columns: dict[str, Any] = {name: np.zeros(len(buses.labels)) for name in prices} | {"limit": None}
        if (known := np.isin(congestion.bus, buses.labels)).any():
            at = buses.positions(congestion.bus[known])
            for name in prices:
                # A controller that plans on the balanced equivalent has one price for all phases.
                given = getattr(congestion, name)
                columns[name][at] = (congestion.price_per_mwh if given is None else given)[known]
            columns["limit"] = np.full(len(buses.labels), None)
            columns["limit"][at] = np.array(congestion.limit, object)[known]
        if "congestion" not in self.tables:
            self.tables["congestion"] = self._writer("congestion")
        self.tables["congestion"].add(len(buses.labels), {"time": time_s, "bus": buses.labels, **columns})

    def _add_corrections(self, time_s: float, report: StepReport) -> None:
        table = self.tables.setdefault("corrections", self._writer("corrections", tuple(Corrections.model_fields)))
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
            table = self.tables.setdefault("estimates", self._writer("estimates"))
            table.add(len(buses), {"time": self._start_s + estimate.start_s, "bus": buses, **columns})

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
                self._note(time_s, {code: message}, record.totals.get(_SIZE_OF_NOTICE.get(code, "")))
            for name, rows in record.tables.items():
                if name not in self.tables:
                    self.tables[name] = self._writer(name)
                self.tables[name].add(len(next(iter(rows.values()))), {"time": time_s, **rows})
        totals.update({"device_kwh": device_kw * hours, "device_cost": device_kw * hours * price / 1e3})
        if self._envelopes:
            table = self.tables.setdefault("envelopes", self._writer("envelopes"))
            table.add(len(self._envelopes["site"]), {"time": time_s, **self._envelopes})
        self.curtailment.add(records)
        if self.billing is not None:
            billed = self.billing.add(time_s, price, records, measurements.cut_off if measurements else ())
            self.tables["sites"].add(len(self.billing.sites), {"time": time_s, **billed.rows})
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
        network = self.network
        vm_pu = seen.vm_pu
        loading = seen.loading_percent
        buses = {"bus": network.buses[: len(vm_pu)], "vm_pu": vm_pu}
        if self.phases is not None:
            buses |= self.phases.bus_columns(seen)
            phases = self.phases.phase_rows(seen)
            self.tables["phases"].add(len(phases["vm_pu"]), {"time": time_s, **phases})
            beyond = self.phases.violation_rows(seen, self.operating_limits)
            if count := len(beyond["vm_pu"]):
                table = self.tables.setdefault("phase_violations", self._writer("phase_violations"))
                table.add(count, {"time": time_s, **beyond})
            vm_pu = self.phases.limited_vm_pu(seen)
        self.tables["buses"].add(len(seen.vm_pu), {"time": time_s, **buses})
        branches = {"element": self._elements, "index": network.branch_index, "loading_percent": loading}
        self.tables["branches"].add(len(loading), {"time": time_s, **branches})
        state: dict[str, Any] = {
            "converged": seen.converged,
            "losses_kw": number(seen.losses_kw),
            "import_kw": number(seen.import_kw),
        }
        state |= dict.fromkeys(("violated", *_EXTREMES, "vm_min_bus", "vm_max_bus", "worst_element"))
        if self.phases is not None:
            state |= dict.fromkeys(("vm_min_phases", "vm_max_phases", "max_unbalance_percent", "unbalance_bus"))
        if seen.lines_out:
            outages = self.tables.setdefault("outages", self._writer("outages"))
            outages.add(len(seen.lines_out), {"time": time_s, "element": "line", "index": seen.lines_out})
        if seen.cut_off:
            listed = ", ".join(map(str, seen.cut_off[:20])) + (", ..." if len(seen.cut_off) > 20 else "")
            dead = len(seen.cut_off)
            self._note(time_s, {"cut-off": f"{dead} bus(es) are without supply: {listed}."}, dead)
        if not seen.converged:
            self._note(
                time_s, {"diverged": "The power flow has no solution: the load is beyond what the grid can carry."}
            )
            self.counts["diverged_steps"] += 1
            state["violated"] = True
        else:
            state |= self._judge(time_s, vm_pu, loading, seen.unbalance_percent)
            self.totals.update({"losses_kwh": seen.losses_kw * self.timeline.hours})
            self._track("peak_import_kw", max, number(seen.import_kw))
        self.counts["violation_steps"] += state["violated"]
        return state

    def _judge(self, time_s: float, vm_pu: Floats, loading: Floats, unbalance: Floats | None) -> dict[str, Any]:
        network = self.network
        low = np.nanargmin(vm_pu)
        high = np.nanargmax(vm_pu)
        loading = np.where(np.isnan(loading), 0.0, loading)
        worst = f"{self._elements[loading.argmax()]} {network.branch_index[loading.argmax()]}" if len(loading) else None
        figures = float(vm_pu[low]), float(vm_pu[high]), float(loading.max(initial=0.0))
        for (key, choose), value in zip(_EXTREMES.items(), figures, strict=True):
            self._track(key, choose, value)
        places: dict[str, Any] = {
            "vm_min_bus": int(network.buses[low]),
            "vm_max_bus": int(network.buses[high]),
            "worst_element": worst,
        }
        limits = self.operating_limits
        on_low = on_high = ""
        if self.phases is not None:
            places |= {
                "vm_min_phases": self.phases.phases_at(int(low)),
                "vm_max_phases": self.phases.phases_at(int(high)),
            }
            on_low, on_high = (f" on {places[key]}" for key in ("vm_min_phases", "vm_max_phases"))
        texts = (
            f"bus {places['vm_min_bus']} is down to {figures[0]:.4f} pu{on_low}",
            f"bus {places['vm_max_bus']} is up to {figures[1]:.4f} pu{on_high}",
            f"{worst} is loaded to {figures[2]:.1f} %",
        )
        broken = [text for text, applies in zip(texts, limits.broken(*figures), strict=True) if applies]
        stress = float(limits.stress(*figures)) if broken else 0.0
        if self.phases is not None and unbalance is not None and not np.isnan(unbalance).all():
            percent = float(np.nanmax(unbalance))
            places |= {"max_unbalance_percent": percent, "unbalance_bus": int(network.buses[np.nanargmax(unbalance)])}
            self._track("max_unbalance_percent", max, percent)
            if limits.max_unbalance_percent is not None and limits.too_unbalanced(percent):
                broken.append(f"bus {places['unbalance_bus']} has a voltage unbalance of {percent:.2f} %")
                stress = max(stress, percent / limits.max_unbalance_percent)
        if broken:
            self._note(time_s, {"violation": f"A limit is broken: {'; '.join(broken)}."}, stress)
        return {"violated": bool(broken), **dict(zip(_EXTREMES, figures, strict=True)), **places}

    def _track(self, key: str, choose: Callable[[float, float], float], value: float | None) -> None:
        if value is not None:
            known = self.extremes[key]
            self.extremes[key] = value if known is None else choose(known, value)

    def _note(self, time_s: float, notices: Mapping[str, str], size: float | None = None) -> None:
        """The summary keeps the first notice of each code, and the one of the greatest `size` if they have one."""
        for code, text in notices.items():
            message = self.name_buses(text)
            self.tables["notices"].add(1, {"time": time_s, "code": code, "message": message})
            if code not in self.notices:
                self.notices[code] = {"count": 0, "first": self._stamp(time_s), "message": message}
            self.notices[code]["count"] += 1
            if size is not None and size > self._worst_size.get(code, -np.inf):
                self._worst_size[code] = size
                self.notices[code] |= {"worst": self._stamp(time_s), "worst_message": message}

    def _stamp(self, time_s: float) -> str:
        return (self.timeline.start + np.timedelta64(round(time_s - self._start_s), "s")).isoformat()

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
            "notices": self.notices,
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
            "notices": self.notices,
            "worst_size": self._worst_size,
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
        if "curtailment" in state:
            self.curtailment.restore(state["curtailment"])
        self.timing.restore(state["timing"])
        self.statuses = Counter(state["statuses"])
        self.notices = state["notices"]
        self._worst_size = state["worst_size"]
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
