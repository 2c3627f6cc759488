"""Where batteries and inverters stand: one at a bus, a seeded fleet, or in place of the grid's own elements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from pydantic import model_validator

from grid_models.arrays import Floats, Ints
from grid_models.devices.devices import ConnectedTable, Count, StudyContext
from grid_models.errors import InputError, Problems
from grid_models.tables.table import Text, Whole


@dataclass(frozen=True)
class Units:
    """The devices of one or more tables. `values` are `(devices,)` and `profiles` `(profiles, steps + horizon)`."""

    names: list[str]
    bus: Ints
    values: dict[str, Floats]
    adopted: list[int]
    profiles: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    profile: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """Each device's row of `profiles`, if there are any."""

    @staticmethod
    def joined(parts: Sequence["Units"]) -> "Units":
        """Equal profiles become one, so that devices under one sky share a forecast."""
        rows: dict[bytes, int] = {}
        profile = [
            np.array([rows.setdefault(row.tobytes(), len(rows)) for row in part.profiles], np.int64)[part.profile]
            for part in parts
        ]
        return Units(
            [name for part in parts for name in part.names],
            np.concatenate([part.bus for part in parts]),
            {
                key: np.concatenate([np.broadcast_to(part.values[key], len(part.bus)) for part in parts]).astype(float)
                for key in parts[0].values
            },
            [label for part in parts for label in part.adopted],
            np.array([np.frombuffer(row) for row in rows]).reshape(-1, parts[0].profiles.shape[1]),
            np.concatenate(profile),
        )


class PlacedTable(ConnectedTable):
    element: ClassVar[str]
    """The pandapower table whose elements it can take over. The key that lists them is its plural."""

    name: Text | None = None
    bus: Whole | None = None
    count: Count | None = None
    buses: list[Whole] | None = None

    @property
    def taken(self) -> Any:
        return getattr(self, f"{self.element}s")

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.bus is not None and self.buses is not None:
            raise ValueError("give either bus or buses")
        if self.taken is not None and (
            spare := [k for k in ("bus", "bus_name", "buses", "count") if getattr(self, k) is not None]
        ):
            raise ValueError(f"{self.element}s takes the grid's own elements where they stand. Remove {spare[0]}")
        if self.name is not None and not self.name.strip():
            raise ValueError("name is empty. Give one, or remove it")
        return self

    def places(self, number: int, context: StudyContext) -> tuple[list[str], Ints]:
        """Names and buses of new devices. The n-th tables of batteries and of PV fill the buses in the same order."""
        wanted = self.given_buses(context)
        buses = self.candidate_buses(context)
        count = self.count if self.count is not None else 1 if wanted is None else len(buses)
        if count and not len(buses):
            raise InputError("there is no bus to stand at. Name one in bus or buses.")
        if self.count is not None or wanted is None:
            buses = np.resize(np.random.default_rng(context.seed_for("places", number)).permutation(buses), count)
        if self.count is None and self.buses is None:
            name = self.name or f"{self.agent}{number}"
            if wanted is None:
                place = context.grid.name_buses(f"bus {buses[0]}")
                context.notes.append(f"{name} names no bus, so it stands at {place}, which the seed chose.")
            return [name], buses
        prefix = self.name or (self.agent if number == 1 else f"{self.agent}{number}-")
        return [f"{prefix}{index:03d}" for index in range(count)], buses

    def adopted_elements(
        self, context: StudyContext, usable: Callable[[pd.DataFrame], Any]
    ) -> tuple[list[str], pd.DataFrame]:
        """The names and rows of the elements to take over. A word takes all that are live and `usable`."""
        rows = context.grid.net[self.element]
        key = f"{self.element}s"
        live = rows["in_service"].to_numpy(bool) & rows["bus"].isin(context.buses).to_numpy()
        if isinstance(self.taken, str):
            rows = rows[live & np.asarray(usable(rows), bool)]
            if rows.empty:
                raise InputError(f"{key} = '{self.taken}' finds no such {self.element} in service. Use bus or count.")
        else:
            for label in self.taken:
                if label not in rows.index:
                    raise InputError(f"{key}: there is no {self.element} {label}. Use a label of net.{self.element}.")
                if not live[rows.index.get_loc(label)]:
                    raise InputError(f"{key}: {self.element} {label} is out of service or unsupplied. Leave it out.")
            rows = rows.loc[self.taken]
        return [f"{self.name or self.element}{label}" for label in rows.index], rows

    def drawn(self, given: float | None, typical: float, count: int, rng: np.random.Generator) -> Floats:
        """A size as given, or else `typical`; in a seeded fleet, between half and one and a half times that."""
        if given is None and self.count is not None:
            return (typical * rng.uniform(0.5, 1.5, count)).round(1)
        return np.full(count, typical if given is None else given)


T = TypeVar("T", bound=PlacedTable)


def gather_units(tables: Mapping[int, T], make: Callable[[T, int], Units], context: StudyContext) -> Units:
    problems = Problems()
    parts = []
    for number, table in tables.items():
        with problems.collect(f"{table.agent}[{number}]: "):
            units = make(table, number)
            # An element that is taken over stays on its phases.
            own = context.grid.element_phases(table.element, units.adopted) if units.adopted else None
            rating_kw = next(
                (units.values[key] for key in ("max_kva", "max_kw", "peak_kw") if key in units.values), 0.0
            )
            context.connections.add(units.names, units.bus, table.phases, rating_kw, None if table.phases else own)
            context.members[f"{table.agent}[{number}]"] = units.names
            for label, name in zip(units.adopted, units.names, strict=False):
                context.stand_ins[table.element, int(label)] = name
            parts.append(units)
    problems.raise_any()
    return Units.joined(parts)


def saved(rows: pd.DataFrame, column: str) -> Floats:
    """An optional column of a pandapower table, with NaN where it holds no finite number."""
    if column not in rows:
        return np.full(len(rows), np.nan)
    values = pd.to_numeric(rows[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)
