"""The typed records that simulators exchange. Each travels as JSON values, and holds arrays in between."""
