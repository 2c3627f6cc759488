"""What a pandapower net's elements will draw over a horizon, by its tables and by the profiles that play into them."""

from typing import Any

import numpy as np
import pandas as pd

from grid_models.arrays import Complexes, Floats
from grid_models.grids.injections import SIGNS, saved_kva

_PROFILED = ("load", "sgen", "storage")


def coming_kva(net: Any, table: str, time_step: Any, slots: int) -> Complexes:
    """`(elements, slots)` in the table's own sign. The first slot is as the table stands, and unplayed values hold."""
    now_kva = saved_kva(net, table)[:, None]
    if table not in _PROFILED or not len(now_kva):
        return now_kva.repeat(slots, axis=1)
    p_mw, q_mvar, scaling = (_coming(net, table, column, time_step, slots) for column in ("p_mw", "q_mvar", "scaling"))
    return 1e3 * (p_mw + 1j * q_mvar) * scaling * net[table]["in_service"].to_numpy(bool)[:, None]


def background_kva(net: Any, without: dict[str, list[int]], time_step: Any, slots: int) -> Complexes:
    """`(buses, slots)`: what all elements but those `without` consume."""
    kva = np.zeros((len(net.bus), slots), complex)
    for table, sign in SIGNS.items():
        if len(rows := net[table]):
            kept = ~rows.index.isin(without.get(table, ()))
            at = net.bus.index.get_indexer(rows["bus"])
            np.add.at(kva, at[kept], sign * coming_kva(net, table, time_step, slots)[kept])
    return kva


def peak_kw(net: Any, table: str) -> Floats:
    """`(elements,)`: the highest active power that the table holds, or that is ever played into it."""
    p_mw = net[table]["p_mw"].to_numpy(float).copy()
    for control, at in _players(net, table, "p_mw"):
        p_mw[at] = np.fmax(p_mw[at], _values(control, slice(None)).max(axis=1))
    return 1e3 * p_mw * net[table]["scaling"].to_numpy(float)


def _coming(net: Any, table: str, column: str, time_step: Any, slots: int) -> Floats:
    values = net[table][column].to_numpy(float)[:, None].repeat(slots, axis=1)
    for control, at in _players(net, table, column):
        index = control.data_source.df.index
        if index.is_unique and time_step in index:
            rows = np.minimum(index.get_loc(time_step) + np.arange(1, slots), len(index) - 1)
            later = _values(control, rows)
            values[at, 1:] = np.where(np.isnan(later), values[at, 1:], later)
    return values


def _players(net: Any, table: str, column: str) -> list[tuple[Any, Any]]:
    """Each `ConstControl` that plays a DataFrame into this column, with the positions of its elements."""
    return [
        (control, net[table].index.get_indexer(np.ravel(control.element_index)))
        for control in net.controller["object"][net.controller["in_service"].to_numpy(bool)]
        if (getattr(control, "element", None), getattr(control, "variable", None)) == (table, column)
        and isinstance(getattr(getattr(control, "data_source", None), "df", None), pd.DataFrame)
    ]


def _values(control: Any, rows: Any) -> Floats:
    """`(profiles, rows)`."""
    chosen = control.data_source.df.iloc[rows][control.profile_name]
    return control.scale_factor * np.atleast_2d(chosen.to_numpy(float).T)
