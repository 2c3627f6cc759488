"""The power of a grid's own elements: as saved, and over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.background import Background
from grid_models.errors import InputError, suggest
from grid_models.grids.profiles import Profiles
from grid_models.grids.storage_plants import plant_factor, plant_profiles
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from grid_models.grids.phases.shapes import Shapes

# Each table's own sign, against ours, in which consumption is positive.
SIGNS = {
    "load": 1,
    "sgen": -1,
    "gen": -1,
    "storage": 1,
    "motor": 1,
    "ward": 1,
    "xward": 1,
    "asymmetric_load": 1,
    "asymmetric_sgen": -1,
}
# The profile group of each table, and the endings of the columns for P and for Q. Only loads have profiles of Q.
_PROFILED = {
    "load": ("load", "_pload", "_qload"),
    "sgen": ("generation", "", None),
    "gen": ("generation", "", None),
    "storage": ("storage", "", None),
}
CONSTANT = -1
LOADS = ("load", "asymmetric_load")
LoadLabel = int | tuple[str, int]
"""A label of `net.load`, or one of `LOADS` with a label of that table."""


def saved_kva(net: "pandapowerNet", table: str) -> Complexes:
    """(elements,) in the table's own sign, with `scaling`, and 0 for what is out of service."""
    rows = net[table]
    if rows.empty:
        return np.zeros(0, complex)

    def column(name: str) -> Floats:
        return rows[name].to_numpy(float, na_value=np.nan)

    with np.errstate(all="ignore"):
        if table in ("ward", "xward"):
            mva = column("ps_mw") + 1j * column("qs_mvar")
        elif table == "motor":
            p_mw = column("pn_mech_mw") * column("loading_percent") / column("efficiency_percent") * column("scaling")
            mva = p_mw + 1j * np.abs(p_mw) * np.sqrt(1 / column("cos_phi") ** 2 - 1)
        elif table == "gen":
            mva = np.where(rows["slack"].to_numpy(bool), 0, column("p_mw") * column("scaling")) + 0j
        elif table.startswith("asymmetric"):
            return phase_kva(net, table).sum(axis=1)
        else:
            mva = (column("p_mw") + 1j * column("q_mvar")) * column("scaling")
        return np.where(rows["in_service"].to_numpy(bool), 1000 * mva, 0)


def phase_kva(net: "pandapowerNet", table: str) -> Complexes:
    """(elements, 3): `saved_kva` of an asymmetric table, phase by phase."""
    rows = net[table]
    p_mw, q_mvar, scaling = (
        rows.reindex(columns=columns).to_numpy(float, na_value=np.nan)
        for columns in ([f"p_{phase}_mw" for phase in "abc"], [f"q_{phase}_mvar" for phase in "abc"], ["scaling"])
    )
    return np.where(rows["in_service"].to_numpy(bool)[:, None], 1000 * (p_mw + 1j * q_mvar) * scaling, 0)


def profile_names(net: "pandapowerNet", table: str) -> list[list[str | None]]:
    """The names of each element's profile of P, then those of Q. None stands for a constant."""
    group, *endings = _PROFILED.get(table, ("", None, None))
    given = net[table]["profile"].tolist() if "profile" in net[table] else [None] * len(net[table])
    return [
        [f"{group}/{name}{ending}" if ending is not None and isinstance(name, str) and name else None for name in given]
        for ending in endings
    ]


def profile_rows(net: "pandapowerNet", table: str, profiles: Profiles | None) -> Ints:
    """(2, elements): the rows of `profiles` that P and Q follow, or `CONSTANT`."""
    row: dict[str | None, int] = {name: i for i, name in enumerate(profiles.names if profiles else ())}
    return np.array([[row.get(name, CONSTANT) for name in names] for names in profile_names(net, table)], np.int64)


def positions(net: "pandapowerNet", table: str, labels: Sequence[int], place: str) -> Ints:
    """Where `labels` stand in a table of elements that draw or feed power."""
    if table not in SIGNS:
        raise InputError(f"{place}: '{table}' is not a table of loads or generators. {suggest(table, SIGNS)}")
    labels = list(labels)
    found = net[table].index.get_indexer(labels)
    if (found < 0).any():
        remedy = f"Use an index label of net.{table}."
        raise InputError(*(f"{place}: there is no {table} {labels[i]!r}. {remedy}" for i in np.flatnonzero(found < 0)))
    return found


class Parts(NamedTuple):
    """The saved power of one table's elements, split by where it is drawn. It has the table's own sign."""

    element: Ints
    terminal: Ints
    kva: Complexes


