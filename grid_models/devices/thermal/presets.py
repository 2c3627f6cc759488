"""What a `[[thermal]]` table leaves out. These are our assumptions for a detached house, not a fit to data."""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Floats
from grid_models.timeline import Timeline

RESISTANCE_K_PER_KW = 5.0
CAPACITY_KWH_PER_K = 6.0
COP = 3.0
AIR_SHARE = 0.35
"""Of a second-order room's capacity: the air, with furniture and inner surfaces."""
COUPLING_SHARE = 1 / 15
"""The resistance between air and mass, over that to the outdoors."""
RESERVE = 1.3
"""A rating over what holds the room at the design temperature."""
SPREAD = 0.2
"""The log-normal deviation of a seeded fleet's parameters."""
DEADBAND_K = 1.0
MEMORYLESS_KW = 0.3
NEED = {"06:00": 1.0, "08:00": 0.3, "17:00": 1.0, "23:00": 0.0}
"""Lighting, which is missed less by day and not at all at night."""


@dataclass(frozen=True)
class Preset:
    sign: float
    min_c: float
    max_c: float
    gains_kw: float
    design_k: float
    """The difference to the outdoors that the device is sized for, gains included."""
    mean_c: float
    swing_k: float

    def band(self, min_c: float | None, max_c: float | None) -> tuple[float, float]:
        """An edge that is left out keeps the preset's, unless the other edge has passed it."""
        width_k = self.max_c - self.min_c
        if min_c is None:
            min_c = self.min_c if max_c is None or max_c > self.min_c else max_c - width_k
        if max_c is None:
            max_c = self.max_c if min_c < self.max_c else min_c + width_k
        return min_c, max_c

    def weather(self, timeline: Timeline) -> Floats:
        """The same day over and over: a sine that is warmest at 16:00."""
        times = timeline.times
        hour = np.asarray(times.hour + times.minute / 60 + times.second / 3600) + timeline.hours / 2
        return self.mean_c + self.swing_k * np.cos(2 * np.pi * (hour - 16) / 24)


PRESETS = {
    "heat_pump": Preset(sign=1.0, min_c=20.0, max_c=23.0, gains_kw=0.4, design_k=32.0, mean_c=2.0, swing_k=4.0),
    "air_conditioner": Preset(sign=-1.0, min_c=22.0, max_c=25.0, gains_kw=1.0, design_k=22.0, mean_c=28.0, swing_k=6.0),
}
