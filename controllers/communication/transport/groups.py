"""Which group of agents each device belongs to."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator
from scipy.sparse import csgraph

from controllers.communication.graphs import adjacency
from grid_models.arrays import Ints
from grid_models.errors import InputError
from grid_models.names import vehicle_of
from grid_models.tables.table import Table, Text, Whole

if TYPE_CHECKING:
    from grid_models.power_flow import Network
    from grid_models.sites.sites import Sites

NAME = r"^[A-Za-z0-9_.-]{1,64}$"
"""Of a group or a topic. It is one level of an MQTT topic."""
MOST_GROUPS = 10_000
REST = "rest"
"""The group of the devices that a list of groups leaves out."""

_Listed = BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value)


class GroupTable(Table):
    name: Annotated[str, Field(pattern=NAME)]
    devices: Annotated[list[Text], _Listed] = Field(default_factory=list)
    buses: Annotated[list[Whole], _Listed] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_members(self) -> Self:
        if not self.devices and not self.buses:
            raise ValueError("a group needs devices or buses. Add them")
        return self


Rule = Literal["feeder", "bus"] | int | list[GroupTable]


def _rule(value: Any) -> Any:
    if value in ("feeder", "bus") or (type(value) is int and 1 <= value <= MOST_GROUPS):
        return value
    if not isinstance(value, list | tuple) or not value:
        raise ValueError('write "feeder", "bus", a number of groups, or tables [[communication.groups]]')
    try:
        tables = [GroupTable.parse(table, f"[{number}]") for number, table in enumerate(value, 1)]
    except InputError as error:
        raise ValueError(" ".join(str(error).split()).removesuffix(".")) from None
    listed = [(table.name, table.devices, table.buses) for table in tables]
    names, devices, buses = zip(*listed, strict=True)
    for what, members in (("name", [names]), ("device", devices), ("bus", buses)):
        flat = [member for some in members for member in some]
        if len(set(flat)) < len(flat):
            raise ValueError(f"the {what} {max(flat, key=flat.count)!r} is listed twice. Remove one")
    return tables


def _written(rule: Rule) -> Any:
    return [table.model_dump(exclude_defaults=True) for table in rule] if isinstance(rule, list) else rule


Groups = Annotated[Rule, PlainValidator(_rule), PlainSerializer(_written, return_type=Any)]


class Grouping:
    """A device's group follows from its name and its bus alone, so it holds through a run.

    The devices of one of the `sites` all count as standing at its lowest bus.
    """

    def __init__(self, rule: Rule, network: "Network", sites: "Sites | None" = None) -> None:
        self._sites = sites
        labels = sorted(set(network.buses.tolist()))
        self._by_device: dict[str, str] = {}
        if isinstance(rule, list):
            self._by_device = {device: table.name for table in rule for device in table.devices}
            self._by_bus = dict.fromkeys(labels, REST) | {bus: table.name for table in rule for bus in table.buses}
        elif isinstance(rule, int):
            self._by_bus = {bus: str(position % rule + 1) for position, bus in enumerate(labels)}
        else:
            self._by_bus = {bus: f"bus-{bus}" for bus in labels} if rule == "bus" else _feeders(network)

    def names(self) -> list[str]:
        """Of all groups, with devices or not."""
        return list(dict.fromkeys([*self._by_device.values(), *self._by_bus.values()]))

    def of(self, names: Sequence[str], buses: Ints) -> Sequence[str]:
        """The group of each of these devices, which stand at the buses with these labels."""
        labels = buses.tolist()
        if unknown := set(labels) - self._by_bus.keys():
            raise InputError(f"The grid has no bus {min(unknown)}. Use a label of net.bus.")
        if self._sites is not None:
            homes = {site: int(own[0]) for site, own in enumerate(self._sites.buses) if len(own)}
            labels = list(map(homes.get, self._sites.site_of(names, buses).tolist(), labels))
        if not self._by_device:
            return [self._by_bus[bus] for bus in labels]
        return [
            self._by_device.get(name) or self._by_device.get(vehicle_of(str(name))) or self._by_bus[bus]
            for name, bus in zip(names, labels, strict=True)
        ]


def _feeders(network: "Network") -> dict[int, str]:
    """The trunk from the external grid to the first fork is one, and each part beyond. Its lowest bus names it."""
    edges = np.vstack([network.edges, network.edges[:, ::-1]])
    trunk = np.zeros(network.node_count, bool)
    trunk[network.slack_nodes] = True
    while len(beyond := np.unique(edges[trunk[edges[:, 0]] & ~trunk[edges[:, 1]], 1])) == 1:
        trunk[beyond] = True
    part = csgraph.connected_components(adjacency(edges[~trunk[edges].any(axis=1)], len(trunk)), directed=False)[1]
    # Buses without supply have the node -1, and join the trunk.
    part = np.append(np.where(trunk, -1, part), -1)[network.electrical_node]
    by_bus = dict(zip(network.buses[::-1].tolist(), part[::-1].tolist(), strict=True))
    lowest = {by_bus[bus]: bus for bus in sorted(by_bus, reverse=True)}
    return {bus: f"feeder-{lowest[by_bus[bus]]}" for bus in sorted(by_bus)}
