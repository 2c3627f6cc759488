"""Tables that name a series: `[price]`, `[load]`, and the profiles of devices."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.readers import read_series
from grid_models.readers.replay import Shifted
from grid_models.series import Series
from grid_models.tables.table import File, Lowered, Number, Table, Text
from grid_models.timeline import Timeline

FLAT_PRICE_PER_MWH = 100.0


class SeriesTable(Table):
    """A column of a file, and how to read it where the file does not say."""

    file: File | None = None
    column: Text | None = None
    timezone: str | None = None
    unit: str | None = None
    dayfirst: bool | None = None
    stamps: Annotated[Literal["start", "middle", "end", "change"], Lowered] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Text | None = None
    shift: bool | Text = False

    @model_validator(mode="after")
    def _column_has_a_file(self) -> Self:
        if self.column is not None and self.file is None:
            raise ValueError("column is set, but no file. Add file")
        return self

    def reading(self, timeline: Timeline, quantity: str) -> dict[str, Any]:
        """The arguments of the readers."""
        options = {key: getattr(self, key) for key in ("unit", "dayfirst", "stamps", "decimal", "sheet", "shift")}
        return {"timezone": self.timezone or str(timeline.start.tz), "quantity": quantity, **options}

    def values(self, timeline: Timeline, beyond: int, quantity: str, notes: list[str]) -> Floats:
        """`(steps + beyond,)`. What was assumed or filled is added to `notes`."""
        return played(self.series(timeline, quantity), timeline, beyond, notes)

    def series(self, timeline: Timeline, quantity: str) -> Series:
        if self.file is None:
            raise InputError("file is missing. Add it.")
        return read_series(self.file, self.column, **self.reading(timeline, quantity))


def played(series: Series, timeline: Timeline, beyond: int, notes: list[str]) -> Floats:
    values = series.on(timeline, beyond)
    notes += [note for note in (*series.notes, *series.notes_on(timeline, beyond)) if note not in notes]
    return values


class Playback:
    """Plays a series on one timeline after another. If the data are shifted, the first timeline fixes by how much."""

    def __init__(self, series: Series) -> None:
        self._series = series

    def __call__(self, timeline: Timeline, beyond: int, notes: list[str]) -> Floats:
        if isinstance(self._series, Shifted) and self._series.study is None:
            self._series = replace(self._series, study=timeline)
        return played(self._series, timeline, beyond, notes)


class PriceTable(SeriesTable):
    per_mwh: Number | None = None
    tariff: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.per_mwh, self.tariff)) > 1:
            raise ValueError("give only one of file, per_mwh and tariff")
        if self.tariff is not None:
            Series.daily(self.tariff)
        return self

    def prices(self, timeline: Timeline, beyond: int, notes: list[str]) -> Floats:
        """Per MWh, `(steps + beyond,)`."""
        return self.playback(timeline)(timeline, beyond, notes)

    def playback(self, timeline: Timeline) -> Callable[[Timeline, int, list[str]], Floats]:
        """`prices` for any timeline in the zone of this one. A file is read only once."""
        if self.file is not None:
            return Playback(self.series(timeline, "price"))
        if self.tariff is not None:
            return Playback(Series.daily(self.tariff))
        flat = Series.constant(FLAT_PRICE_PER_MWH if self.per_mwh is None else self.per_mwh)
        if self.per_mwh is None:
            flat.notes.append(f"No price is given, so energy costs {FLAT_PRICE_PER_MWH:g} per MWh at all times.")
        return Playback(flat)
