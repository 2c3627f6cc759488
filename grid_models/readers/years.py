"""Years that are written short: as 24, or as 0024."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from grid_models.arrays import Floats
from grid_models.readers.stamps import DOTTED, NAMED, Stamps, full_year


def settle_years(columns: Sequence[Stamps], dayfirst: bool | None) -> tuple[list[Stamps], list[str]]:
    """`columns` with their short years understood, and notes on what that took."""
    notes = []
    # 0001-01-01 is what some databases write for "no date".
    padded = [(c.year > 0) & (c.year < 100) & ~((c.year == 1) & (c.a == 1) & (c.b == 1)) for c in columns]
    if any(which.any() for which in padded):
        year = np.concatenate([column.year[which] for column, which in zip(columns, padded, strict=True)])[:1]
        notes.append(f"years such as {year[0]:04.0f} were read as {full_year(year)[0]:.0f}.")
    columns = [replace(c, year=np.where(p, full_year(c.year), c.year)) for c, p in zip(columns, padded, strict=True)]
    short = [column.short_year & (column.order >= DOTTED) for column in columns]
    if dayfirst is not None or not any(which.any() for which in short):
        return columns, notes

    def days_s(some: Sequence[Stamps], dayfirst: bool) -> Floats:
        return np.concatenate([column.days_s(dayfirst)[which] for column, which in zip(some, short, strict=True)])

    turned = [
        replace(
            column,
            order=np.where(which, NAMED, column.order),
            year=np.where(which, full_year(column.a), column.year),
            a=np.where(which, column.b, column.a),
            b=np.where(which, column.year % 100, column.b),
        )
        for column, which in zip(columns, short, strict=True)
    ]
    first_s = np.ptp(days_s(turned, False))
    if np.isnan(first_s):
        return columns, notes
    last_s = min(np.nan_to_num(np.ptp(days_s(columns, way)), nan=np.inf) for way in (False, True))
    # Yearly figures, as on 01/01/15 and 01/01/16, also lie closer if turned, but they have no times of day.
    timed = any((column.time_s > 0).any() for column in columns)
    if 4 * first_s < last_s and (timed or len(np.unique(days_s(turned, False))) > 31):
        notes.append("its dates were read as YY-MM-DD, as they then lie closest. Set dayfirst if the year comes last.")
        return turned, notes
    if last_s >= first_s:
        notes.append("its two-digit years were taken to come last. If they come first, write them with four digits.")
    return columns, notes
