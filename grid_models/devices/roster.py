"""All devices of a study, for tables that refer to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from grid_models.arrays import Ints
from grid_models.devices.devices import Devices, StudyContext
from grid_models.names import vehicle_of


@dataclass(frozen=True, eq=False)
class Roster:
    """Arrays are `(devices,)`. Each session of a vehicle is a device."""

    names: list[str]
    bus: Ints
    phases: Ints
    """The codes of `grid_models.phases`."""
    tables: Mapping[str, Sequence[str]]
    """The names of the devices of each table, such as `ev[2]`."""
    stand_ins: Mapping[tuple[str, int], str]
    """The device that has taken over an element of the net, by the element's table and label."""

    @classmethod
    def of(cls, fleets: Sequence[Devices], context: StudyContext) -> Self:
        none = np.zeros(0, np.int64)
        phases = (np.zeros(len(fleet), np.int64) if fleet.phases is None else fleet.phases for fleet in fleets)
        return cls(
            names=[name for fleet in fleets for name in fleet.names],
            bus=np.concatenate([none, *(fleet.bus for fleet in fleets)]),
            phases=np.concatenate([none, *phases]),
            tables=context.members,
            stand_ins=context.stand_ins,
        )

    @cached_property
    def known(self) -> set[str]:
        """The names, and those of the vehicles that the sessions belong to."""
        return {*self.names, *map(vehicle_of, self.names)}
