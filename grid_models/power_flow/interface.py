"""What the balanced and the three-phase power flow have in common."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.power_flow.network_state import NetworkState

if TYPE_CHECKING:
    from grid_models.power_flow.phases.terminals import Terminals


class Network(Protocol):
    """A grid in one state of its switches and taps: a `BalancedNetwork` or a `PhaseNetwork`.

    Every "bus" argument and axis is a position in `buses`, which has an entry for each terminal.
    """

    @property
    def buses(self) -> Ints:
        """The label of each terminal's bus."""

    @property
    def terminals(self) -> "Terminals | None":
        """None if each bus is its own only terminal."""

    @property
    def supplied(self) -> Bools: ...

    @property
    def electrical_node(self) -> Ints:
        """`(buses,)`: the node in the graph of `edges`, or -1 without supply."""

    @property
    def node_count(self) -> int: ...

    @property
    def slack_nodes(self) -> Ints: ...

    @property
    def edges(self) -> Ints:
        """`(edges, 2)`: the pairs of nodes that a branch joins."""

    @property
    def branch_kind(self) -> NDArray[np.str_]:
        """Each branch's table in pandapower."""

    @property
    def branch_index(self) -> Ints:
        """Its label there."""

    @property
    def end_branch(self) -> Ints:
        """`(ends,)`: the branch of each rated end."""

    @property
    def state(self) -> NetworkState: ...

    @property
    def lines_out(self) -> frozenset[int]: ...

    def __hash__(self) -> int:
        """By identity, so that what is derived from a network can be cached."""

    def solve(
        self,
        background_kva: Complexes,
        device_kva: Complexes | None = None,
        start: Complexes | None = None,
        tolerance: float = 1e-10,
    ) -> "Flow":
        """The AC power flow of each slot, for powers `(buses, slots)`. See `BalancedNetwork.solve`."""

    def warm_up(self) -> None:
        """Compile or load every kernel now, so that a run against the clock never waits for one."""


class Flow(Protocol):
    """A solved `Network`: a `BalancedFlow` or a `PhaseFlow`. The last axis of each array is over slots."""

    @property
    def network(self) -> Network: ...

    @property
    def voltage(self) -> Complexes:
        """In the network's own numbering. Another `solve` can start from it."""

    @property
    def converged(self) -> Bools: ...

    @property
    def vm_pu(self) -> Floats: ...

    @property
    def va_degree(self) -> Floats: ...

    @property
    def unbalance(self) -> Complexes: ...

    @property
    def current(self) -> Complexes:
        """By end, in percent of its rating."""

    @property
    def loading_percent(self) -> Floats: ...

    @property
    def losses_kw(self) -> Floats: ...

    @property
    def import_kw(self) -> Floats: ...

    def sensitivities(
        self, slot: int, at: ArrayLike, buses: ArrayLike, ends: ArrayLike, directions: ArrayLike
    ) -> Floats:
        """Derivatives `(buses + ends, 2, at)` in one slot, per kW and per kvar consumed at each bus in `at`."""
