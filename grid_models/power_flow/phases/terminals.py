"""The places at which power is drawn and voltage is limited: a bus, with some of its phases."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.phases import NAMES, WHOLE_BUS
from grid_models.power_flow.phases import laws

GROUND = 0
"""The number of the node that stands for the earth."""

_CODE_OF_PAIR = np.array([1, 2, 4, 3, 6, 5])
"""A bus has up to six pairs of nodes: each phase with the return, and each phase with the next."""
_ABC = 7
_PHASE_COUNT = np.array([max(len(name), 1) for name in NAMES])


@dataclass(frozen=True, eq=False)
class BusWiring:
    """The nodes of each bus. Buses that a closed switch joins may share them."""

    labels: Ints
    phase_node: Ints
    """`(buses, 3)`: `GROUND` for a phase that the bus lacks."""
    return_node: Ints
    """`(buses,)`: the neutral, or `GROUND` where the model has none."""
    three_wire: Bools
    """`(buses,)`: whether the bus has no earthed neutral, so that only voltages between phases mean anything."""
    nominal: Complexes
    """`(buses, 3)`: each phase's ideal voltage in per unit. The legs of a split-phase service are opposite."""


@dataclass(frozen=True, eq=False)
class Ports:
    """Pairs of nodes, and the `weights` (terminals, ports) that they have in each terminal."""

    plus: Ints
    minus: Ints
    weights: sparse.csr_array

    @classmethod
    def merged(cls, plus: Ints, minus: Ints, weights: sparse.csr_array) -> Self:
        """With each pair that is in use once."""
        entries = weights.tocoo()
        size = max(plus.max(), minus.max()) + 1
        keys, port = np.unique((plus * size + minus)[entries.col], return_inverse=True)
        matrix = sparse.csr_array((entries.data, (entries.row, port)), shape=(weights.shape[0], len(keys)))
        return cls(keys // size, keys % size, matrix)


@dataclass(frozen=True, eq=False)
class Terminals:
    """The first terminals are the buses themselves, with all their phases. Arrays are `(terminals,)`."""

    bus: Ints
    """Positions among the buses."""
    phases: Ints
    """Codes of `grid_models.phases`."""
    lookup: Ints
    """`(buses, codes)`: the terminal at which such a device stands, or -1."""
    draws: Ports
    """Where a terminal's power flows."""
    gauges: Ports
    """The voltages whose weighted sizes add up to a terminal's `vm_pu`: the mean of the limited ones that it spans."""
    law: Ints
    """The row of `laws` that the background power follows. Row 0 is constant power, row 1 constant impedance."""
    laws: Floats

    def limited(self) -> Ints:
        """One terminal for each limited voltage: a bus's phases, or without a neutral the pairs of them."""
        pairs = self.lookup[:, _CODE_OF_PAIR]
        earthed = (pairs[:, :3] >= 0).any(axis=1, keepdims=True)
        chosen = np.where(earthed, pairs[:, :3], pairs[:, 3:])
        return chosen[chosen >= 0]

    def shares(self, given: Ints, others: Bools) -> sparse.csr_array:
        """`(given, terminals)`: the part of the power at each of the `others` that a total for a `given` one includes.

        A meter on one phase also sees the bus's three-phase and line-to-line loads, which count in equal shares.
        """
        same_bus = sparse.csr_array((np.ones(len(self.bus)), (np.arange(len(self.bus)), self.bus)))
        row, other = (same_bus[given] @ same_bus.T).nonzero()
        own = self.phases[given[row]]
        spanned = self.phases[other]
        three_wire = (self.lookup[self.bus[other]][:, _CODE_OF_PAIR[:3]] < 0).all(axis=1)
        included = (own & ~spanned == 0) & ((_PHASE_COUNT[own] == 1) | (own == spanned) | three_wire)
        share = np.where(own == spanned, 1.0, 1 / _PHASE_COUNT[spanned]) * (included & others[other])
        return sparse.csr_array((share, (row, other)), shape=(len(given), len(self.bus)))


class TerminalBuilder:
    """Every bus gets a terminal for each way to connect a device. The grid's own elements may need more."""

    def __init__(self, wiring: BusWiring) -> None:
        node = wiring.phase_node
        buses = len(node)
        has = node != GROUND
        between = has & np.roll(has, -1, axis=1)
        three_wire = (wiring.three_wire & between.any(axis=1))[:, None]
        self._plus = np.hstack([node, node]).ravel().tolist()
        self._minus = np.hstack([np.tile(wiring.return_node[:, None], 3), np.roll(node, -1, axis=1)]).ravel().tolist()
        nominal = np.abs(np.hstack([wiring.nominal, wiring.nominal - np.roll(wiring.nominal, -1, axis=1)]))
        limited = np.hstack([has & ~three_wire, between & three_wire])

        whole = has @ np.array([1, 2, 4])
        offered = np.zeros((buses, len(NAMES)), bool)
        offered[:, _CODE_OF_PAIR] = np.hstack([has & ~three_wire, between])
        offered[np.arange(buses), whole] = False
        more_bus, more_code = np.nonzero(offered)
        bus = np.append(np.arange(buses), more_bus)
        code = np.append(whole, more_code)
        self.lookup = np.full(offered.shape, -1)
        self.lookup[bus, code] = np.arange(len(bus))
        self.lookup[:, WHOLE_BUS] = np.arange(buses)

        spanned = limited[bus] & (_CODE_OF_PAIR & ~code[:, None] == 0)
        self._draws = self._means(bus, np.where(code[:, None] == _ABC, spanned, code[:, None] == _CODE_OF_PAIR), buses)
        self._gauges = self._means(bus, spanned, buses)
        self._gauges.data /= nominal.ravel()[self._gauges.indices]
        self._bus = bus.tolist()
        self._code = code.tolist()
        self._laws = {laws.CONSTANT_POWER: 0, laws.CONSTANT_IMPEDANCE: 1}
        self._law: dict[int, int] = {}
        self._added: dict[tuple[int, int, int, int], int] = {}
        self._like: list[int] = []
        self._phase_node = node

    @staticmethod
    def _means(bus: Ints, chosen: Bools, buses: int) -> sparse.csr_array:
        terminal, pair = np.nonzero(chosen)
        share = 1 / chosen.sum(axis=1)[terminal]
        return sparse.csr_array((share, (terminal, 6 * bus[terminal] + pair)), shape=(len(bus), 6 * buses))

    def set_law(self, terminal: int, law: laws.Law) -> None:
        """Let all background power at a terminal follow `law`."""
        self._law[terminal] = self._laws.setdefault(law, len(self._laws))

    def between(self, bus: int, plus: int, minus: int, law: laws.Law) -> int:
        """A terminal whose background power flows between two nodes of a bus, and follows `law`."""
        if plus == GROUND:
            return self.between(bus, minus, plus, law)
        row = self._laws.setdefault(law, len(self._laws))
        code = sum(1 << phase for phase, node in enumerate(self._phase_node[bus]) if node and node in (plus, minus))
        like = int(self.lookup[bus, code])
        if like >= 0:
            pairs = self._draws.indices[self._draws.indptr[like] : self._draws.indptr[like + 1]]
            same = len(pairs) == 1 and {self._plus[pairs[0]], self._minus[pairs[0]]} == {plus, minus}
            if same and self._law.setdefault(like, row) == row:
                return like
        if (bus, plus, minus, row) not in self._added:
            self._added[bus, plus, minus, row] = len(self._bus)
            self._law[len(self._bus)] = row
            self._bus.append(bus)
            self._code.append(code)
            self._like.append(like if like >= 0 else bus)
        return self._added[bus, plus, minus, row]

    def finished(self) -> Terminals:
        plus = np.array(self._plus + [key[1] for key in self._added])
        minus = np.array(self._minus + [key[2] for key in self._added])
        draws = sparse.block_diag([self._draws, sparse.eye_array(len(self._added))], "csr")
        gauges = sparse.vstack([self._gauges, self._gauges[np.array(self._like, int)]], "csr")
        law = np.zeros(len(self._bus), np.int64)
        law[list(self._law)] = list(self._law.values())
        return Terminals(
            bus=np.array(self._bus),
            phases=np.array(self._code),
            lookup=self.lookup,
            draws=Ports.merged(plus, minus, draws),
            gauges=Ports.merged(plus, minus, gauges),
            law=law,
            laws=laws.as_table(list(self._laws)),
        )
