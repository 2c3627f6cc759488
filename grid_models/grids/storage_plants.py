"""Storages that stand for a plant and its battery together, as SimBench's `PV_Storage` and `Wind_Storage` do.

Their profile is the plant's output after the battery has shifted part of it. When a fleet takes the battery over, the
plant stays in the grid.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from grid_models.arrays import Floats
from grid_models.grids.profiles import Profiles, simbench_renewables
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PLANT = re.compile(r"Storage_(PV[1-8]|WP(?:[1-9]|1[0-2]))_.*")
_ROUNDING = 1e-3


def plant_profiles(net: "pandapowerNet", profiles: Profiles | None, labels: Sequence[int]) -> dict[int, str]:
    """For each of these storages that holds a plant, the name of the profile that the plant alone follows.

    A storage that feeds in and never charges cannot be a battery alone. Where its profile does not name the plant's,
    as for a whole lower grid, it is its own.
    """
    if profiles is None or "profile" not in net.storage:
        return {}
    rows = net.storage.loc[list(labels)]
    plants: dict[int, str] = {}
    for name, same in rows[rows["p_mw"] < 0].groupby("profile"):
        own = f"storage/{name}"
        if own in profiles.names and profiles.values[profiles.names.index(own)].min() > -_ROUNDING:
            found = _PLANT.fullmatch(str(name))
            plants |= dict.fromkeys(same.index.tolist(), f"generation/{found[1]}" if found else own)
    return plants


def plant_factor(name: str, profiles: Profiles, timeline: Timeline) -> Floats:
    """(steps,). A SimBench grid carries only the profiles that its elements name; others come from the package."""
    source = profiles if name in profiles.names else simbench_renewables()
    return source.on(timeline, np.array([source.names.index(name)]))[0]
