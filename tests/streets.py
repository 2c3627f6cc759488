"""A small street with houses, for tests of sites."""

import pandapower as pp


def street(houses=3):
    """House `k` is load `10 + k` at bus `k + 1`, and draws `k + 1` kW. The first also has sgen 0, of 4 kW."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, houses + 1, 0.4)
    pp.create_ext_grid(net, buses[0], s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    for k in range(houses):
        pp.create_line(net, buses[k], buses[k + 1], 0.03, "NAYY 4x150 SE")
        pp.create_load(net, buses[k + 1], p_mw=(k + 1) / 1e3, name=f"house {k}", index=10 + k)
    pp.create_sgen(net, buses[1], p_mw=0.004)
    return net


def scenario(**tables):
    time = {"start": "2024-06-03 12:00", "duration": "24h", "step": "1h", "timezone": "UTC"}
    return {"grid": {"source": street()}, "time": time, "price": {"per_mwh": 100}} | tables
