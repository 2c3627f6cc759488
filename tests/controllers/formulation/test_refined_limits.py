"""The slopes and the curvature of refined rows, against differences of plain `runpp`."""

import numpy as np
import pandapower as pp
import pytest
from feeders import START, feeder

from controllers.formulation.limits.ac import POWER_ROWS, AcLimits
from controllers.formulation.limits.damping import Damping
from controllers.formulation.limits.sensitivities import LOW
from controllers.formulation.single_plan import single_forecast
from grid_models.grids import load_grid
from grid_models.operating_limits import OperatingLimits
from grid_models.timeline import Timeline

BUSES = [13, 14]
RATING = np.full(4, 30.0)
# kW and then kvar at both buses. The second slot has about the same voltage, from other powers.
PLAN = np.array([[0.0, 20.0], [12.0, 8.0], [0.0, -30.0], [0.0, -25.0]])


def lowest_vm_pu(totals):
    net = feeder()
    pp.create_loads(net, BUSES, totals[:2] / 1e3, totals[2:] / 1e3)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_bus.vm_pu[14]


def priced_in_second_slot():
    """The limits, made exact at `PLAN`, and the row of the voltage at the feeder's end."""
    grid = load_grid(feeder())
    timeline = Timeline(START, 3600, 2)
    network = grid.network()
    node_bus = np.array([list(network.buses).index(bus) for bus in BUSES])
    background_kva = grid.background(timeline).window(0, 2)
    forecast = single_forecast(network, OperatingLimits(0.97, 1.1, 900), timeline, node_bus, background_kva, np.ones(2))
    limits = AcLimits(forecast, (-RATING[:, None] * np.ones(2), RATING[:, None] * np.ones(2)))
    limits.correct(PLAN)
    (row,) = POWER_ROWS + np.flatnonzero((limits.rows.kind == LOW) & (limits.rows.element == node_bus[1]))
    limits.multipliers[row, 1] = 1.0
    return limits, row


def test_a_refined_row_has_the_slopes_of_the_slot_in_which_it_is_priced():
    limits, row = priced_in_second_slot()
    exact = [(lowest_vm_pu(PLAN[:, 1] - move) - lowest_vm_pu(PLAN[:, 1] + move)) / 2 for move in np.eye(4)]
    limits.correct(PLAN)
    assert limits.matrix[row] != pytest.approx(exact, rel=0.05)
    limits.refine()
    limits.correct(PLAN)
    assert limits.matrix[row] == pytest.approx(exact, rel=1e-3)


def test_slopes_that_are_kept_do_not_follow_the_plan():
    limits, row = priced_in_second_slot()
    before = limits.matrix[row].copy()
    limits.refine()
    limits.keep_slopes()
    limits.correct(PLAN)
    assert (limits.matrix[row] == before).all()


def test_the_damping_follows_the_curvature_of_the_priced_rows():
    limits, row = priced_in_second_slot()
    move = 0.1 * RATING
    below, here, above = (lowest_vm_pu(PLAN[:, 1] + side * move) for side in (-1, 0, 1))
    bent = abs(below - 2 * here + above)
    assert limits.second_difference(PLAN, move[:, None])[row, 1] == pytest.approx(bent, rel=0.01)
    damping = Damping.around(PLAN, limits, limits.multipliers, RATING)
    assert not damping.gradient(PLAN).any()
    pull = damping.gradient(PLAN + move[:, None])
    assert not pull[:, 0].any()
    assert pull[:, 1] @ move == pytest.approx(0.2 * bent, rel=0.01)
