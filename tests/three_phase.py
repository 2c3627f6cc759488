"""A small unbalanced feeder of our own, and OpenDSS and runpp_3ph as judges of the three-phase flow."""

import numpy as np
import pandapower as pp
import pandas as pd
from feeders import feeder

from grid_models.timeline import Timeline

MOMENT = Timeline(pd.Timestamp(0, tz="UTC"), 1, 1)

# A mesh, a regulator, laterals of one and two phases, a delta section, a split-phase service and a four-wire street.
FEEDER = """
Clear
New Circuit.own basekv=12.47 pu=1.02 bus1=head mvasc3=300 mvasc1=250
New Linecode.main nphases=3 units=km normamps=300
~ rmatrix=(0.29 | 0.10 0.30 | 0.09 0.10 0.28) xmatrix=(0.65 | 0.31 0.63 | 0.25 0.27 0.66) cmatrix=(9 | -2 9 | -1 -2 9)
New Line.first bus1=head bus2=a linecode=main length=2 units=km
New Transformer.reg phases=1 buses=[a.1 b.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1 taps=[1 1.025]
New Line.by2 bus1=a.2 bus2=b.2 phases=1 switch=yes
New Line.by3 bus1=a.3 bus2=b.3 phases=1 switch=yes
New Line.second bus1=b bus2=c linecode=main length=3 units=km
New Line.third bus1=c bus2=d linecode=main length=1 units=km
New Line.tie bus1=b bus2=d linecode=main length=5 units=km
New Line.two bus1=c.3.1 bus2=two.3.1 phases=2 r1=0.6 x1=0.5 r0=0.9 x0=1.2 length=1 units=km normamps=100
New Line.one bus1=d.2 bus2=one.2 phases=1 r1=0.8 x1=0.7 r0=0.8 x0=0.7 length=2 units=km normamps=60
New Capacitor.bank bus1=d kv=12.47 kvar=300
New Transformer.plant buses=[c plant] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New Transformer.pole phases=1 windings=3 buses=[one.2 pole.1.0 pole.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.3 %rs=[0.6 1.2 1.2]
New Line.drop bus1=pole.1.2 bus2=house.1.2 phases=2 r1=0.8 x1=0.1 r0=1.6 x0=0.3 length=0.03 units=km normamps=150
New Transformer.street buses=[d street.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[250 250] xhl=4
New Reactor.earth phases=1 bus1=street.4 r=2 x=0
New Line.street bus1=street.1.2.3.4 bus2=end.1.2.3.4 phases=4 r1=0.3 x1=0.08 r0=0.3 x0=0.3 length=0.2 units=km
~ normamps=200
New Load.town bus1=d kv=12.47 kw=900 pf=0.95
New Load.farm bus1=one.2 phases=1 kv=7.2 kw=150 pf=0.9 model=5
New Load.pump bus1=two.3.1 phases=1 conn=delta kv=12.47 kw=200 pf=0.85 model=2
New Load.mill bus1=plant conn=delta kv=0.48 kw=200 pf=0.85
New Load.house bus1=house.1.2 phases=2 kv=0.208 kw=12 pf=0.97
New Load.shop bus1=end.3.4 phases=1 kv=0.277 kw=15 pf=0.95
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
"""


def feeder_file(folder, more=""):
    path = folder / "feeder.dss"
    path.write_text(FEEDER.replace("Set VoltageBases", f"{more}\nSet VoltageBases"))
    return path


def saved_kva(grid):
    return grid.elements.as_saved().background(MOMENT).window(0, 1)


def opendss(path, *commands):
    """The circuit with its controls settled, and then solved closely after `commands`."""
    from dss import DSS

    engine = DSS.NewContext()
    engine.AllowEditor = engine.AllowChangeDir = False
    settle = (f'redirect "{path}"', "set maxiter=500 maxcontroliter=200", "solve", "set controlmode=off")
    for command in (*settle, *commands, "set tolerance=1e-10", "solve"):
        engine.Text.Command = command
    assert engine.ActiveCircuit.Solution.Converged
    return engine.ActiveCircuit


