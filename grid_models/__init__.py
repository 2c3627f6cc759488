"""The physical world: grids, power flow, device physics, data readers and forecasts."""
