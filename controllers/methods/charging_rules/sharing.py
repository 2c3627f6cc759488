"""Sharing the power of one slot. Each vehicle is in one group, which has `group_kw` of room; all have `total_kw`."""

import numpy as np

from grid_models.arrays import Floats, Ints

BISECTIONS = 50
ROUNDING_KW = 1e-9


def in_turn(order: Ints, least_kw: Floats, most_kw: Floats, group: Ints, group_kw: Floats, total_kw: float) -> Floats:
    """Each vehicle in `order` takes as much as is left, or nothing if that is below its `least_kw`."""
    given_kw = np.zeros(len(order))
    left_kw = group_kw.tolist()
    order = order[most_kw[order] > 0]
    columns = (values[order].tolist() for values in (group, least_kw, most_kw))
    for vehicle, own, least, most in zip(order.tolist(), *columns, strict=True):
        kw = min(most, left_kw[own], total_kw)
        if kw > 0 and kw >= least - ROUNDING_KW:
            given_kw[vehicle] = kw
            left_kw[own] -= kw
            total_kw -= kw
    return given_kw


def equally(least_kw: Floats, most_kw: Floats, group: Ints, group_kw: Floats, total_kw: float) -> Floats:
    """The max-min fair powers between `least_kw`, which must fit, and `most_kw`."""
    within_groups_kw = _levelled(least_kw, most_kw, group, group_kw)
    return _levelled(least_kw, within_groups_kw, np.zeros_like(group), np.array([total_kw]))


def _levelled(least_kw: Floats, most_kw: Floats, group: Ints, group_kw: Floats) -> Floats:
    """Raise one level for each group until its room is used."""
    fits = np.bincount(group, most_kw, len(group_kw)) <= group_kw
    if fits.all():
        return most_kw
    high = np.full(len(group_kw), most_kw.max())
    low = np.where(fits, high, 0.0)
    for _ in range(BISECTIONS):
        level = (low + high) / 2
        fits = np.bincount(group, np.clip(level[group], least_kw, most_kw), len(group_kw)) <= group_kw
        low = np.where(fits, level, low)
        high = np.where(fits, high, level)
    return np.clip(low[group], least_kw, most_kw)
