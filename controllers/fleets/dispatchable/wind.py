"""Wind turbines as agents."""

from controllers.fleets.storage.inverters import Inverters


class Turbines(Inverters):
    kind = "wind"
