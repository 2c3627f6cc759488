"""The fall of a vehicle's charging power near full charge."""

import numpy as np

from grid_models.arrays import Floats

END_SHARE = 0.1
"""Of the charger's rating: the power at full charge, where none is given. Our assumption."""


class Taper:
    """The most power is `min(max_kw, end_kw + rate_per_h * remaining_kwh)`, so it decays exponentially in time.

    It starts to fall when `taper_kwh` remain. All arguments are `(vehicles,)`, at the meter.
    """

    def __init__(self, max_kw: Floats, taper_kwh: Floats, end_kw: Floats) -> None:
        self.applies = (taper_kwh > 0) & (end_kw < max_kw)
        self.max_kw = max_kw
        self.taper_kwh = np.where(self.applies, taper_kwh, 0.0)
        self.end_kw = np.where(self.applies, end_kw, max_kw)
        self.rate_per_h = np.divide(max_kw - end_kw, taper_kwh, out=np.ones(len(max_kw)), where=self.applies)
        self._offset_kwh = self.end_kw / self.rate_per_h

    def most_kw(self, remaining_kwh: Floats) -> Floats:
        """The power that a vehicle takes at this moment."""
        return np.minimum(self.max_kw, self.end_kw + self.rate_per_h * remaining_kwh)

    def after(self, remaining_kwh: Floats, hours: Floats) -> Floats:
        """What remains after charging as fast as can be for `hours`."""
        full_h = np.clip((remaining_kwh - self.taper_kwh) / np.maximum(self.max_kw, 1e-12), 0.0, hours)
        knee_kwh = remaining_kwh - self.max_kw * full_h
        return np.maximum(knee_kwh + (knee_kwh + self._offset_kwh) * np.expm1(self.rate_per_h * (full_h - hours)), 0.0)

    def before(self, remaining_kwh: Floats, hours: Floats) -> Floats:
        """The most that may remain `hours` earlier, for `remaining_kwh` to remain now."""
        level_kwh = np.maximum(remaining_kwh + self._offset_kwh, 1e-12)
        tapered_h = np.clip(
            np.log(np.maximum((self.taper_kwh + self._offset_kwh) / level_kwh, 1.0)) / self.rate_per_h, 0.0, hours
        )
        return remaining_kwh + level_kwh * np.expm1(self.rate_per_h * tapered_h) + self.max_kw * (hours - tapered_h)

    def hours_to_full(self, remaining_kwh: Floats) -> Floats:
        """When charging as fast as can be."""
        tapered_kwh = np.minimum(remaining_kwh, self.taper_kwh)
        tapered_h = np.log1p(tapered_kwh / np.maximum(self._offset_kwh, 1e-12)) / self.rate_per_h
        return (remaining_kwh - tapered_kwh) / np.maximum(self.max_kw, 1e-12) + tapered_h
