"""The coordinator's loops over the shared rows. `starts`, `rows` and `weights` hold their matrix by port."""

import numpy as np

from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel


@kernel()
def port_room(starts: Ints, rows: Ints, weights: Floats, below: Floats, above: Floats) -> Floats:
    """`(2, ports)`: how far each port alone can fall and rise, if each row can by `below` and `above`."""
    slack = np.full((2, len(starts) - 1), np.inf)
    for port in range(len(starts) - 1):
        for k in range(starts[port], starts[port + 1]):
            if weights[k] != 0:
                fall = below[rows[k]] / abs(weights[k])
                rise = above[rows[k]] / abs(weights[k])
                slack[0, port] = min(slack[0, port], fall if weights[k] > 0 else rise)
                slack[1, port] = min(slack[1, port], rise if weights[k] > 0 else fall)
    return slack


@kernel()
def admit(
    starts: Ints,
    rows: Ints,
    weights: Floats,
    limits: Floats,
    totals: Floats,
    order: Ints,
    offer_starts: Ints,
    offer_ports: Ints,
    changes: Floats,
    relieving: bool,
) -> Bools:
    """Take the offers in `order` that leave no row worse and, if `relieving`, some row better. Updates `totals`.

    `limits` is `(3, rows)`: lower, upper and tolerance. An offer is a row of a sparse matrix of changes by port.
    """
    accepted = np.zeros(len(offer_starts) - 1, np.bool_)
    change = np.zeros(len(totals))
    seen = np.full(len(totals), -1)
    touched = np.empty(len(totals), np.int64)
    for offer in order:
        count = 0
        for j in range(offer_starts[offer], offer_starts[offer + 1]):
            for k in range(starts[offer_ports[j]], starts[offer_ports[j] + 1]):
                if seen[rows[k]] != offer:
                    seen[rows[k]] = offer
                    change[rows[k]] = 0.0
                    touched[count] = rows[k]
                    count += 1
                change[rows[k]] += weights[k] * changes[j]
        fits = True
        helps = not relieving
        for row in touched[:count]:
            lower = limits[0, row]
            upper = limits[1, row]
            tolerance = limits[2, row]
            before = max(totals[row] - upper, lower - totals[row], tolerance)
            after = max(totals[row] + change[row] - upper, lower - totals[row] - change[row], tolerance)
            fits = fits and after <= before
            helps = helps or after < before
        if fits and helps:
            accepted[offer] = True
            for row in touched[:count]:
                totals[row] += change[row]
    return accepted
