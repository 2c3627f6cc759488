"""When and where rows take their slopes anew. Each function changes `rows`, and says whether it has."""

from collections.abc import Callable

import numpy as np

from controllers.formulation.limits.sensitivities import CURRENT, UNBALANCE, LinearRows, phasors
from grid_models.arrays import Floats, Ints
from grid_models.power_flow import Flow, Network

NEAR = np.array([0.01, 0.01, 15.0, 0.4])
"""By kind of row. A slope is stale when what its row watches has moved this far from where it was taken."""
SLOPE_TOLERANCE = 0.002
"""Of a row's steepest slope: the error from which a priced row is given new ones."""
MOST_PRICED_ROWS = 24
"""Each costs a factorisation, so only the dearest are looked at."""


def refresh_stale(
    rows: LinearRows, network: Network, flow: Flow, values: Floats, ceilings: Floats, first_new: int
) -> bool:
    """Linearise the rows from `first_new` on, and binding ones that are stale. The arrays are `(rows, slots)`."""
    near = NEAR[rows.kind]
    values = np.where(np.isnan(values), -np.inf, values)
    highest = values.max(axis=1)
    stale = (highest > ceilings.min(axis=1) - near / 10) & (np.abs(highest - rows.made_at) > near)
    stale[first_new:] = True
    pending: Ints = np.flatnonzero(stale & np.isfinite(highest))
    rows.made_at[pending] = highest[pending]
    # Each slot costs a factorisation, so rows share one wherever it is about as good as their own.
    for last_chance in (False, False, True):
        if len(pending):
            served = values[pending] >= (highest - near)[pending, None]
            slot = int(served.sum(axis=0).argmax())
            now = served[:, slot] | last_chance
            rows.linearise(pending[now], slot, network, flow)
            pending = pending[~now]
    return bool(stale.any())


def retake_priced(rows: LinearRows, network: Network, multipliers: Floats, mean_flow: Callable[[Floats], Flow]) -> bool:
    """Linearise each priced row at the mean of the slots, weighted by its `multipliers`.

    `mean_flow` takes weights `(slots, means)`, and solves the flow of each mean.
    """
    total = multipliers.sum(axis=1)
    priced = np.flatnonzero(total)
    if not len(priced):
        return False
    priced = priced[np.argsort(-total[priced] * NEAR[rows.kind[priced]], kind="stable")[:MOST_PRICED_ROWS]]
    flow = mean_flow(multipliers[priced].T / total[priced])
    fresh = rows.select(priced)
    for column in np.flatnonzero(flow.converged):
        fresh.linearise(np.array([column]), int(column), network, flow)
    error = np.abs(fresh.slope - rows.slope[priced]).max(axis=(1, 2))
    wrong = error > SLOPE_TOLERANCE * np.abs(fresh.slope).max(axis=(1, 2))
    rows.slope[priced[wrong]] = fresh.slope[wrong]
    return bool(wrong.any())


def retake_in_first_slot(rows: LinearRows, network: Network, flow: Flow, chosen: Ints) -> bool:
    """Linearise the `chosen` rows in the first slot, and turn their tangents to its phasors."""
    if not len(chosen):
        return False
    for kind in (CURRENT, UNBALANCE):
        if len(turned := chosen[rows.kind[chosen] == kind]):
            phasor = phasors(flow, kind)[rows.element[turned], 0]
            rows.direction[turned] = np.where(phasor == 0, rows.direction[turned], np.sign(phasor))
    rows.linearise(chosen, 0, network, flow)
    return True
