"""The `[[event]]` tables, and what they do to each interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from grid_models.arrays import Floats
from grid_models.errors import Problems
from grid_models.tables.table import Lowered, Number, Table, Text, Whole
from grid_models.tables.time import TimeTable

if TYPE_CHECKING:
    from grid_models.grids import Grid

_NEEDS = {"load": {"bus", "p_kw"}, "power_cap": {"p_kw"}, "power_floor": {"p_kw"}, "line_out": {"line"}}


class EventTable(Table):
    kind: Annotated[Literal["load", "power_cap", "power_floor", "line_out"], Lowered]
    at: Text | None = None
    until: Text | None = None
    bus: Whole | None = None
    line: Whole | None = None
    p_kw: Number | None = None
    q_kvar: Number | None = None

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        given = {key for key in ("bus", "line", "p_kw", "q_kvar") if getattr(self, key) is not None}
        if missing := _NEEDS[self.kind] - given:
            raise ValueError(f"a {self.kind} event needs {' and '.join(sorted(missing))}. Add it")
        if spare := given - _NEEDS[self.kind] - ({"q_kvar"} if self.kind == "load" else set()):
            raise ValueError(f"a {self.kind} event takes no {' or '.join(sorted(spare))}. Remove it")
        return self


@dataclass(frozen=True)
class Event:
    table: EventTable
    at_s: float
    until_s: float

    @property
    def announced(self) -> bool:
        """Whether the controller knows of it beforehand."""
        return self.table.kind in ("power_cap", "power_floor")

    def share(self, start_s: Floats | float, step_s: int) -> Floats:
        """The part of each interval that the event covers."""
        return np.maximum(np.minimum(self.until_s, start_s + step_s) - np.maximum(self.at_s, start_s), 0.0) / step_s


def place_events(tables: Sequence[EventTable], time: TimeTable, grid: "Grid", notes: list[str]) -> list[Event]:
    problems = Problems()
    events = []
    timeline = time.timeline()
    for number, table in enumerate(tables, 1):
        place = f"event[{number}]"
        if table.bus is not None and table.bus not in grid.net.bus.index:
            problems.add(f"{place}.bus: the grid has no bus {table.bus}. Use a label of net.bus.")
        if table.line is not None and table.line not in grid.net.line.index:
            problems.add(f"{place}.line: the grid has no line {table.line}. Use a label of net.line.")
        with problems.collect(f"{place}: "):
            at_s = -np.inf if table.at is None else time.instant(table.at).timestamp()
            until_s = np.inf if table.until is None else time.instant(table.until).timestamp()
            if until_s <= at_s:
                problems.add(f"{place}: until ({table.until}) must come after at ({table.at}).")
            elif until_s <= timeline.start.timestamp() or at_s >= timeline.end.timestamp():
                notes.append(f"{place} lies outside the study.")
            events.append(Event(table, at_s, until_s))
    problems.raise_any()
    return events


def power_bounds(events: Sequence[Event], start_s: float, step_s: int, slots: int) -> tuple[Floats, Floats]:
    """The least and the most that all controlled devices together may draw in each interval, in kW."""
    floor_kw = np.full(slots, -np.inf)
    cap_kw = np.full(slots, np.inf)
    for event in events:
        if event.announced:
            during = event.share(start_s + step_s * np.arange(slots, dtype=float), step_s) > 0
            bound, tighter = (cap_kw, np.minimum) if event.table.kind == "power_cap" else (floor_kw, np.maximum)
            bound[during] = tighter(bound[during], event.table.p_kw or 0.0)
    return floor_kw, cap_kw
