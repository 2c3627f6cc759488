"""A balanced AC power flow for many time slots at once, and its derivatives. It does not import pandapower."""

from grid_models.power_flow.flow import Flow
from grid_models.power_flow.network import Network
from grid_models.power_flow.network_state import NetworkState

__all__ = ["Flow", "Network", "NetworkState"]
