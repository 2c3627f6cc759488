"""What every kind of simulated device offers: its table of settings, and its physics."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import InputError
from grid_models.tables.table import Table, Whole
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from grid_models.grids import Grid

MOST_DEVICES = 2_000_000
Count = Annotated[Whole, Field(ge=0, le=MOST_DEVICES)]


@dataclass(frozen=True)
class StudyContext:
    """The study that devices are built into. What they assume goes into `notes`."""

    timeline: Timeline
    horizon_steps: int
    grid: "Grid"
    seed: int
    notes: list[str] = field(default_factory=list)

    @cached_property
    def buses(self) -> Ints:
        """The labels of the supplied buses."""
        network = self.grid.network()
        return network.buses[network.supplied]

    def check_buses(self, buses: Sequence[int]) -> Ints:
        wanted = np.array(buses, dtype=np.int64)
        if len(unknown := wanted[~np.isin(wanted, self.buses)]):
            raise InputError(f"bus {unknown[0]} is not a supplied bus of the grid. Use a label of net.bus.")
        return wanted

    def seed_for(self, kind: str, number: int) -> int:
        """A seed of its own for the table `number` of a kind."""
        return int(np.random.SeedSequence([self.seed, number, *kind.encode()]).generate_state(1)[0])


@dataclass(frozen=True)
class Orders:
    """What the devices are told for one interval. Arrays are over all of them, and NaN is no set-point."""

    p_kw: Floats
    q_kvar: Floats
    controlled: bool
    """Whether a controller is in charge. If not, a device without a set-point follows its own rule."""
    zero_order_hold: bool
    """Whether a set-point is a power to hold while the device can, rather than the mean over the interval."""
    supplied: Bools


@dataclass
class Outcome:
    """What the devices at the positions `index` really did in one interval."""

    index: Ints
    p_kw: Floats
    q_kvar: Floats
    columns: dict[str, Floats] = field(default_factory=dict)
    """Their states at the end of the interval, under the same names at every step."""
    totals: dict[str, float] = field(default_factory=dict)
    """Figures that add up over the run into its summary, such as `unserved_kwh`."""
    tables: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    """Rows for further tables of the results, column by column."""
    notices: dict[str, str] = field(default_factory=dict)


class Devices(ABC):
    """All devices of one sort, as arrays. They keep to their physics whatever they are told."""

    kind: ClassVar[str]
    """The scenario table that they come from, and their `kind` in the results."""
    agent: str
    """Which fleet of the controller plans for them."""
    names: Sequence[str]
    bus: Ints
    adopted: Mapping[str, Sequence[int]] = {}
    """The grid's own elements that these devices stand in for, as labels by pandapower table."""
    resumable: bool = True
    """Whether `state` can hold all that changes. If not, a run with these devices writes no checkpoints."""

    def __len__(self) -> int:
        return len(self.bus)

    @abstractmethod
    def state_message(self, step: int) -> dict[str, Any]:
        """What their agents know at the start of an interval, as JSON values. It has the lists `name` and `bus`."""

    @abstractmethod
    def advance(self, step: int, orders: Orders) -> Outcome:
        """Live through one interval."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """A copy of all that `advance` changes, for a checkpoint: dicts and lists of JSON values and arrays."""

    @abstractmethod
    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from the `state` of devices that were built from the same tables."""


class DeviceTable(Table):
    @property
    @abstractmethod
    def agent(self) -> str:
        """Tables of one kind with the same agent make one `Devices`."""

    @classmethod
    @abstractmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        """The devices of `tables`, which are keyed by their number in the scenario, from 1."""


@dataclass(frozen=True)
class DeviceKind:
    model: str
    """Its name in mosaik."""
    path: str

    @property
    def table(self) -> type[DeviceTable]:
        return resolve_name(self.path)


def signal(values: Floats, step: int, context: StudyContext) -> dict[str, Any]:
    """Profiles `(signals, steps + horizon_steps)` for a state message, from which the controller makes its forecast."""
    timeline = context.timeline
    return {
        "start_s": timeline.start.timestamp() + step * timeline.step_s,
        "step_s": timeline.step_s,
        "last": values[:, step - 1].tolist() if step else None,
        "coming": values[:, min(step, values.shape[1] - 1) : step + context.horizon_steps].tolist(),
    }
