"""The plan that each device last received, as a warm start and as the first fallback."""

from collections.abc import Mapping, Sequence

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.fleets.stand_ins import StandIn
from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel
from grid_models.names import rows_among
from grid_models.state import State


class LastPlan:
    def __init__(self) -> None:
        self._step = 0
        self._kept: dict[str, tuple[Sequence[str], Floats, Ints | None]] = {}

    def __bool__(self) -> bool:
        return bool(self._kept)

    def state(self) -> State:
        return {"step": self._step, "kept": self._kept}

    def restore(self, state: State) -> None:
        self._step = state["step"]
        self._kept = {key: tuple(kept) for key, kept in state["kept"].items()}

    def keep(
        self,
        step: int,
        fleets: Mapping[str, Fleet],
        schedules: Sequence[Floats],
        valid_slots: Sequence[Ints] | None = None,
    ) -> None:
        """`valid_slots` says for how many slots each device's schedule is a plan that it received: by default, all."""
        lengths = [None] * len(fleets) if valid_slots is None else valid_slots
        parts = zip(fleets.items(), schedules, lengths, strict=True)
        self._step = step
        self._kept = {key: (fleet.names, x, length) for (key, fleet), x, length in parts}

    def valid_slots(self) -> dict[str, Ints]:
        """As they were given to `keep`, by fleet. Empty if they were not."""
        return {key: slots for key, (_, _, slots) in self._kept.items() if slots is not None}

    def fits(self, fleets: Mapping[str, Fleet]) -> bool:
        """Whether the kept schedules have these fleets' components, which compiled code takes on trust."""
        return all(self._kept[key][1].shape[1] == fleets[key].components for key in self._kept.keys() & fleets.keys())

    def shifted(self, step: int, fleets: Mapping[str, Fleet]) -> list[Floats]:
        """Each device's rest of the plan. A device that was not in it, or has outlived it, gets its safe rule."""
        return [self._rest(key, fleet, step - self._step) for key, fleet in fleets.items()]

    def slots_left(self, step: int, fleets: Mapping[str, Fleet]) -> list[Ints]:
        """For each device, how long its plan still runs: 0 if it has none, and -1 if the device is new."""
        return [self._left(key, fleet, step - self._step)[1] for key, fleet in fleets.items()]

    def _left(self, key: str, fleet: Fleet, age: int) -> tuple[Ints, Ints]:
        """The devices' rows in the kept schedule, and their `slots_left`."""
        names, schedule, valid_slots = self._kept.get(key, ((), np.zeros((0, 0, 0)), None))
        old = rows_among(fleet.names, names)
        valid_slots = np.full(len(names), schedule.shape[2]) if valid_slots is None else valid_slots
        return old, np.append(np.maximum(valid_slots - age, 0), -1)[old]

    def _rest(self, key: str, fleet: Fleet, age: int) -> Floats:
        if isinstance(fleet, StandIn):
            return fleet.last_plan.copy()
        names, schedule, valid_slots = self._kept.get(key, ((), np.zeros((0, 0, 0)), None))
        slots = min(schedule.shape[2] - age, fleet.slots)
        if slots <= 0:
            return fleet.safe()
        if valid_slots is None and names == fleet.names:
            rest = fleet.idle()
            old = np.arange(len(fleet))
        else:
            old, left = self._left(key, fleet, age)
            rest = np.ascontiguousarray(fleet.safe())
            old = np.where(left > 0, old, -1)
        _carry_over(np.ascontiguousarray(schedule), old, age, slots, rest)
        return rest


@kernel(allocates=False)
def _carry_over(schedule: Floats, old: Ints, age: int, slots: int, rest: Floats) -> None:
    """Give each device with an `old` row the next `slots` of it, and nothing after them."""
    for device in range(len(old)):
        if old[device] >= 0:
            for component in range(rest.shape[1]):
                for slot in range(rest.shape[2]):
                    rest[device, component, slot] = (
                        schedule[old[device], component, age + slot] if slot < slots else 0.0
                    )
