"""Wind turbines as agents."""

from controllers.fleets.storage.inverters import InverterFleet


class TurbineFleet(InverterFleet):
    kind = "wind"
