"""The `[communication]` table."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from controllers.communication.channel import Channel
from controllers.communication.conditions import Conditions
from controllers.communication.members import Outage
from controllers.communication.network_model import NetworkTable
from controllers.communication.transport.settings import TransportTable
from grid_models.arrays import Ints
from grid_models.errors import Problems, suggest
from grid_models.names import vehicle_of
from grid_models.tables.table import Table, Text, Whole
from grid_models.tables.time import TimeTable
from grid_models.timeline import Timeline

_Listed = BeforeValidator(lambda value: [value] if isinstance(value, Mapping | str | int) else value)


class OutageTable(Table):
    at: Text | None = None
    until: Text | None = None
    devices: Annotated[list[Text], Field(min_length=1), _Listed] | None = None
    buses: Annotated[list[Whole], Field(min_length=1), _Listed] | None = None
    partition: bool = False

    @model_validator(mode="after")
    def _partition_has_a_side(self) -> Self:
        if self.partition and self.devices is None and self.buses is None:
            raise ValueError("a partition needs devices or buses on its far side. Add them")
        return self

    def placed(self, time: TimeTable) -> Outage:
        at_s = -np.inf if self.at is None else time.instant(self.at).timestamp()
        until_s = np.inf if self.until is None else time.instant(self.until).timestamp()
        return Outage(at_s, until_s, self.devices or (), self.buses or (), self.partition)


class CommunicationTable(TransportTable, Conditions):
    outage: Annotated[list[OutageTable], _Listed] = Field(default_factory=list)
    network: NetworkTable | None = None
    seed: Annotated[Whole, Field(ge=0)] | None = None
    """For the network's draws alone, so that they can vary while the fleets stay as they are."""

    def channel(self, bus_labels: Ints, time: TimeTable, seed: int) -> Channel:
        """The channel of a study on the grid with these buses. The table's own seed, if any, replaces `seed`."""
        problems = Problems()
        outages = []
        buses = set(bus_labels.tolist())
        listed = [("links", end) for graph in self.links or () for pair in graph for end in pair]
        for number, group in enumerate(self.groups if isinstance(self.groups, list) else (), 1):
            listed += [(f"groups[{number}].buses", bus) for bus in group.buses]
        for number, table in enumerate(self.outage, 1):
            listed += [(f"outage[{number}].buses", bus) for bus in table.buses or ()]
            with problems.collect(f"communication.outage[{number}]: "):
                outages.append(outage := table.placed(time))
                if outage.until_s <= outage.at_s:
                    problems.add(
                        f"communication.outage[{number}]: until ({table.until}) must come after at ({table.at})."
                    )
        for place, bus in listed:
            if isinstance(bus, int) and bus not in buses:
                problems.add(f"communication.{place}: the grid has no bus {bus}. Use a label of net.bus.")
        network = None
        if self.network is not None:
            with problems.collect("communication.network: "):
                network = self.network.build()
        problems.raise_any()
        conditions: dict[str, Any] = {key: getattr(self, key) for key in Conditions.model_fields}
        return Channel(seed=seed if self.seed is None else self.seed, outages=outages, network=network, **conditions)

    def check_study(self, names: Iterable[str], timeline: Timeline, time: TimeTable, notes: list[str]) -> None:
        """Refuse devices that the study lacks, and note outages that fall between the steps of `timeline`."""
        listed = [
            ("links", end) for graph in self.links or () for pair in graph for end in pair if end != "coordinator"
        ]
        for number, group in enumerate(self.groups if isinstance(self.groups, list) else (), 1):
            listed += [(f"groups[{number}].devices", name) for name in group.devices]
        for number, table in enumerate(self.outage, 1):
            listed += [(f"outage[{number}].devices", name) for name in table.devices or ()]
            outage = table.placed(time)
            starts_s = timeline.edges_s[:-1]
            if not ((outage.at_s <= starts_s) & (starts_s < outage.until_s)).any():
                notes.append(f"communication.outage[{number}] covers the start of no control step, so it cuts nothing.")
        problems = Problems()
        known = {alias for name in names for alias in (name, vehicle_of(name))} if listed else ()
        for place, name in listed:
            if isinstance(name, str) and name not in known:
                remedy = "Write a bus without quotes." if name.isdecimal() else suggest(name, sorted(known))
                remedy = remedy if known else "No device is there at any time within it."
                problems.add(f"communication.{place}: the study has no device '{name}'. {remedy}")
        problems.raise_any()
