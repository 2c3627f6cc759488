"""What the agents of a building's loads have in common."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.thermal.zones import Switches
from grid_models.arrays import Floats, Ints


class BuildingLoads(Fleet):
    """Loads that draw between `least_kw` and `most_kw`, `(devices, slots)`. `buildings` names the roof of each."""

    kind = "thermal"
    least_kw: Floats
    most_kw: Floats

    def __init__(self, state: Mapping[str, Any], node: Ints, window: Window) -> None:
        self.names, self.buildings, self.node, self.slots = state["name"], state["building"], node, window.slots
        self.rating_kw, self.switches = np.array(state["max_kw"], float), Switches.from_state(state, window)

    @classmethod
    def from_state(cls, state: Mapping[str, Any], node: Ints, window: Window) -> Any:
        return cls(state, node, window)

    def add_reach(self, least: Floats, most: Floats) -> None:
        self.add_to_totals(self.least_kw[:, None], least)
        self.add_to_totals(self.most_kw[:, None], most)

    def safe(self) -> Floats:
        return self.uncontrolled()
