"""Where a history of sun or wind comes from: the user's file, the grid's own profiles, or SimBench's."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from grid_models.arrays import Bools, Floats
from grid_models.errors import InputError
from grid_models.grids.profiles import simbench_renewables
from grid_models.readers import read_series
from grid_models.series import Pieces
from grid_models.tables.series import SeriesTable
from grid_models.timeline import Timeline
from grid_models.weather.days import Days

if TYPE_CHECKING:
    from grid_models.grids import Grid

STOCK = {"sun": "PV3", "wind": "WP4"}
"""The SimBench profiles that stand in where there are no others."""
_MARKS = {"sun": "pv", "wind": r"wind|^wp\d*$"}
MOST_FACTOR = 2.0


def driven_by(weather: str, sgens: pd.DataFrame) -> Bools:
    """Which static generators run on sun, or on wind, by their type or their profile's name."""
    texts = sgens[[column for column in ("type", "profile") if column in sgens]].to_numpy()
    return np.array([any(re.search(_MARKS[weather], str(text).lower()) for text in row) for row in texts], bool)


def simbench_factor(weather: str, grid: "Grid | None", timeline: Timeline) -> tuple[Floats, str]:
    """`(steps,)`, and what it is in words."""
    if grid is not None and grid.has_profiles and "profile" in (own := grid.net.sgen):
        labels = own.index[driven_by(weather, own[["profile"]])].tolist()
        if labels:
            mean = grid.element_profiles("sgen", labels, timeline)[1].mean(axis=0)
            return mean, f"the mean of the grid's own profiles of {weather}"
    row = simbench_renewables().names.index(f"generation/{STOCK[weather]}")
    return simbench_renewables().on(timeline, np.array([row]))[0], f"SimBench's German profile {STOCK[weather]}"


def history(weather: str, table: SeriesTable | None, grid: "Grid | None", timeline: Timeline, notes: list[str]) -> Days:
    """Of "sun" or "wind": all of the table's file, or else the year of SimBench's in which `timeline` starts."""
    zone = timeline.start.tz
    if table is None or table.file is None:
        year = Timeline(pd.Timestamp(timeline.start.year, 1, 1).tz_localize(zone), 3600, 365 * 24)
        factor, source = simbench_factor(weather, grid, year)
        notes.append(
            f"Scenarios of {weather} are drawn from {source}. For your own, give connection.{weather}_history."
        )
        return Days.of(Pieces(year.edges_s, factor), zone)
    reading = table.reading(timeline, "factor")
    reading["shift"] = False
    series = read_series(table.file, table.column, **reading)
    notes += series.notes
    days = Days.of(series.pieces, zone)
    if len(days) and not 0 < days.values.max() <= MOST_FACTOR:
        raise InputError(
            f"{table.file}: a history holds factors on peak_kw, from 0 to about 1, but its largest is "
            f"{days.values.max():g}. Divide it by the peak power, or set unit = 'peak'."
        )
    return days
