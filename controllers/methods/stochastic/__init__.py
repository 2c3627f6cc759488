"""Two-stage stochastic dispatch of a microgrid."""

TWO_STAGE_AGENTS = ("battery", "connection", "curtailable", "ev", "generator", "pv", "v2g", "wind")
