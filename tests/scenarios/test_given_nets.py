"""A pandapower net as `grid.source`."""

import pandapower as pp
import pytest
from pandapower import networks
from pandapower.control.basic_controller import Controller

import gridloop
import scenarios


class Mine(Controller):
    pass


@pytest.mark.slow
def test_a_net_runs_is_left_alone_and_its_folder_runs_again_and_tells_it_from_another(tmp_path):
    net = networks.simple_four_bus_system()
    Mine(net)
    scenario = {"grid": {"source": net}, "time": {"duration": "30min"}}
    first = scenarios.run(scenario, tmp_path / "first")
    assert isinstance(net.controller.object[0], Mine) and net.res_bus.empty
    assert any("controller 0: not run" in note for note in first.summary["notes"])
    assert scenarios.run(scenario, tmp_path / "first", resume=True).summary == first.summary
    again = scenarios.run(tmp_path / "first", tmp_path / "again")
    loaded = scenarios.run(scenario, changes={"grid.source": gridloop.load_grid(net)})
    pp.runpp(net, numba=False, tolerance_mva=1e-12)
    for results in (first, again, loaded):
        assert results.summary["vm_min_pu"] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-8)
    net.load["p_mw"] *= 2
    with pytest.raises(gridloop.InputError, match="other settings"):
        scenarios.run(scenario, tmp_path / "first", resume=True)
