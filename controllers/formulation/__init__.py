"""The optimisation problem of one step: its objective, its shared limits, and the plan that answers it."""
