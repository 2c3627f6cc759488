"""The limits of the sites' connections, as bounds on what passes each meter."""

import numpy as np

from controllers.formulation.limits.linear import INTERIOR, RELIEF_SLACK
from grid_models.arrays import Floats

SIDES = np.array([1.0, -1.0])[:, None, None]
"""Arrays `(2, sites, slots)` hold the import, and then the export."""
LEAST_TOLERANCE_KW = 5e-4
TOLERANCE_SHARE = 1e-4
"""Of a limit: the excess over its bound that a plan may leave in the first slot. The bound lies so far inside."""
LATER_TOLERANCE = 3.0
LATER_GUARD = np.array([4.0, 1.0])[:, None, None]
"""The same for later slots, as multiples. An import that was planned for them is then still allowed when they come.
No need depends on an export, so its bound stays as near to the limit as in the first slot."""


class ConnectionLimits:
    """`SIDES * net_kw <= bound`. Like `Limits`, a bound that idle devices break is eased to what they can reach."""

    def __init__(self, limit_kw: Floats, idle_kw: Floats) -> None:
        self.limit_kw = limit_kw
        """`(2, sites, slots)`, infinite where there is none."""
        self.any = bool(np.isfinite(limit_kw).any())
        first = np.arange(limit_kw.shape[2]) == 0
        unit = np.maximum(TOLERANCE_SHARE * np.where(np.isfinite(limit_kw), limit_kw, 0.0), LEAST_TOLERANCE_KW)
        self.tolerance = unit * np.where(first, 1.0, LATER_TOLERANCE)
        self._guarded = limit_kw - unit * np.where(first, 1.0, LATER_GUARD)
        self.ease(idle_kw)

    def ease(self, idle_kw: Floats, reference_kw: Floats | None = None) -> None:
        """As `Limits.ease`, from what passes the meters with idle devices and, if given, with the least excess."""
        idle = SIDES * idle_kw
        self.required = np.where(idle <= self.limit_kw, np.maximum(self._guarded, idle), self._guarded)
        """The bounds that the limits ask for."""
        easing = self.idle_excess = np.maximum(idle - self.required, 0.0)
        known = idle
        if reference_kw is not None:
            known = SIDES * reference_kw
            left = np.maximum(known - self.required, 0.0)
            slack = np.minimum(left, np.maximum(RELIEF_SLACK * (easing - left), self.tolerance))
            easing = np.minimum(easing, left + slack)
        bound = self.required + easing
        room = INTERIOR * self.tolerance
        room[:, :, 0] *= 0.1
        self.bound = np.maximum(bound, known + room)
        """The bounds that a method plans with. Some plan is known to keep them."""

    def excess(self, net_kw: Floats) -> Floats:
        """Negative where there is room."""
        return SIDES * net_kw - self.bound

    def worse_than_idle(self, net_kw: Floats) -> Floats:
        """By how much a limit is broken beyond its tolerance, and further than by idle devices. Zero if it is not."""
        excess = SIDES * net_kw - np.maximum(self.bound, self.required + self.idle_excess)
        return np.where(excess > self.tolerance, excess, 0.0)
