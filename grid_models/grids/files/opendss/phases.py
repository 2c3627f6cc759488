"""A solved bus of OpenDSS, seen as the balanced voltages that its conductors would ideally have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Element = dict[str, Any]
"""One entry of the `elements` that `worker.describe` gives."""

SQRT3 = float(np.sqrt(3))
_TURN = np.exp(-2j * np.pi / 3)
_LIVE_PU = 0.3


def as_complex(pairs: Sequence[float]) -> NDArray[np.complex128]:
    return np.asarray(pairs, dtype=np.float64).view(np.complex128)


def admittance(element: Element, key: str = "admittance") -> NDArray[np.complex128]:
    """The primitive admittance matrix in siemens, over the conductors of each terminal in turn."""
    size = sum(map(len, element["nodes"]))
    return as_complex(element[key]).reshape(size, size).T


class Bus:
    def __init__(self, index: int, solved: dict[str, Any]) -> None:
        self.index = index
        self.kv: float = float(f"{solved['kv'] * SQRT3:.9g}")
        """Line to line, as in pandapower."""
        volts_pu = as_complex(solved["volts"]) / (solved["kv"] * 1e3)
        every = dict(zip(solved["nodes"], volts_pu.tolist(), strict=False))
        # By custom nodes 1 to 3 are phases. A higher one is a neutral unless it carries a voltage.
        self.volts_pu: dict[int, complex] = {n: v for n, v in sorted(every.items()) if n <= 3 or abs(v) > _LIVE_PU}
        self.ideal: dict[int, complex] = {node: _TURN ** (node - 1) for node in self.volts_pu}
        first, second, *third = [*self.volts_pu.values(), 0j, 0j][: max(len(self.volts_pu), 2)]
        if min(abs(first), abs(second)) > _LIVE_PU and abs(np.angle(second / first)) > np.radians(165):
            # A centre tap, alone or in one side of a delta.
            halves = (SQRT3 / 2, -SQRT3 / 2, -1.5j) if third else (1.0, -1.0)
            self.ideal |= zip(self.volts_pu, halves, strict=False)

    @property
    def live_pu(self) -> list[float]:
        return [abs(volts) for volts in self.volts_pu.values() if abs(volts) > 0.01]

    def is_live(self, node: int) -> bool:
        return abs(self.volts_pu.get(node, 0)) > 0.01

    def pattern(self, nodes: Sequence[int]) -> NDArray[np.complex128]:
        """The ideal per-unit voltage of each node; zero for the ground and for neutrals."""
        return np.array([self.ideal.get(node, 0) for node in nodes], dtype=np.complex128)

    @property
    def positive_sequence_pu(self) -> complex:
        return sum(volts / _TURN ** (node - 1) for node, volts in self.volts_pu.items()) / max(len(self.volts_pu), 1)
