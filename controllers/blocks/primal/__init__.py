"""Primal decomposition between peers."""

METHODS = {"stochastic-primal": f"{__name__}.method:StochasticPrimal"}
