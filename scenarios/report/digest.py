"""One pass over a run's tables, which keeps only what a page can show."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.arrays import Floats, Ints
from grid_models.operating_limits import OperatingLimits
from scenarios.report.spans import Clock, Envelope
from scenarios.report.verdict import ORDINARY
from scenarios.results import Results, batches

STATES = ("soc", "temperature_c", "remaining_kwh")
MOST_DRAWN = 6
"""Up to this many devices of a kind have a curve each."""
MOST_NOTICES = 200
"""Of one code."""

_DEVICE = ["kind", "device", "bus"]
_POWERS = {"p_kw_sum": "sum", "p_kw_min": "min", "p_kw_max": "max"}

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
    names: list[str] = field(default_factory=list)
    """Of its first devices: one more than are drawn, if it has so many."""


class Digest:
    """It keeps some numbers for each span, step and device, but nothing for each device in each step."""

    def __init__(self, results: Results, clock: Clock | None = None) -> None:
        self.results = results
        self.summary = results.summary
        own = Clock.of(self.summary)
        self.band = OperatingLimits(**self.summary.get("limits", {}))
        self.end_s = own.end_s
        self.clock = clock or own
        self.grid, self.steps = self._envelopes(), self._envelopes()
        self.kinds: dict[str, KindDigest] = {}
        self.stress = np.zeros(self.clock.steps)
        """For each step, the largest share of a limit that was used. It is 0 without a power flow."""
        self.violated = np.zeros(self.clock.steps, bool)
        self.events = self._envelopes()
        """The times of notices by code, and of unusual steps by status."""
        self.notices: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)
        self.notice_counts: Counter[str] = Counter()
        self._powers = list[pa.Table]()
        for batch, spans in self.finished("grid"):
            self._add_numbers(self.grid, batch, spans)
            self._add_stress(batch)
            # The first release has no cost by interval. It follows from the price if nothing else was paid.
            if "cost" not in batch.schema.names and self.summary.get("total_cost") == self.summary.get("device_cost"):
                kwh = numbers(batch, "device_kw") * own.interval_s / 3600
                self.grid["cost"].add(spans, kwh * numbers(batch, "price_per_mwh") / 1e3)
        self.phases = self._envelopes()
        """The voltages to earth of an unbalanced grid, by phase."""
        for batch, spans in self.finished("phases", ["time", "phase", "vm_pu"]):
            for phase, rows in _groups(batch["phase"]):
                self.phases[phase].add(spans[rows], numbers(batch, "vm_pu")[rows])
        for batch, spans in self.finished("steps"):
            self._add_numbers(self.steps, batch, spans)
            for status, rows in _groups(batch["status"]):
                if status not in ORDINARY:
                    self.events[status].add(spans[rows], numbers(batch, "time")[rows])
        for batch, spans in self.finished("devices", ["time", "device", "kind", "bus", "p_kw", "q_kvar", *STATES]):
            self._add_powers(batch)
            for kind, rows in _groups(batch["kind"]):
                self._add_devices(kind, batch if len(rows) == len(batch) else batch.take(rows), spans[rows])
        self.taps = self._envelopes()
        """Positions by element, label and name."""
        for batch, spans in self.finished("taps"):
            for key, rows in batch.to_pandas().groupby(["element", "index", "name"], sort=False).indices.items():
                self.taps[key].add(spans[rows], numbers(batch, "position")[rows])
        for batch in batches(results, "notices"):
            self._add_notices(batch)
        self.devices = _merged(self._powers).to_pandas() if self._powers else pd.DataFrame(columns=[*_DEVICE, *_POWERS])
        """A row per device, with the sum, least and greatest of its `p_kw`."""
        ended = [batch for batch, _ in self.finished("vehicles")]
        self.sessions = pa.Table.from_batches(ended).to_pandas() if ended else pd.DataFrame()

    def _envelopes(self) -> defaultdict[Any, Envelope]:
        return defaultdict(lambda: Envelope(self.clock.spans))

    def finished(self, table: str, columns: list[str] | None = None) -> Iterator[tuple[pa.RecordBatch, Ints]]:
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

    def _add_stress(self, batch: pa.RecordBatch) -> None:
        steps = self.clock.step_of(numbers(batch, "time"))
        extremes = (numbers(batch, name) for name in ("vm_min_pu", "vm_max_pu", "max_loading_percent"))
        self.stress[steps] = np.nan_to_num(self.band.stress(*extremes))
        if self.band.max_unbalance_percent is not None:
            used = numbers(batch, "max_unbalance_percent") / self.band.max_unbalance_percent
            self.stress[steps] = np.fmax(self.stress[steps], used)
        self.violated[steps] = numbers(batch, "violated") > 0

    def _add_powers(self, batch: pa.RecordBatch) -> None:
        columns = {name: batch[name] for name in _DEVICE} | dict.fromkeys(_POWERS, batch["p_kw"])
        self._powers.append(_merged([pa.table(columns)]))
        # Merging only once the newer parts have caught up with the first keeps the work linear.
        if sum(map(len, self._powers)) > 2 * len(self._powers[0]) + 10_000:
            self._powers = [_merged(self._powers)]

    def _add_devices(self, name: str, batch: pa.RecordBatch, spans: Ints) -> None:
        kind = self.kinds.setdefault(name, KindDigest(self._envelopes(), self._envelopes()))
        states = [state for state in STATES if state in batch.schema.names]
        for column in ("p_kw", "q_kvar", *states):
            kind.columns[column].add(spans, numbers(batch, column))
        if len(kind.names) <= MOST_DRAWN:
            seen = pc.unique(batch["device"])[: MOST_DRAWN + 1].to_pylist()
            kind.names = list(dict.fromkeys(kind.names + seen))[: MOST_DRAWN + 1]
        if len(kind.names) <= MOST_DRAWN:
            named = pc.index_in(batch["device"], pa.array(kind.names, pa.string())).to_numpy(zero_copy_only=False)
            for number, device in enumerate(kind.names):
                for state in states:
                    kind.curves[state, device].add(spans[named == number], numbers(batch, state)[named == number])

    def _add_notices(self, batch: pa.RecordBatch) -> None:
        time_s = numbers(batch, "time")
        for code, rows in _groups(batch["code"]):
            self.events[code].add(self.clock.span_of(time_s[rows]), time_s[rows])
            self.notice_counts[code] += len(rows)
            listed = rows[: MOST_NOTICES - len(self.notices[code])]
            self.notices[code] += zip(time_s[listed], batch["message"].take(listed).to_pylist(), strict=True)


def _merged(powers: list[pa.Table]) -> pa.Table:
    """One row for each device in `powers`."""
    merged = pa.concat_tables(powers).group_by(_DEVICE, use_threads=False).aggregate(list(_POWERS.items()))
    return pa.table(
        {name: merged[name] for name in _DEVICE} | {name: merged[f"{name}_{how}"] for name, how in _POWERS.items()}
    )


def _groups(column: pa.Array) -> Iterator[tuple[str, Ints]]:
    encoded = column.dictionary_encode(null_encoding="encode")
    codes = encoded.indices.to_numpy()
    for code, value in enumerate(encoded.dictionary.to_pylist()):
        yield str(value), np.flatnonzero(codes == code)
