"""A small grid with a tap changer and a switched capacitor."""

import pandapower as pp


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
