"""Drawing scenarios from a history."""

from importlib.util import find_spec

import numpy as np
import pandas as pd

from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError
from grid_models.timeline import DAY_S, Timeline
from grid_models.weather.days import HOURS, TOO_NEAR, Days

GAN_SERVES_DAYS = 45
"""A longer run trains a new network for each stretch of this length."""


def drawn_paths(days: Days, timeline: Timeline, count: int, draw: str, seed: int) -> Floats:
    """`(count, steps)`: scenarios for every interval of `timeline`, from resampled "days" or from the "gan"."""
    middles = pd.to_datetime(timeline.edges_s[:-1] + timeline.step_s / 2, unit="s", utc=True)
    clock_s = middles.tz_convert(timeline.start.tz).tz_localize(None).as_unit("s").asi8
    dates = np.arange(clock_s.min() // DAY_S, clock_s.max() // DAY_S + 1)
    drawn = (generated if draw == "gan" else resampled)(days, dates, count, seed).reshape(count, -1)
    hour = (clock_s - dates[0] * DAY_S) / 3600
    return np.array([np.interp(hour, np.arange(len(path)) + 0.5, path) for path in drawn])


def resampled(days: Days, dates: Ints, count: int, seed: int) -> Floats:
    """`(count, dates, 24)`. A scenario goes on with its next day while that is in season, so midnight is no seam."""
    rng = np.random.default_rng(seed)
    drawn = np.empty((count, len(dates), HOURS))
    picked = None
    for index in range(len(dates)):
        pool = _season(days, dates[index : index + 1])
        fresh = pool.date[np.resize(rng.permutation(len(pool)), count)]
        picked = fresh if picked is None else np.where(np.isin(picked + 1, pool.date), picked + 1, fresh)
        drawn[:, index] = pool.values[np.searchsorted(pool.date, picked)]
    return drawn


def generated(days: Days, dates: Ints, count: int, seed: int) -> Floats:
    """`(count, dates, 24)`: independent days from a network that has learnt their season."""
    if find_spec("torch") is None:
        raise InputError("draw = 'gan' needs PyTorch. Install it with: pip install 'gridloop[gan]'")
    from grid_models.weather.gan import Gan

    stretches = np.array_split(dates, -(-len(dates) // GAN_SERVES_DAYS))
    drawn = [Gan(_season(days, some).values, seed).draw(count * len(some)) for some in stretches]
    return np.concatenate([part.reshape(count, -1, HOURS) for part in drawn], axis=1)


def _season(days: Days, dates: Ints) -> Days:
    if len(pool := days.like(dates)) < 2:
        raise InputError(
            f"it needs two whole days or more that are over {TOO_NEAR} days in the year away from the study's, and has "
            f"{len(pool)}. Give a longer history, or set draw = 'forecast'."
        )
    return pool
