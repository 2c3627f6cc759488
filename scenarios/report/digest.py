"""One pass over a run's tables, which keeps only what a page can show."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.arrays import Floats, Ints
from grid_models.operating_limits import OperatingLimits
from scenarios.report.spans import Clock, Envelope
from scenarios.report.verdict import ORDINARY
from scenarios.results import Results, batches

STATES = ("soc", "temperature_c", "remaining_kwh")
MOST_NAMED = 50
"""Devices of one kind that are listed by name."""
MOST_DRAWN = 6
"""Up to this many devices of a kind have a curve each."""
MOST_NOTICES = 200
"""Of one code."""

Columns = defaultdict[str, Envelope]


def numbers(batch: pa.RecordBatch, name: str) -> Floats:
    """A column as floats, with NaN for what is absent. Times are in seconds since 1970."""
    if name not in batch.schema.names:
        return np.full(len(batch), np.nan)
    if pa.types.is_timestamp(batch[name].type):
        return batch[name].cast(pa.timestamp("us", "UTC")).cast(pa.int64()).to_numpy(zero_copy_only=False) / 1e6
    return batch[name].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


@dataclass
class KindDigest:
    columns: Columns
    """Over all its devices, by span."""
    curves: defaultdict[tuple[str, str], Envelope]
    """By state and name, for the first few devices."""
    buses: dict[str, int] = field(default_factory=dict)
    """Of the first `MOST_NAMED` devices, by name."""
    p_kw: Envelope = field(default_factory=lambda: Envelope(MOST_NAMED))
    """Of the same devices, over the run."""


class Digest:
    """Its memory is bounded by the number of spans, whatever the run's length and its number of devices."""

    def __init__(self, results: Results, clock: Clock | None = None) -> None:
        self.results = results
        self.summary = results.summary
        own = Clock.of(self.summary)
        self.band = OperatingLimits(**self.summary.get("limits", {}))
        self.end_s = own.end_s
        self.clock = clock or own
        self.grid, self.steps = self._envelopes(), self._envelopes()
        self.kinds: dict[str, KindDigest] = {}
        self.stress = np.full(self.clock.spans, -np.inf)
        self.stress_s = np.full(self.clock.spans, np.nan)
        """For each span, the largest share of a limit that was used, and when."""
        self.events = self._envelopes()
        """The times of notices by code, and of unusual steps by status."""
        self.notices: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)
        self.notice_counts: Counter[str] = Counter()
        self.least_served: list[dict[str, Any]] = []
        self.short_sessions = 0
        for batch, spans in self._finished("grid"):
            self._add_numbers(self.grid, batch, spans)
            self._add_stress(batch, spans)
            # Release 0.1.0 recorded no cost by interval. It follows from the price if nothing else was paid.
            if "cost" not in batch.schema.names and self.summary.get("total_cost") == self.summary.get("device_cost"):
                kwh = numbers(batch, "device_kw") * own.interval_s / 3600
                self.grid["cost"].add(spans, kwh * numbers(batch, "price_per_mwh") / 1e3)
        for batch, spans in self._finished("steps"):
            self._add_numbers(self.steps, batch, spans)
            for status, rows in _groups(batch["status"]):
                if status not in ORDINARY:
                    self.events[status].add(spans[rows], numbers(batch, "time")[rows])
        for batch, spans in self._finished("devices", ["time", "device", "kind", "bus", "p_kw", "q_kvar", *STATES]):
            for kind, rows in _groups(batch["kind"]):
                self._add_devices(kind, batch if len(rows) == len(batch) else batch.take(rows), spans[rows])
        for batch in batches(results, "notices"):
            self._add_notices(batch)
        for batch in batches(results, "vehicles"):
            self._add_sessions(batch)

    def _envelopes(self) -> defaultdict[Any, Envelope]:
        return defaultdict(lambda: Envelope(self.clock.spans))

    def _finished(self, table: str, columns: list[str] | None = None) -> Iterator[tuple[pa.RecordBatch, Ints]]:
        """Batches with each row's span. A killed run's tables can be ahead of its summary; those rows are left out."""
        for batch in batches(self.results, table, columns):
            time_s = numbers(batch, "time")
            if not (kept := time_s < self.end_s).all():
                batch = batch.filter(kept)
                time_s = time_s[kept]
            if len(batch):
                yield batch, self.clock.span_of(time_s)

    def _add_numbers(self, columns: Columns, batch: pa.RecordBatch, spans: Ints) -> None:
        for column in batch.schema:
            if pa.types.is_primitive(column.type):
                columns[column.name].add(spans, numbers(batch, column.name))

    def _add_stress(self, batch: pa.RecordBatch, spans: Ints) -> None:
        band = self.band
        middle = (band.vm_max_pu + band.vm_min_pu) / 2
        half = (band.vm_max_pu - band.vm_min_pu) / 2
        voltage = np.fmax(middle - numbers(batch, "vm_min_pu"), numbers(batch, "vm_max_pu") - middle) / half
        stress = np.nan_to_num(np.fmax(voltage, numbers(batch, "max_loading_percent") / band.max_loading_percent))
        np.maximum.at(self.stress, spans, stress)
        worst = stress == self.stress[spans]
        self.stress_s[spans[worst]] = numbers(batch, "time")[worst]

    def _add_devices(self, name: str, batch: pa.RecordBatch, spans: Ints) -> None:
        kind = self.kinds.setdefault(name, KindDigest(self._envelopes(), self._envelopes()))
        states = [state for state in STATES if state in batch.schema.names]
        for column in ("p_kw", "q_kvar", *states):
            kind.columns[column].add(spans, numbers(batch, column))
        if len(kind.buses) < MOST_NAMED:
            for device in pc.unique(batch["device"])[: 2 * MOST_NAMED].to_pylist():
                if device not in kind.buses and len(kind.buses) < MOST_NAMED:
                    kind.buses[device] = batch["bus"][pc.index(batch["device"], device).as_py()].as_py()
        named = pc.index_in(batch["device"], pa.array(list(kind.buses), pa.string())).fill_null(-1).to_numpy()
        kind.p_kw.add(named[named >= 0], numbers(batch, "p_kw")[named >= 0])
        if len(kind.buses) <= MOST_DRAWN:
            for number, device in enumerate(kind.buses):
                for state in states:
                    kind.curves[state, device].add(spans[named == number], numbers(batch, state)[named == number])

    def _add_notices(self, batch: pa.RecordBatch) -> None:
        time_s = numbers(batch, "time")
        for code, rows in _groups(batch["code"]):
            self.events[code].add(self.clock.span_of(time_s[rows]), time_s[rows])
            self.notice_counts[code] += len(rows)
            listed = rows[: MOST_NOTICES - len(self.notices[code])]
            self.notices[code] += zip(time_s[listed], batch["message"].take(listed).to_pylist(), strict=True)

    def _add_sessions(self, batch: pa.RecordBatch) -> None:
        unserved = numbers(batch, "unserved_kwh")
        short = np.flatnonzero(unserved >= 0.005)
        self.short_sessions += len(short)
        found = batch.take(short[np.argsort(-unserved[short], kind="stable")[:MOST_NAMED]]).to_pylist()
        self.least_served = sorted(self.least_served + found, key=lambda row: -row["unserved_kwh"])[:MOST_NAMED]


def _groups(column: pa.Array) -> Iterator[tuple[str, Ints]]:
    encoded = column.dictionary_encode(null_encoding="encode")
    codes = encoded.indices.to_numpy()
    for code, value in enumerate(encoded.dictionary.to_pylist()):
        yield str(value), np.flatnonzero(codes == code)