def distance_pu(flow, circuit):
    """The largest difference of any node's complex voltage."""
    return max(
        abs(flow.bus_volts(bus.Name)[:, 0] - np.asarray(bus.Voltages).view(complex)).max() / (1e3 * bus.kVBase)
        for bus in circuit.Buses
    )


def street(vector_group="Dyn", shift_degree=150):
    """A meshed low-voltage street with all sequence data, and loads of each kind."""
    net = pp.create_empty_network(sn_mva=1.0)
    pp.create_bus(net, 20.0, index=10, name="Station")
    for label in (3, 7, 8, 20):
        pp.create_bus(net, 0.4, index=label, name=f"House {label}")
    pp.create_ext_grid(net, 10, vm_pu=1.02, s_sc_max_mva=50, rx_max=0.3, x0x_max=2.0, r0x0_max=0.2)
    pp.create_transformer_from_parameters(
        net, 10, 3, 0.25, 20.0, 0.41, 1.2, 4.0, 0.4, 0.2, shift_degree=shift_degree, vector_group=vector_group,
        vk0_percent=3.8, vkr0_percent=1.1, mag0_percent=800, mag0_rx=0.1, si0_hv_partial=0.9,
        tap_side="hv", tap_neutral=0, tap_min=-2, tap_max=2, tap_step_percent=2.5, tap_pos=1, tap_changer_type="Ratio",
    )  # fmt: skip
    for start, end, km in ((3, 7, 0.2), (7, 8, 0.15), (8, 20, 0.2), (7, 20, 0.5)):
        pp.create_line_from_parameters(
            net, start, end, km, 0.32, 0.08, 300, 0.2, r0_ohm_per_km=1.1, x0_ohm_per_km=0.35, c0_nf_per_km=150
        )
    pp.create_load(net, 7, 0.02, 0.005)
    pp.create_asymmetric_load(net, 20, p_a_mw=0.008, q_a_mvar=0.002, name="cottage")
    pp.create_asymmetric_load(net, 8, p_a_mw=0.001, p_c_mw=0.006, q_b_mvar=0.002, type="delta")
    pp.create_asymmetric_sgen(net, 8, p_b_mw=0.004)
    return net


def runpp_3ph(net):
    """`(buses, 3)` magnitudes."""
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    return net.res_bus_3ph.loc[net.bus.index, [f"vm_{phase}_pu" for phase in "abc"]].to_numpy()


HOUSES = {12: "a", 13: "b", 14: "a", 22: "c", 23: "b"}


def village():
    """`feeders.feeder` with all sequence data, and each of its houses on the phase in `HOUSES`."""
    net = feeder(load_kw=0.0)
    net.load = net.load.iloc[:0]
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = [100.0, 0.1, 1.0, 0.1]
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = [2.0, 0.3, 100.0]
    net.trafo[["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]] = [4, 1.5, 1e3, 0, 0.9]
    net.trafo["vector_group"] = "Dyn"
    net.bus["name"] = [f"Yard {label}" for label in net.bus.index]
    for bus, phase in HOUSES.items():
        pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": 0.001})
    return net


def replayed(results, time):
    """`village` after `runpp_3ph`, with the recorded powers of one interval on the recorded phases."""
    net = village()
    for device in results.devices[results.devices.time == time].itertuples():
        between = len(device.phases) == 2
        phases = device.phases[0] if between else device.phases
        powers = {f"p_{phase}_mw": device.p_kw / 1e3 / len(phases) for phase in phases}
        powers |= {f"q_{phase}_mvar": device.q_kvar / 1e3 / len(phases) for phase in phases}
        pp.create_asymmetric_load(net, device.bus, type="delta" if between else "wye", **powers)
    runpp_3ph(net)
    return net
