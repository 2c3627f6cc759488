"""Two-stage stochastic dispatch of a microgrid."""

from controllers.methods.entry import ALL_LIMITS, Entry

TWO_STAGE_AGENTS = ("battery", "connection", "curtailable", "ev", "generator", "pv", "v2g", "wind")

METHODS = {
    "stochastic-primal": Entry(f"{__name__}.method:StochasticPrimal", TWO_STAGE_AGENTS, ("cost",), ALL_LIMITS, True),
}
