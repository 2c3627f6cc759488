"""pandapower's and SimBench's local controls, against pandapower's own `run_control`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.shunt_control import DiscreteShuntController
from regulated import substation

from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.power_flow import NetworkState
from grid_models.timeline import Timeline

MOMENT = Timeline(pd.Timestamp(0, tz="UTC"), 1, 1)


def settle(grid, factor=1.0):
    controls = grid.controls
    kva = grid.background(MOMENT, np.array([factor])).window(0, 1)
    return controls.settle(controls.saved, lambda at: grid.network(controls.moved(NetworkState(), at)).solve(kva))


def put(net, grid, positions):
    for actuator, position in zip(grid.controls.actuators, positions, strict=True):
        column = "step" if actuator.element == "shunt" else "tap_pos"
        net[actuator.element][column] = net[actuator.element][column].astype(float)
        net[actuator.element].loc[actuator.index, column] = position


@pytest.mark.parametrize("seed", range(4))
def test_any_positions_give_pandapowers_flow_on_the_same_pattern(seed):
    rng = np.random.default_rng(seed)
    net = substation(tap_side=("hv", "lv")[seed % 2], tap_step_degree=20.0 * (seed > 1))
    third = pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 0, *third, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, third, [8, 9])
    grid = load_grid(net)
    assert [actuator.element for actuator in grid.controls.actuators] == ["trafo", "trafo3w", "shunt"]
    positions = (rng.uniform(-5, 5) if seed % 2 else -3, rng.integers(-5, 5), rng.integers(1, 4))
    network = grid.network(grid.controls.moved(NetworkState(frozenset([1] * (seed == 3))), positions))
    assert network.pattern is grid.network(network.state.topology).pattern
    flow = network.solve(grid.background(MOMENT).window(0, 1))
    put(net, grid, positions)
    net.line.loc[1, "in_service"] = seed != 3
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    np.testing.assert_allclose(flow.vm_pu[:, 0], net.res_bus.vm_pu, atol=1e-7, rtol=0)
    theirs = [net[f"res_{table}"] for table in ("line", "trafo", "trafo3w")]
    np.testing.assert_allclose(flow.loading_percent[:, 0], pd.concat(theirs).loading_percent.fillna(0), atol=1e-4)
    assert flow.losses_kw[0] == pytest.approx(1e3 * pd.concat(theirs).pl_mw.sum(), abs=0.01)


CONTROLLERS = {
    "band": lambda net: control.DiscreteTapControl(net, 0, 1.02, 1.04),
    "set-point": lambda net: control.DiscreteTapControl.from_tap_step_percent(net, [0], 0.96),
    "out of reach": lambda net: control.DiscreteTapControl(net, 0, 1.3, 1.32),
    "continuous": lambda net: control.ContinuousTapControl(net, 0, 1.033, tol=1e-5),
    "unbounded": lambda net: control.ContinuousTapControl(net, 0, 1.17, check_tap_bounds=False),
    "shunt": lambda net: DiscreteShuntController(net, 0, 0.985, tol=0.012),
    "both": lambda net: (
        control.DiscreteTapControl(net, 0, 1.0, 1.02),
        DiscreteShuntController(net, 0, 1.0, tol=0.012),
    ),
}


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_controllers_come_to_rest_where_run_control_leaves_them(kind, tap_side):
    net = substation(tap_side=tap_side)
    CONTROLLERS[kind](net)
    grid = load_grid(net)
    settled, flow = settle(grid)
    control.run_control(net, numba=False)
    assert settled.positions != grid.controls.saved and not settled.hunting
    assert settled.positions == pytest.approx((net.trafo.tap_pos[0], net.shunt.step[0]), abs=1e-4)
    np.testing.assert_allclose(flow.vm_pu[:, 0], net.res_bus.vm_pu, atol=1e-6, rtol=0)


def test_a_band_narrower_than_a_step_hunts_here_as_in_pandapower():
    net = substation()
    control.DiscreteTapControl(net, 0, 1.0301, 1.0302)
    settled, flow = settle(load_grid(net))
    assert settled.hunting == (0,)
    assert flow.vm_pu[1, 0] == pytest.approx(1.03, abs=0.016)
    with pytest.raises(pp.auxiliary.ControllerNotConverged):
        control.run_control(net, numba=False, max_iter=10)


def test_taps_stay_where_the_flow_has_no_solution():
    net = substation()
    CONTROLLERS["band"](net)
    settled, flow = settle(load_grid(net), 1000.0)
    assert settled == ((0, 0), ()) and not flow.converged[0]


def test_a_controller_whose_tap_has_no_effect_is_named():
    net = substation()
    CONTROLLERS["band"](net)
    net.trafo["tap_changer_type"] = None
    controls = load_grid(net).controls
    assert not controls.rules
    assert "controller 0: not run, since trafo 0 has no usable tap changer" in controls.notes[0]


def test_simbenchs_automatic_taps_act_like_pandapowers_controller_at_their_set_point():
    net = substation()
    theirs = copy.deepcopy(net)
    net.trafo = net.trafo.assign(autoTap=1, autoTapSide="LV", autoTapSetp=1.025, tap_changer_type=None)
    control.DiscreteTapControl.from_tap_step_percent(theirs, 0, 1.025)
    control.run_control(theirs, numba=False)
    assert settle(load_grid(net))[0].positions[0] == theirs.trafo.tap_pos[0] < 0
    net.trafo["autoTap"] = 0
    assert not load_grid(net).controls.rules


def test_positions_are_given_by_label_or_name_and_checked():
    controls = load_grid(substation()).controls
    assert controls.state_of({"main": 2}, {0: 1}, NetworkState()) == NetworkState(frozenset(), (2,), (1,))
    assert controls.state_of({0: 0}, {}, NetworkState(taps=(2,))) == NetworkState()
    with pytest.raises(InputError, match="from -9 to 9"):
        controls.state_of({0: 10}, {}, NetworkState())
    with pytest.raises(InputError, match=r"Those that have: trafo 0 \(main\)"):
        controls.state_of({5: 1}, {}, NetworkState())
