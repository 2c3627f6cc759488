"""The part of a problem that each group in another process has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controllers.communication.transport.packets import Shapes
from controllers.fleets.fleet import Fleet
from controllers.fleets.stand_ins import StandIn, stand_ins
from grid_models.arrays import Ints


@dataclass(frozen=True)
class Share:
    group: str
    fleets: Mapping[int, StandIn]
    """Those in which it has devices, by their positions in the problem."""
    nodes: Ints
    """Those of which it gets prices and gives sums."""
    devices: Ints
    """Its devices' positions among all, fleet after fleet."""

    def sums_shapes(self) -> Shapes:
        """Of an answer that gives its schedules."""
        return {key: shape for fleet in self.fleets.values() for key, shape in fleet.sums_shape(self.group).items()}


def shares_of(fleets: Sequence[Fleet]) -> dict[str, Share]:
    """By the group's name."""
    first = np.cumsum([0, *map(len, fleets)])
    away = stand_ins(fleets)
    shares = {}
    for name in sorted({name for fleet in away.values() for name in fleet.parts}):
        own = {k: fleet for k, fleet in away.items() if name in fleet.parts}
        devices = np.concatenate([first[k] + fleet.parts[name].devices for k, fleet in own.items()])
        shares[name] = Share(name, own, next(iter(own.values())).calls.groups[name].nodes, devices)
    return shares
