"""What the coordinator can ask of agents."""

from typing import Protocol

import numpy as np
from scipy import sparse

from grid_models.arrays import Bools, Floats, Ints

MANY_ROWS = 48
GROUPS = (24, 128)
"""A fleet's replies are summed in this many groups, under few rows and under many. More groups need fewer rounds."""


class EmptySet(Exception):
    """The agent that this names has no feasible point of its own."""


class Subproblems(Protocol):
    """One or more agents held as arrays. Requests and replies have a row for each.

    An agent touches the shared rows through a few *ports*: a vehicle's are its node's slots, a block's are its rows.
    A reply is its use of its ports, and then its cost. It holds one point, and offers another with each reply.
    """

    rows: sparse.csr_array
    """`(shared rows, the agent group's ports)`."""
    directions: sparse.csr_array
    """`(shared rows, the agent group's variables)`."""
    ports: Ints
    """`(agents, ports of each)`."""
    groups: Ints
    divisible: bool
    """Whether it has continuous variables to settle, and answers `freeze` and `blend`."""

    def perturb(self, share: float, rng: np.random.Generator) -> None: ...

    def respond(self, prices: Floats) -> Floats:
        """The inner problem (1)."""

    def respond_within(self, request: Floats) -> Floats:
        """The same, with a lowest and a highest use of each port after the prices."""

    def rest(self, request: Floats) -> Floats:
        """The zero vector, at an infinite cost if the agent cannot take it."""

    def extremes(self, request: Floats) -> Floats:
        """The least and then the most that it can use of each port."""

    def columns(self, agents: Bools) -> Ints:
        """The columns of `directions` that belong to these agents."""

    def adopt(self, accepted: Bools) -> None:
        """Hold the point last offered."""

    def vector(self) -> Floats:
        """The points held."""


def groups_by_node(node: Ints, rows: int) -> Ints:
    groups = np.empty(len(node), np.int64)
    groups[np.argsort(node, kind="stable")] = (
        np.arange(len(node)) * min(GROUPS[rows > MANY_ROWS], len(node)) // len(node)
    )
    return groups
