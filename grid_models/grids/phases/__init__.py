"""Grids phase by phase, from OpenDSS's admittances or from pandapower's sequence data."""
