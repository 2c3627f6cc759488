"""The regulators and switched capacitors of an OpenDSS feeder, on its three-phase model or its balanced equivalent."""
