"""The prices, bounds and loads that a caller gives for one step."""

import math
from typing import Any

import numpy as np

from controllers.mpc.fresh_forecast import FreshForecast
from grid_models.errors import Problems
from mosaik_adapters.api.measurements import by_label
from mosaik_adapters.api.places import Places
from mosaik_adapters.api.values import StepSlots

SERIES = ("price_per_mwh", "cap_kw", "floor_kw")
"""Those that belong to no bus. An adapter takes them as inputs of the controller itself."""


def fresh_forecast(
    places: Places,
    slots: StepSlots,
    price_per_mwh: Any = None,
    cap_kw: Any = None,
    floor_kw: Any = None,
    load_kw: Any = None,
    load_kvar: Any = None,
) -> FreshForecast:
    """From the arguments of `GridController.step`, or one `InputError` with every fault."""
    problems = Problems()
    series: dict[str, Any] = {}
    for key, values, bound in (
        ("price_per_mwh", price_per_mwh, math.nan),
        ("cap_kw", cap_kw, math.inf),
        ("floor_kw", floor_kw, -math.inf),
    ):
        if values is not None:
            with problems.collect():
                series[key] = slots.given(values, key, bound)
    if np.any(series.get("floor_kw", -math.inf) > series.get("cap_kw", math.inf)):
        problems.add("floor_kw: it lies above cap_kw. Lower it.")
    for key, loads in (("load_kw", load_kw), ("load_kvar", load_kvar)):
        series[key] = {}
        with problems.collect():
            for bus, values in by_label(loads, key).items():
                with problems.collect(f"{key}: "):
                    series[key][places.of_reading(bus, True).position] = slots.given(values, f"at bus {bus}")
    problems.raise_any()
    return FreshForecast(**series)
