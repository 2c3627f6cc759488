"""The power that a grid's own loads and generators draw over a study."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats
from grid_models.compiling import kernel


@dataclass(frozen=True, eq=False)
class Background:
    """`weights` (buses, profiles) in complex kVA times `profiles` (profiles, steps). Consumption is positive.

    Thousands of loads share a few dozen profiles, so the product is formed only for the steps asked for.
    """

    weights: sparse.csr_array
    profiles: Floats

    @property
    def steps(self) -> int:
        return self.profiles.shape[1]

    def window(self, first: int, count: int) -> Complexes:
        """(buses, count) kVA from step `first`, in a new array."""
        if not 0 <= first <= first + count <= self.steps:
            raise IndexError(f"steps {first} to {first + count} are not among the {self.steps} of this background")
        weights = self.weights
        kva = np.zeros((weights.shape[0], count), complex)
        _add_product(weights.indptr, weights.indices, weights.data, self.profiles, first, kva)
        return kva


@kernel(allocates=False)
def _add_product(
    starts: np.ndarray, columns: np.ndarray, weights: Complexes, profiles: Floats, first: int, kva: Complexes
) -> None:
    buses, count = kva.shape
    for bus in range(buses):
        for entry in range(starts[bus], starts[bus + 1]):
            weight = weights[entry]
            profile = profiles[columns[entry], first : first + count]
            for t in range(count):
                kva[bus, t] += complex(weight.real * profile[t], weight.imag * profile[t])
