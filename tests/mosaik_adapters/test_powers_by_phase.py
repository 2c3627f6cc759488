"""A power that is given for one phase includes that phase's share of the bus's three-phase load."""

import pandapower as pp
import pandas as pd
import pytest

import gridloop

START = pd.Timestamp("2024-01-01", tz="UTC")
HOUSE = 1


def street(load_kw):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero_sequence = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, 0, HOUSE, 0.4, 0.2, 0.08, 0, 0.27, **zero_sequence)
    pp.create_load(net, HOUSE, load_kw / 1000)
    return net


@pytest.mark.parametrize("as_forecast", [False, True])
@pytest.mark.parametrize(("phases", "phase_kw", "total_kw"), [("abc", 15.0, 45.0), ("a", 10.0, 30.0)])
def test_a_three_phase_load_of_the_model_is_not_counted_twice(as_forecast, phases, phase_kw, total_kw):
    tables = {"grid": {"source": street(30.0), "unbalanced": True}, "time": {"step": "15min"}, "price": {"per_mwh": 90}}
    controller = gridloop.GridController(tables | {"control": {"forecast": "persistence"}})
    powers = {(HOUSE, phase): phase_kw for phase in phases}
    given = {"load_kw": powers} if as_forecast else {"measurements": gridloop.Measurements(p_kw=powers)}
    for step in range(3):
        result = controller.step(START + step * pd.Timedelta("15min"), **given)
    true = street(total_kw)
    pp.runpp_3ph(true)
    assert result.figures["planned_vm_min_pu"] == pytest.approx(true.res_bus_3ph.vm_a_pu[HOUSE], abs=1e-4)
