"""Thin mosaik simulators for the grid, the devices, the controller and the recorder."""
