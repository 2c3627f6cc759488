"""An AC power flow for many time slots at once, and its derivatives. It does not import pandapower."""

from grid_models.power_flow.interface import Flow, Network
from grid_models.power_flow.network import BalancedNetwork, balanced
from grid_models.power_flow.network_state import NetworkState

__all__ = ["BalancedNetwork", "Flow", "Network", "NetworkState", "balanced"]
