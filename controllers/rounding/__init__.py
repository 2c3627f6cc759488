"""From a relaxed plan to one that on/off devices can follow.

The method first solves the convex relaxation. `negotiation` then moves the on/off devices to feasible schedules, at
prices from the merit function in `coordinator`. `replanning` optimises the continuous devices around them, and `trials`
repeats both until the AC power flow keeps the limits. `search` takes the best trial, proves its gap by `bounds`, and
hands a small step with a wide gap to `branching`. `receding` carries warm starts from step to step.
"""

from controllers.rounding.receding import RecedingRounding
from controllers.rounding.search import round_plan

__all__ = ["RecedingRounding", "round_plan"]
