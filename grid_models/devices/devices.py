"""The plant's side of a device: its scenario table (`DeviceTable`), and its simulated physics (`Devices`).

The controller has a separate model of each kind, in `controllers.fleets`, and learns of these only through messages.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from grid_models.arrays import Bools, Floats, Ints
from grid_models.devices.connecting import Connections
from grid_models.errors import InputError
from grid_models.messages.power import NO_POWER
from grid_models.messages.states.fleet import FleetState, Signal
from grid_models.phases import FORMS, NAMES, phase_code
from grid_models.tables.table import Table, Text, Whole
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from grid_models.grids import Grid

MOST_DEVICES = 2_000_000
Count = Annotated[Whole, Field(ge=0, le=MOST_DEVICES)]


@dataclass(frozen=True)
class StudyContext:
    """What a table needs of the study to build its devices. It appends to `notes` any assumption that it makes."""

    timeline: Timeline
    horizon_steps: int
    grid: "Grid"
    seed: int
    notes: list[str] = field(default_factory=list)
    foresight: bool = False
    """Whether devices tell the controller of all that is to come, such as later arrivals."""
    members: dict[str, Sequence[str]] = field(default_factory=dict)
    """The names of the devices that each table has made, under a key such as `ev[2]`."""
    stand_ins: dict[tuple[str, int], str] = field(default_factory=dict)
    """The names of the devices that have taken over elements of the net, by the element's table and label."""

    @cached_property
    def buses(self) -> Ints:
        """The labels of the supplied buses."""
        return self.grid.supplied_buses

    @cached_property
    def connections(self) -> Connections:
        return Connections(self.grid, self.notes)

    def check_buses(self, buses: Sequence[int]) -> Ints:
        wanted = np.array(buses, dtype=np.int64)
        if len(unknown := wanted[~np.isin(wanted, self.buses)]):
            raise InputError(f"bus {unknown[0]} is not a supplied bus of the grid. Use a label of net.bus.")
        return wanted

    def seed_for(self, kind: str, number: int) -> int:
        """An independent seed for the table `number` of a kind, so that adding a table changes no other's draws."""
        return int(np.random.SeedSequence([self.seed, number, *kind.encode()]).generate_state(1)[0])


@dataclass(frozen=True)
class Orders:
    """The inputs of one interval. Arrays are `(devices,)`, consumption is positive, and NaN is no set-point."""

    p_kw: Floats
    q_kvar: Floats
    controlled: bool
    """Whether a controller is in charge. If not, a device without a set-point behaves as uncontrolled."""
    zero_order_hold: bool
    """Whether a set-point is a power to hold while the device can, rather than the mean over the interval."""
    supplied: Bools
    """False for a device whose bus is cut off from the grid."""


@dataclass
class Outcome:
    """What the devices at the positions `index` really did in one interval. Powers are means over it."""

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
    """Texts for the user, by their code."""


class Devices(ABC):
    """All simulated devices of one kind, as arrays. They clip any set-point to what is physically possible."""

    kind: ClassVar[str]
    """The scenario table that they come from, and their `kind` in the results."""
    agent: str
    """Which fleet of the controller plans for them: a key of `controllers.fleets.registry.FLEETS`."""
    names: Sequence[str]
    bus: Ints
    phases: Ints | None = None
    """The codes of `grid_models.phases`, in an unbalanced grid."""
    adopted: Mapping[str, Sequence[int]] = {}
    """The elements of the pandapower net that these devices replace, as labels by table, such as `sgen`."""
    resumable: bool = True
    """Whether `state` can hold all that changes. If not, a run with these devices writes no checkpoints."""

    def __len__(self) -> int:
        return len(self.bus)

    @abstractmethod
    def state_message(self, step: int) -> FleetState:
        """What the controller is told of the devices at the start of the interval `step`, which counts from 0."""

    def _common_fields(self) -> dict[str, Any]:
        """The fields of `FleetState`, with all devices present. The simulator fills in what they have drawn."""
        return {"agent": self.agent, "drawn": NO_POWER, "name": self.names, "bus": self.bus}

    @abstractmethod
    def advance(self, step: int, orders: Orders) -> Outcome:
        """Simulate the interval `step` under `orders`, and move the devices' state to its end."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """A copy of all that `advance` changes, for a checkpoint: dicts and lists of JSON values and arrays."""

    @abstractmethod
    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from the `state` of devices that were built from the same tables."""


class DeviceTable(Table):
    """One table of a scenario, such as `[[battery]]`."""

    @property
    @abstractmethod
    def agent(self) -> str:
        """Tables of one kind with the same agent make one `Devices`."""

    @classmethod
    @abstractmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        """The devices of `tables`, which are keyed by their number in the scenario, from 1."""

    @classmethod
    def build_connected(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        """`build`, with the phases that it chose."""
        devices = cls.build(tables, context)
        devices.phases = context.connections.of(devices.names)
        return devices


class ConnectedTable(DeviceTable):
    """Of devices that stand at a bus. `build` tells `StudyContext.connections` of each."""

    bus_name: Text | None = None
    phases: str | None = None

    @field_validator("phases", mode="before")
    @classmethod
    def _known_phases(cls, phases: Any) -> Any:
        try:
            code = phase_code(phases) if isinstance(phases, str) else 0
        except InputError:
            code = 0
        if phases is not None and not code:
            raise ValueError(f"{phases!r:.40} names no phases. {FORMS.removesuffix('.')}")
        return NAMES[code] or None

    @model_validator(mode="after")
    def _named_once(self) -> Self:
        for key in ("bus", "buses") if self.bus_name is not None else ():
            if getattr(self, key, None) is not None:
                raise ValueError(f"give either {key} or bus_name")
        return self

    def given_buses(self, context: StudyContext) -> Ints | None:
        """The labels that `bus`, `bus_name` or `buses` give, if any does."""
        bus = getattr(self, "bus", None) if self.bus_name is None else context.grid.bus_named(self.bus_name)
        wanted = getattr(self, "buses", None) if bus is None else [bus]
        return None if wanted is None else context.check_buses(wanted)

    def candidate_buses(self, context: StudyContext) -> Ints:
        """`given_buses`, or else the buses with a load that have the table's phases."""
        given = self.given_buses(context)
        return context.connections.load_buses(self.phases) if given is None else given


@dataclass(frozen=True)
class DeviceKind:
    """An entry of the registry `KINDS`."""

    model: str
    """Its name in mosaik."""
    path: str
    """Its `DeviceTable`, as "module:Class"."""

    @property
    def table(self) -> type[DeviceTable]:
        return resolve_name(self.path)


def signal(values: Floats, step: int, context: StudyContext) -> Signal:
    """What a state message shows at `step` of the profiles `values`, `(profiles, steps + horizon_steps)`."""
    timeline = context.timeline
    return Signal(
        start_s=timeline.start.timestamp() + step * timeline.step_s,
        step_s=timeline.step_s,
        last=values[:, step - 1] if step else None,
        coming=values[:, min(step, values.shape[1] - 1) : step + context.horizon_steps],
    )
