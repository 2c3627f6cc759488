"""The names of the phases that a device is connected to, and their codes in arrays."""

from collections.abc import Iterable
from itertools import permutations

import numpy as np

from grid_models.arrays import Ints
from grid_models.errors import InputError

WHOLE_BUS = 0
"""The code for all the phases that a bus has. In the other codes a, b and c count 1, 2 and 4."""
NAMES = ("", "a", "b", "ab", "c", "ca", "bc", "abc")
FORMS = "Write a, b or c for one phase, ab, bc or ca for line to line, or abc for equal shares."

_CODES = {"".join(order): code for code, name in enumerate(NAMES) for order in permutations(name)}


def phase_code(name: str) -> int:
    """The letters may come in any order and either case."""
    code = _CODES.get(name.strip().lower())
    if code is None:
        raise InputError(f"'{name[:40]}' names no phases. {FORMS}")
    return code


def phase_codes(names: Iterable[str]) -> Ints:
    return np.array([_CODES.get(name) or phase_code(name) for name in names], np.int64)


def phase_names(codes: Ints) -> list[str]:
    return np.array(NAMES, object)[codes].tolist()
