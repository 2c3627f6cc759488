"""Wind turbines as agents."""

from controllers.fleets.storage.inverters import InverterFleet
from grid_models.arrays import Floats


class TurbineFleet(InverterFleet):
    kind = "wind"

    def intra_step_deviation(self, origin_s: float, interval_s: int, intervals: range, perfect: bool) -> Floats | None:
        """Wind is planned at its mean over the slot."""
        return None
