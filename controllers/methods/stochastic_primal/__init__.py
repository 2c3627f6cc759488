"""Primal decomposition between peers, and the two-stage stochastic dispatch of a microgrid that uses it."""

from controllers.methods.spec import ALL_LIMITS, MethodSpec

TWO_STAGE_AGENTS = ("battery", "connection", "curtailable", "ev", "generator", "pv", "v2g", "wind")

METHODS = {
    "stochastic-primal": MethodSpec(
        "controllers.methods.stochastic_primal.closed_loop:StochasticPrimalMethod",
        TWO_STAGE_AGENTS,
        ("cost",),
        ALL_LIMITS,
        True,
    ),
}

MILP_METHODS = {"stochastic-primal": "controllers.methods.stochastic_primal.method:StochasticPrimal"}
