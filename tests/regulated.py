"""Small grids with tap changers and switched capacitors, and pandapower as their judge."""

import copy

import pandapower as pp
import pandas as pd
from feeders import feeder
from pandapower import control


def substation(**trafo):
    """110 kV at bus 0, the busbar at bus 1, and a feeder to bus 3, which has the capacitor. No controller."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", name="main")
    for column, value in trafo.items():
        net.trafo[column] = value
    pp.create_lines(net, [1, 2], [2, 3], 8.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2, 3], [6.0, 2.0, 2.0], [3.0, 0.8, 0.8])
    pp.create_shunt(net, 3, q_mvar=-0.8, step=0, max_step=4)
    return net


def regulated_feeder(lower_pu=0.985, upper_pu=1.005):
    """`feeder` with taps of 1.5 %, whose controller keeps the busbar within a band."""
    net = feeder()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 0, "tap_step_percent": 1.5}
    net.trafo = net.trafo.assign(**taps, tap_changer_type="Ratio")
    control.DiscreteTapControl(net, 0, lower_pu, upper_pu)
    return net


def replay_with_taps(net, results):
    """By pandapower at the recorded powers and taps: voltages (time x bus), and the steps in which controllers move."""
    net = copy.deepcopy(net)
    added = pd.Series(pp.create_loads(net, net.bus.index, 0.0), net.bus.index)
    devices = results.devices
    voltages = {}
    restless = 0
    for time, taps in results.table("taps").groupby("time"):
        powers = devices[devices.time == time].groupby("bus")[["p_kw", "q_kvar"]].sum()
        net.load.loc[added, ["p_mw", "q_mvar"]] = powers.reindex(added.index).fillna(0).to_numpy() / 1e3
        net.trafo["tap_pos"] = taps[taps.element == "trafo"].set_index("index").position
        net.shunt["step"] = taps[taps.element == "shunt"].set_index("index").position
        pp.runpp(net, numba=False)
        voltages[time] = net.res_bus.vm_pu.copy()
        before = [*net.trafo.tap_pos, *net.shunt.step]
        control.run_control(net, numba=False)
        restless += before != [*net.trafo.tap_pos, *net.shunt.step]
    return pd.DataFrame(voltages).T, restless
