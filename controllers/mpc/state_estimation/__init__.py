"""State estimation for few or noisy meters and a wrong model. docs/metering.md states the method."""