@dataclass(frozen=True, eq=False)
class Elements:
    """A grid's own loads and generators. `place` starts each error.

    A table that is not in `parts` draws at its buses. `terminals` counts the rows of a background, if not the buses.
    """

    net: "pandapowerNet"
    place: str
    profiles: "Profiles | Shapes | None" = None
    parts: Mapping[str, Parts] = field(default_factory=dict)
    terminals: int = 0

    def as_saved(self) -> Self:
        """Without profiles."""
        return replace(self, profiles=None)

    def rows(self, table: str) -> Ints:
        """(2, elements): the rows of `profiles` that P and Q follow, or `CONSTANT`."""
        if self.profiles is None or isinstance(self.profiles, Profiles):
            return profile_rows(self.net, table, self.profiles)
        return self.profiles.rows.get(table, np.full((2, len(self.net[table])), CONSTANT)).copy()

    def load_kw(self) -> dict[tuple[str, int], float]:
        """Each load's saved power by its table and label, whether or not it is in service."""
        found: dict[tuple[str, int], float] = {}
        for table, columns in zip(LOADS, (["p_mw"], ["p_a_mw", "p_b_mw", "p_c_mw"]), strict=True):
            rows = self.net[table]
            saved_kw = 1e3 * rows[columns].sum(axis=1) * rows["scaling"]
            found |= {(table, label): kw for label, kw in saved_kw.items()}
        return found

    def total_load_kw(self) -> float:
        return float(sum(saved_kva(self.net, table).real.sum() for table in LOADS))

    def load_labels(self) -> dict[str, tuple[str, int]]:
        """The table and label of each load, by its label and by its name if that is unique. `net.load` wins.

        A name is also there in lower case, unless that would confuse two loads.
        """
        found: dict[str, tuple[str, int]] = {}
        for table in reversed(LOADS):
            names = self.net[table]["name"]
            lowered = names.dropna().map(lambda name: str(name).lower()).drop_duplicates(keep=False)
            found = {name: (table, label) for label, name in lowered.items()} | found
            found |= {str(name): (table, label) for label, name in names.drop_duplicates(keep=False).dropna().items()}
            found |= {str(label): (table, label) for label in names.index}
        return found

    def played(self, rows: Ints, timeline: Timeline) -> Floats:
        """(rows, steps): the factor in each step for `rows` of `profiles`, which may be `CONSTANT`."""
        factors = np.ones((len(rows), timeline.steps))
        if self.profiles is not None and (rows != CONSTANT).any():
            factors[rows != CONSTANT] = self.profiles.on(timeline, rows[rows != CONSTANT])
        return factors

    def background(
        self,
        timeline: Timeline,
        load_factor: Floats | None = None,
        per_load: Mapping[LoadLabel, Floats] | None = None,
        without: Mapping[str, Sequence[int]] | None = None,
    ) -> Background:
        """See `Grid.background`."""
        net = self.net
        place = self.place
        left_out = {table: positions(net, table, labels, place) for table, labels in (without or {}).items()}
        own = [key if isinstance(key, tuple) else ("load", key) for key in per_load or {}]
        # The caller's factors are numbered on from the grid's profiles.
        first_given = 0 if self.profiles is None else len(self.profiles)
        given = [
            _factor(values, timeline, f"{place}: the factor of {table} {label}")
            for (table, label), values in zip(own, (per_load or {}).values(), strict=True)
        ]
        if load_factor is not None:
            given.append(_factor(load_factor, timeline, f"{place}: the load factor"))
        buses, kva = _dc_line_ends(net)
        entries: list[tuple[np.ndarray, ...]] = [(net.bus.index.get_indexer(buses), kva, np.full(len(buses), CONSTANT))]
        for table, sign in SIGNS.items():
            rows = self.rows(table)
            if table in LOADS:
                if load_factor is not None:
                    rows[:] = first_given + len(own)
                mine = [at for at, key in enumerate(own) if key[0] == table]
                rows[:, positions(net, table, [own[at][1] for at in mine], place)] = first_given + np.array(mine, int)
            gone = left_out.get(table, np.zeros(0, np.int64))
            if table == "storage" and isinstance(self.profiles, Profiles):
                plants = plant_profiles(net, self.profiles, (without or {}).get(table, []))
                kept = positions(net, table, list(plants), place)
                names, which = np.unique(list(plants.values()), return_inverse=True)
                rows[0, kept] = first_given + len(given) + which
                given += [plant_factor(name, self.profiles, timeline) for name in names]
                gone = np.setdiff1d(gone, kept)
            element, terminal, kva = self.parts_of(table)
            kva = np.where(np.isin(element, gone), 0, sign * kva)
            entries += [(terminal, kva.real + 0j, rows[0, element]), (terminal, 1j * kva.imag, rows[1, element])]
        terminal, kva, rows = (np.concatenate(column) for column in zip(*entries, strict=True))
        used, column = np.unique(rows[kva != 0], return_inverse=True)
        factors = np.vstack(
            [self.played(used[used < first_given], timeline), *(given[i] for i in used - first_given if i >= 0)]
        )
        shape = self.terminals or len(net.bus), len(used)
        return Background(sparse.csr_array((kva[kva != 0], (terminal[kva != 0], column)), shape=shape), factors)

    def parts_of(self, table: str) -> Parts:
        """Where the elements of a table draw."""
        if table in self.parts:
            return self.parts[table]
        rows = self.net[table]
        return Parts(np.arange(len(rows)), self.net.bus.index.get_indexer(rows["bus"]), saved_kva(self.net, table))


def _dc_line_ends(net: "pandapowerNet") -> tuple[Ints, Complexes]:
    """The buses at both ends of DC lines, and the kVA that the lines draw there."""
    lines = net.dcline[net.dcline["in_service"].to_numpy(bool)]
    p_mw, percent, loss_mw = (lines[name].to_numpy(float) for name in ("p_mw", "loss_percent", "loss_mw"))
    sent = np.abs(p_mw)
    received = np.abs(p_mw) * (1 - percent / 100) - loss_mw
    drawn_mw = np.where(p_mw > 0, [sent, -received], [-received, sent])
    return lines[["from_bus", "to_bus"]].to_numpy(np.int64).T.ravel(), 1000 * drawn_mw.ravel() + 0j


def _factor(values: Floats, timeline: Timeline, place: str) -> Floats:
    values = np.asarray(values, float)
    if values.shape != (timeline.steps,) or not np.isfinite(values).all():
        raise InputError(f"{place} must be {timeline.steps} finite numbers. Give one for each step.")
    return values
