"""A grid as nodes, and as elements that each have an admittance matrix over their conductors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.power_flow.phases.terminals import BusWiring, Terminals

BASE_KVA = 1000.0
"""Of one phase. Voltages are per unit of each node's voltage to earth."""
NO_BRANCH = -1
SAME_CURRENT = 1e-5
"""A line whose charging current is below this share of its rating is watched at one end only."""

Key = tuple[Any, ...]
Positions = Mapping[Key, float]


class Role(IntEnum):
    SERIES = 0
    """What it consumes counts as losses."""
    SHUNT = 1
    SOURCE = 2


@dataclass(frozen=True, eq=False)
class Conductors:
    """Each conductor joins one element to one node. Entries give the current into a conductor, in per unit."""

    node: Ints
    role: Ints
    branch: Ints
    rating: Floats
    """In per unit, and 0 where the current is not watched."""
    entry_row: Ints
    entry_column: Ints
    entry_admittance: Complexes
    links: Ints
    """`(links, 2)`: the pairs of conductors over which supply passes."""


class ConductorBuilder:
    def __init__(self) -> None:
        self._parts: list[tuple[np.ndarray, ...]] = []
        self._links = [np.zeros((0, 2), np.int64)]
        self._count = 0

    def add(
        self, nodes: Ints, admittance: Complexes, role: Role, branch: ArrayLike = NO_BRANCH, rating: ArrayLike = 0.0
    ) -> Ints:
        """Add elements with `nodes` (..., conductors) and `admittance` (..., conductors, conductors).

        `branch` and `rating` are broadcast over the conductors, whose numbers are returned.
        """
        numbers = self._count + np.arange(nodes.size).reshape(nodes.shape)
        self._count += nodes.size
        row, column = np.broadcast_arrays(numbers[..., :, None], numbers[..., None, :])
        blank = np.zeros(nodes.shape, np.int64)
        by_conductor = (np.ravel(blank + np.asarray(values)) for values in (nodes, int(role), branch, rating))
        self._parts.append((*by_conductor, row.ravel(), column.ravel(), admittance.ravel()))
        return numbers

    def link(self, first: Ints, second: Ints) -> None:
        self._links.append(np.column_stack([first.ravel(), second.ravel()]))

    def finished(self) -> Conductors:
        node, role, branch, rating, row, column, admittance = map(np.concatenate, zip(*self._parts, strict=True))
        return Conductors(node, role, branch, rating, row, column, admittance + 0j, np.concatenate(self._links))


@dataclass(frozen=True, eq=False)
class Circuit:
    """All that the power flow needs. Node 0 is the earth."""

    wiring: BusWiring
    terminals: Terminals
    conductors: Conductors
    node_group: Ints
    """`(nodes,)`: the nodes of one bus are a group, and the earth is group 0."""
    source_current: Complexes
    """`(nodes,)`: what the sources would feed into a short circuit."""
    loaded: Ints
    """The terminals of the grid's own loads and generators."""
    branch_kind: NDArray[np.str_]
    branch_index: Ints
    adjusted: Callable[[Positions, Positions], Complexes]
    """The conductors' entries with some taps and capacitor steps moved, and the others as saved."""
    ballast: Mapping[int, float] = field(default_factory=dict)
    """Terminals at which a shunt of this conductance was added to hold a floating node. The flow cancels it."""
    node_volts: Floats | None = None
    """`(nodes,)`: the base voltages, where `elements` and `bus_nodes` are given."""
    elements: Mapping[str, Ints] = field(default_factory=dict)
    """OpenDSS's elements, such as "line.l1", with their conductors as `(steps or 1, terminals, conductors)`."""
    bus_nodes: Mapping[str, Ints] = field(default_factory=dict)
    """OpenDSS's buses, with their nodes in the order of their numbers."""
