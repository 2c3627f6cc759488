"""Who takes part in a conversation, and who is cut off."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from grid_models.arrays import Bools, Ints
from grid_models.errors import first_few
from grid_models.names import vehicle_of

if TYPE_CHECKING:
    from grid_models.power_flow import Network

COORDINATOR = -1
"""Its number among the agents, which count from 0."""


class HasMembers(Protocol):
    """Whatever can list its agents, such as a `Problem`."""

    def members(self) -> "Members": ...


@dataclass(frozen=True)
class Members:
    """Agents in the order in which they are numbered: devices, or buses or regions that speak for theirs."""

    names: Sequence[str]
    bus: Ints | None = None
    """`(agents,)`: positions in `network.buses`. Without a network, any numbers that tell places apart."""
    network: "Network | None" = None

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(cls, who: "int | HasMembers | Members") -> "Members":
        """A number of nameless agents, or a problem's devices, fleet after fleet."""
        if isinstance(who, Members):
            return who
        if isinstance(who, int | np.integer):
            return cls([str(number) for number in range(who)])
        return who.members()

    @property
    def bus_labels(self) -> Ints:
        """`(agents,)`. Agents with no bus stand each at the one of their own number."""
        if self.bus is None:
            return np.arange(len(self))
        return self.bus if self.network is None else self.network.buses[self.bus]


@dataclass(frozen=True)
class Outage:
    """From `at_s` until `until_s` the listed devices and buses lose their links; if none is listed, all do."""

    at_s: float = -np.inf
    until_s: float = np.inf
    devices: Sequence[str] = ()
    buses: Sequence[int] = ()
    partition: bool = False
    """Whether those listed can still talk among themselves."""

    def strikes(self, members: Members) -> Bools:
        if not self.devices and not self.buses:
            return np.ones(len(members), bool)
        named = set(self.devices)
        by_name = [name in named or vehicle_of(name) in named for name in members.names]
        return np.isin(members.bus_labels, self.buses) | np.array(by_name, bool)

    def cuts(self, members: Members, sender: Ints, receiver: Ints) -> Bools:
        """Which of these links are down."""
        inside = np.append(self.strikes(members), False)
        return inside[sender] != inside[receiver] if self.partition else inside[sender] | inside[receiver]


def by_fleet(values: np.ndarray, fleets: Sequence[Sized]) -> list[np.ndarray]:
    """An array over a problem's devices, split into one for each fleet."""
    return np.split(values, np.cumsum([len(fleet) for fleet in fleets])[:-1]) if len(fleets) > 1 else [values]


def some_names(names: Sequence[str], chosen: Bools) -> str:
    """The first few of the chosen, for notices."""
    return first_few([names[k] for k in np.flatnonzero(chosen).tolist()])
