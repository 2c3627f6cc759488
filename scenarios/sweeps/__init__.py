"""A scenario run for every combination of some values. docs/sweeps.md describes it."""
