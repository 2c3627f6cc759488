"""Devices by their names."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from grid_models.arrays import Ints


def vehicle_of(name: str) -> str:
    """A vehicle's later sessions, such as `ev007/2`, go by its name."""
    return name.partition("/")[0]


def rows_among(names: Sequence[str], among: Sequence[str]) -> Ints:
    """The position of each of `names`, or -1."""
    position = dict(zip(among, range(len(among)), strict=True))
    return np.fromiter(map(position.get, names, repeat(-1)), np.int64, len(names))
