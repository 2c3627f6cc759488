"""The power flow of a grid phase by phase. It offers the interface of the balanced one, with terminals for buses."""

from grid_models.power_flow.phases.flow import PhaseFlow
from grid_models.power_flow.phases.network import PhaseNetwork

__all__ = ["PhaseFlow", "PhaseNetwork"]
