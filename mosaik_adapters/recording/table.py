"""One long table, written as a folder of Parquet parts."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from grid_models.state import State

_TEXT = {"device", "kind", "name", "element", "status", "code", "message", "worst_element", "limit"}
_TEXT |= {"bus_name", "phase", "phases", "vm_min_phases", "vm_max_phases", "quantity", "site", "billing_period"}
_WHOLE = {"bus", "index", "vm_min_bus", "vm_max_bus", "unbalance_bus"}
_WHOLE |= {"rounds", "messages", "bytes", "lost", "late", "wire_bytes", "dropped", "unreached"}
_FLAGS = {"converged", "violated", "deadline_missed", "stale", "measured", "measured_violated"}
_INSTANTS = {"time": "time", "arrival_s": "arrival", "departure_s": "departure"}
"""Columns that are given in seconds since 1970 UTC, and their names as zone-aware times."""


class TableWriter:
    """Its columns are fixed by the first part, since all parts must agree. Rows that lack one get nulls there."""

    def __init__(self, results: Path, name: str, zone: str, columns: Sequence[str] = ()) -> None:
        self.results = results
        self.name = name
        self.zone = zone
        self.waiting_rows = 0
        self._columns = dict.fromkeys(["time", *columns])
        self._blocks: list[tuple[int, Mapping[str, Any]]] = []
        self._parts = 0

    @property
    def folder(self) -> Path:
        return self.results / f"{self.name}.parquet"

    def add(self, rows: int, columns: Mapping[str, Any]) -> None:
        """Each column is a list, an array, or one value for all rows."""
        if not self._parts:
            self._columns.update(dict.fromkeys(columns))
        if rows:
            self._blocks.append((rows, columns))
            self.waiting_rows += rows

    def flush(self) -> None:
        if self._parts and not self._blocks:
            return
        table = pa.table({_INSTANTS.get(name, name): self._column(name) for name in self._columns})
        self.folder.mkdir(exist_ok=True)
        # Readers pass over names that start with a dot, so a part appears whole or not at all.
        draft = self.folder / ".draft"
        repeating = [name for name in table.column_names if not pa.types.is_floating(table[name].type)]
        pq.write_table(table, draft, use_dictionary=repeating, write_statistics=["time"])
        draft.replace(self.folder / f"part-{self._parts:07d}.parquet")
        self._parts = self._parts + 1
        self._blocks = []
        self.waiting_rows = 0

    def state(self) -> State:
        """Rows that wait are not in it, so `flush` first."""
        return {"columns": list(self._columns), "parts": self._parts}

    def restore(self, state: State) -> None:
        self._columns = dict.fromkeys(state["columns"])
        self._parts = int(state["parts"])

    def rewind(self) -> None:
        """Remove the parts that this writer has yet to write."""
        for part in self.folder.glob("part-*.parquet"):
            if part.name >= f"part-{self._parts:07d}":
                part.unlink()

    def _column(self, name: str) -> pa.Array:
        parts = [(rows, columns.get(name)) for rows, columns in self._blocks]
        kind = (
            pa.string() if name in _TEXT else pa.int64() if name in _WHOLE else pa.bool_() if name in _FLAGS else None
        )
        if parts and all(isinstance(part, np.ndarray) for _, part in parts):
            values = pa.array(np.concatenate([part for _, part in parts]), kind or pa.float64())
        elif not any(isinstance(part, list | np.ndarray) for _, part in parts):
            which = np.repeat(np.arange(len(parts)), [rows for rows, _ in parts])
            values = pa.array([part for _, part in parts], kind or pa.float64()).take(which)
        else:
            lists = (part if isinstance(part, list | np.ndarray) else [part] * rows for rows, part in parts)
            values = pa.array(list(chain.from_iterable(lists)), kind or pa.float64())
        if name in _INSTANTS:
            micros = np.round(values.to_numpy(zero_copy_only=False) * 1e6).astype(np.int64)
            return pa.array(micros, pa.timestamp("us", self.zone))
        return values


class SnapshotWriter(TableWriter):
    """A table without times, whose one part is replaced by the present `columns` at each flush."""

    def __init__(self, results: Path, name: str, columns: Callable[[], Mapping[str, Any]]) -> None:
        super().__init__(results, name, "UTC")
        self._present = columns

    def flush(self) -> None:
        columns = self._present()
        self._columns = dict.fromkeys(columns)
        self._blocks = [(len(next(iter(columns.values()))), columns)]
        self._parts = 0
        super().flush()
