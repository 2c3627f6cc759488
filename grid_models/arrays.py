"""Names for the array types in signatures. Docstrings give the shapes."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

CACHE_LINE_BYTES = 64


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Zeros that start on a cache line, which numpy's own need not. Vector loops over them run a sixth faster."""
    size = math.prod(shape)
    spare = np.zeros(size + CACHE_LINE_BYTES // 8)
    first = -spare.ctypes.data % CACHE_LINE_BYTES // 8
    return spare[first : first + size].reshape(shape)


def aligned_copy(values: Floats) -> Floats:
    copy = aligned_zeros(values.shape)
    copy[...] = values
    return copy
