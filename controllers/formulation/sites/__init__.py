"""Sites in the optimisation problem: their bills, and the limits of their connections."""
