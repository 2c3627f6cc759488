"""Device physics: what a device really draws, whatever it is told."""
