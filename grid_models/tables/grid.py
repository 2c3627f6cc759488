"""The `[grid]` and `[load]` tables."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from grid_models.arrays import Floats
from grid_models.controls.modes import ControlMode
from grid_models.errors import InputError, Problems, suggest
from grid_models.operating_limits import OperatingLimits
from grid_models.readers import read_columns
from grid_models.tables.series import Playback, SeriesTable
from grid_models.tables.table import Lowered, NonNegative, Positive, Table, Text, Whole
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from grid_models.background import Background
    from grid_models.grids import Grid
    from grid_models.grids.injections import Elements

LIBRARY_PREFIXES = ("simbench:", "pandapower:")


def _located(source: Any, info: ValidationInfo) -> Any:
    if not isinstance(source, str | Path) or str(source).lower().startswith(LIBRARY_PREFIXES):
        return source
    folder = (info.context or {}).get("folder", Path())
    return str((folder / Path(str(source).replace("\\", "/")).expanduser()).absolute())


GridSource = Annotated[str, BeforeValidator(_located)]
"""A library's name for a grid, or a path that is relative to the scenario file."""


class GridTable(Table):
    source: GridSource
    vm_min_pu: Annotated[NonNegative, Field(lt=2)] = OperatingLimits.vm_min_pu
    vm_max_pu: Annotated[Positive, Field(le=10)] = OperatingLimits.vm_max_pu
    max_loading_percent: Positive = OperatingLimits.max_loading_percent
    unbalanced: bool = False
    max_unbalance_percent: Annotated[Positive, Field(le=100)] | None = None
    controls: Annotated[ControlMode, Lowered] | None = None
    tap_move_cost: NonNegative = 1.0
    """Per step of a planned tap changer or capacitor, in the price's currency."""
    max_tap_moves_per_day: Annotated[Whole, Field(ge=0, le=1000)] = 30
    """Steps of each of them, between two local midnights."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.vm_min_pu >= self.vm_max_pu:
            raise ValueError(f"vm_min_pu ({self.vm_min_pu:g}) must lie below vm_max_pu ({self.vm_max_pu:g})")
        if self.max_unbalance_percent is not None and not self.unbalanced:
            raise ValueError("max_unbalance_percent needs a grid that is solved by phase. Add unbalanced = true")
        return self

    @property
    def control_mode(self) -> ControlMode:
        """`controls`, or its default."""
        return self.controls or ("local" if self.unbalanced else "frozen")

    @property
    def operating_limits(self) -> OperatingLimits:
        return OperatingLimits(self.vm_min_pu, self.vm_max_pu, self.max_loading_percent, self.max_unbalance_percent)


class LoadTable(SeriesTable):
    columns: dict[str, Text] | None = None
    """A column for each load, by its label in `net.load` or its name."""
    per_load: bool = False
    """Whether the file's own headers name the loads."""
    values_are: Annotated[Literal["factor", "power"], Lowered] = "factor"
    scale: NonNegative = 1.0

    @model_validator(mode="after")
    def _columns_have_a_file(self) -> Self:
        if (self.columns or self.per_load) and self.file is None:
            raise ValueError("columns and per_load need a file. Add file")
        if self.scale != 1 and self.file is None:
            raise ValueError("scale multiplies the values of a file. Add file")
        return self

    def background(
        self,
        grid: "Grid",
        timeline: Timeline,
        beyond: int,
        notes: list[str],
        without: Mapping[str, Sequence[int]] | None = None,
    ) -> "Background":
        """The grid's own loads and generators over `timeline` and `beyond` steps more."""
        return self.playback(grid, timeline, without)(timeline, beyond, notes)

    def playback(
        self,
        grid: "Grid",
        timeline: Timeline,
        without: Mapping[str, Sequence[int]] | None = None,
        elements: "Elements | None" = None,
    ) -> Callable[[Timeline, int, list[str]], "Background"]:
        """`background` for any timeline in the zone of this one. A file is read only once.

        `elements` are the grid's own, summed into other rows than its terminals.
        """
        individual = bool(self.columns or self.per_load)
        column_of, columns = self._per_load(grid, timeline) if individual else ({}, {})
        saved_kw = grid.elements.load_kw()
        total_kw = grid.elements.total_load_kw()
        common = None
        if self.file is not None and (self.column is not None or not individual):
            common = Playback(self.series(timeline, self.values_are))

        def play(timeline: Timeline, beyond: int, notes: list[str]) -> "Background":
            problems = Problems()
            values = {}
            for name, column in columns.items():
                with problems.collect():
                    values[name] = column(timeline, beyond, notes)
            problems.raise_any()
            per_load: dict[Any, Floats] = {
                load: self._factor(values[name], saved_kw[load]) for load, name in column_of.items()
            }
            factor = None if common is None else self._factor(common(timeline, beyond, notes), total_kw)
            return (elements or grid).background(timeline.extended(beyond), factor, per_load, without)

        return play

    def _factor(self, values: Floats, saved_kw: float) -> Floats:
        if self.values_are == "factor":
            return self.scale * values
        if not saved_kw:
            raise InputError(f"{self.file}: a load is saved with no power, so it has no power factor. Give it a p_mw.")
        return self.scale * values / saved_kw

    def _per_load(self, grid: "Grid", timeline: Timeline) -> tuple[dict[tuple[str, int], str], dict[str, Playback]]:
        """The name of each load's column, by its table and label, and those columns."""
        assert self.file is not None
        found = read_columns(self.file, **self.reading(timeline, self.values_are))
        label = grid.elements.load_labels()
        wanted = {name: name for name in found if self.per_load and name != self.column} | (self.columns or {})
        problems = Problems()
        column_of = {}
        for load, column in wanted.items():
            known = load if load in label else load.lower()
            if known not in label:
                problems.add(
                    f"{self.file}: the grid has no load with the label or name '{load}'. {suggest(load, label)}"
                )
            elif column not in found:
                problems.add(f"{self.file}: it has no column '{column}'. {suggest(column, found)}")
            else:
                column_of[label[known]] = column
        problems.raise_any()
        return column_of, {column: Playback(found[column]) for column in column_of.values()}
