"""Tap changers and switched capacitors, and the local rules that move them. It does not import pandapower."""

from grid_models.controls.controls import Actuator, Controls, Positions

__all__ = ["Actuator", "Controls", "Positions"]
