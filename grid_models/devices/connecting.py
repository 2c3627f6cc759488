"""Which phases each device of a study is connected to."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from grid_models.arrays import Ints
from grid_models.errors import InputError
from grid_models.labels import Labels
from grid_models.names import vehicle_of
from grid_models.phases import WHOLE_BUS, phase_code

if TYPE_CHECKING:
    from grid_models.grids import Grid
    from grid_models.grids.phases.grid import PhaseGrid

SINGLE_PHASE_KW = 7.7
"""32 A at 240 V. A device up to this rating that names no phases is taken to be a single-phase one."""


class Connections:
    """Collects the phases of devices by their names, while their tables are built. `notes` gets what was assumed."""

    def __init__(self, grid: "Grid", notes: list[str]) -> None:
        self._grid = grid
        self._notes = notes
        self._labels = Labels.of(grid.network())
        self._phases: dict[str, int] = {}

    def load_buses(self, phases: str | None) -> Ints:
        """The buses with a load at which a seeded fleet on `phases` can stand. If there is none, all with a load."""
        buses = self._grid.load_buses
        if phases is None or not self._grid.unbalanced:
            return buses
        able = self._labels.terminals(buses, np.full(len(buses), phase_code(phases))) >= 0
        return buses[able] if able.any() else buses

    def add(
        self, names: Sequence[str], bus: Ints, phases: str | None, rating_kw: ArrayLike, own: Ints | None = None
    ) -> None:
        """Connect devices to their `own` codes, or where those are negative to their table's `phases`.

        A device that has neither takes the phase of a house at its bus if it is small, or else the whole bus.
        """
        if not self._grid.unbalanced:
            if phases is not None or (own is not None and (own > 0).any()):
                self._notes.append("A device's phases have no effect in a balanced grid. Set grid.unbalanced = true.")
            return
        codes = np.full(len(bus), -1 if phases is None else phase_code(phases))
        if own is not None:
            codes = np.where(own < 0, codes, own)
        houses = cast("PhaseGrid", self._grid).house_phases
        small = np.flatnonzero((codes < 0) & (np.asarray(rating_kw) <= SINGLE_PHASE_KW) & np.isin(bus, list(houses)))
        for at in small.tolist():
            # Each session of a vehicle has its name before the slash, and so gets the same house.
            choices = houses[bus[at]]
            codes[at] = choices[zlib.crc32(vehicle_of(names[at]).encode()) % len(choices)]
        if len(small):
            self._notes.append(
                f"Devices of up to {SINGLE_PHASE_KW:g} kW that name no phases are on the phase of their house."
            )
        try:
            terminal = self._labels.connected(bus, np.maximum(codes, WHOLE_BUS), names)
        except InputError as error:
            raise InputError(*map(self._grid.name_buses, error.problems)) from None
        self._phases.update(zip(names, self._labels.phases[terminal].tolist(), strict=True))

    def of(self, names: Sequence[str]) -> Ints | None:
        """The codes of these devices' phases, or None in a balanced grid."""
        if not self._grid.unbalanced:
            return None
        return np.array([self._phases.get(name, WHOLE_BUS) for name in names], np.int64)
