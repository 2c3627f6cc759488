"""The `[communication]` table."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controllers.communication.channel import Channel
from controllers.communication.conditions import Conditions
from controllers.communication.members import Outage
from controllers.knowledge import Knowledge
from grid_models.errors import Problems
from grid_models.tables.table import Table, Text, Whole
from grid_models.tables.time import TimeTable


class OutageTable(Table):
    at: Text | None = None
    until: Text | None = None
    devices: Annotated[list[Text], Field(min_length=1)] | None = None
    buses: Annotated[list[Whole], Field(min_length=1)] | None = None
    partition: bool = False

    def placed(self, time: TimeTable) -> Outage:
        at_s = -np.inf if self.at is None else time.instant(self.at).timestamp()
        until_s = np.inf if self.until is None else time.instant(self.until).timestamp()
        return Outage(at_s, until_s, self.devices or (), self.buses or (), self.partition)


class CommunicationTable(Conditions):
    outage: list[OutageTable] = Field(default_factory=list)
    seed: Annotated[Whole, Field(ge=0)] | None = None
    """For the network's draws alone, so that they can vary while the fleets stay as they are."""

    def channel(self, known: Knowledge, time: TimeTable) -> Channel:
        problems, outages = Problems(), []
        buses = set(known.network(frozenset()).buses.tolist())
        listed = [("links", end) for graph in self.links or () for pair in graph for end in pair]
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
        problems.raise_any()
        conditions: dict[str, Any] = {key: getattr(self, key) for key in Conditions.model_fields}
        return Channel(seed=known.seed if self.seed is None else self.seed, outages=outages, **conditions)
