"""`PandapowerController` inside pandapower's own `run_timeseries`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import feeder
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from gridloop import InputError, PandapowerController

TABLES = {"grid": {"vm_min_pu": 0.95, "vm_max_pu": 1.05}, "time": {"step": "1h", "horizon": "6h"}}


def series(net, steps=6):
    logged = [("res_bus", "vm_pu"), ("res_sgen", "p_mw"), ("res_storage", "p_mw"), ("storage", "soc_percent")]
    writer = OutputWriter(
        net, range(steps), log_variables=[entry for entry in logged if len(net[entry[0].removeprefix("res_")])]
    )
    run_timeseries(net, range(steps), verbose=False, numba=False, recycle=False)
    return writer.output


def sunny_noon_and_heavy_evening():
    net = feeder()
    pp.create_sgen(net, 14, 0.0, scaling=0.5, index=4)
    pp.create_storage(net, 14, 0.0, max_e_mwh=0.06, soc_percent=5, sn_mva=0.03, index=9)
    profiles = DFData(pd.DataFrame({"sun": [0, 0.12, 0.2, 0.1, 0, 0], "home": [4, 4, 4, 4, 50, 4]}))
    ConstControl(net, "sgen", "p_mw", [4], ["sun"], profiles)
    ConstControl(net, "load", "p_mw", 1, "home", profiles, scale_factor=1e-3)
    return net


def test_it_keeps_the_limits_that_the_net_alone_breaks():
    alone = series(sunny_noon_and_heavy_evening())["res_bus.vm_pu"].to_numpy()
    assert alone.min() < 0.94 and alone.max() > 1.06
    net = sunny_noon_and_heavy_evening()
    control = PandapowerController(net, TABLES)
    output = series(net)
    assert 0.9499 < output["res_bus.vm_pu"].min().min() <= output["res_bus.vm_pu"].max().max() < 1.0501
    assert all(result.status in ("optimal", "local optimum") for result in control.results.values())
    assert (output["res_sgen.p_mw"][4] <= 0.5 * np.array([0, 0.12, 0.2, 0.1, 0, 0]) + 1e-9).all()
    p_kw = 1e3 * output["res_storage.p_mw"][9]
    assert net.storage.soc_percent[9] == pytest.approx(5 + (p_kw * 0.95 ** np.sign(p_kw)).sum() / 0.6, abs=1e-3)
    assert "sgen4" not in pp.to_json(net)


def test_a_generator_without_a_profile_is_not_worn_down_and_a_second_run_starts_afresh():
    net = feeder()
    pp.create_sgen(net, 14, 0.12)
    PandapowerController(net, TABLES)
    first = series(net, 2)["res_sgen.p_mw"][0].to_numpy()
    assert first.max() < 0.119
    assert net.sgen.p_mw[0] == 0.12
    assert series(net, 2)["res_sgen.p_mw"][0].to_numpy() == pytest.approx(first)


def tapped():
    net = feeder()
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_pos"]] = 0, -1, 1, 2.5, 0
    return net


def test_it_sets_planned_taps():
    net = tapped()
    net.load["p_mw"] *= 4
    pp.create_storage(net, 12, 0.0, max_e_mwh=0.001)
    DiscreteTapControl(net, 0, 0.9, 1.1)
    assert series(net, 1)["res_bus.vm_pu"].min().min() < 0.945
    PandapowerController(net, TABLES | {"grid": TABLES["grid"] | {"controls": "planned"}})
    assert series(net, 2)["res_bus.vm_pu"].min().min() > 0.95
    assert net.trafo.tap_pos[0] == -1


def test_it_plans_again_when_a_tap_changer_moves():
    net = tapped()
    pp.create_sgen(net, 14, 0.07)
    DiscreteTapControl(net, 0, 1.06, 1.09)
    PandapowerController(net, TABLES)
    assert 1.049 < series(net, 2)["res_bus.vm_pu"].max().max() < 1.0501
    assert net.trafo.tap_pos[0] == -1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"sgen": [3]}, "no sgen 3"), ({}, "storage 0: max_e_mwh"), ({"scenario": {"grid": {"source": "a"}}}, "Remove")],
)
def test_bad_input_is_refused_and_adds_no_controller(arguments, message):
    net = feeder()
    pp.create_storage(net, 12, 0.0, max_e_mwh=np.nan)
    with pytest.raises(InputError, match=message):
        PandapowerController(net, **arguments)
    assert net.controller.empty
