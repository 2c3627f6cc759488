"""Small seeded fleets for the conformance suite: one module per agent, named after it with `_` for `-`.

Its `sample(rng)` returns keyword arguments for `feeders.scenario`, and dotted keys to change in that scenario.
A sample `x_on_off` draws the same devices as `x`, through which its relaxed plans are replayed.
"""

from importlib import import_module
from pkgutil import iter_modules

SAMPLES = {
    module.name.replace("_", "-"): import_module(f"{__name__}.{module.name}").sample
    for module in iter_modules(__path__)
}
