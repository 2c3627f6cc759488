"""Tap changers and switched capacitors, and the local rules that move them. It does not import pandapower."""
