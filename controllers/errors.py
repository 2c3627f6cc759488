"""The failure that a method reports when it has no plan."""


class SolverError(RuntimeError):
    """A method found no plan. The controller falls back and says so."""
