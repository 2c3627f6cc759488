"""The plan of the step before, as a warm start and as the first fallback."""

from collections.abc import Mapping, Sequence
from itertools import repeat

import numpy as np

from controllers.fleets.fleet import Fleet
from grid_models.arrays import Floats


class LastPlan:
    def __init__(self) -> None:
        self._step = 0
        self._kept: dict[str, tuple[Sequence[str], Floats]] = {}

    def __bool__(self) -> bool:
        return bool(self._kept)

    def keep(self, step: int, fleets: Mapping[str, Fleet], schedules: Sequence[Floats]) -> None:
        self._step = step
        self._kept = {key: (fleet.names, x) for (key, fleet), x in zip(fleets.items(), schedules, strict=True)}

    def moved_on(self, step: int, fleets: Mapping[str, Fleet]) -> list[Floats]:
        """Each device's rest of the plan. A device that was not in it, or has outlived it, gets its safe rule."""
        return [self._rest(key, fleet, step - self._step) for key, fleet in fleets.items()]

    def _rest(self, key: str, fleet: Fleet, age: int) -> Floats:
        names, schedule = self._kept.get(key, ((), np.zeros((0, 0, 0))))
        slots = min(schedule.shape[2] - age, fleet.slots)
        if slots <= 0:
            return fleet.safe()
        if names == fleet.names:
            rest = fleet.idle()
            rest[:, :, :slots] = schedule[:, :, age : age + slots]
            return rest
        position = dict(zip(names, range(len(names)), strict=True))
        old = np.fromiter(map(position.get, fleet.names, repeat(-1)), np.int64, len(fleet))
        rest, known = fleet.safe(), old >= 0
        rest[known, :, :slots] = schedule[old[known], :, age : age + slots]
        rest[known, :, slots:] = 0.0
        return rest
