"""The grid as hardware: a real-time simulator or a meter in place of our own power flow. See docs/outside-plant.md."""
