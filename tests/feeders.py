"""Small grids and scenarios that tests build on, and plain pandapower as their judge."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

START = pd.Timestamp("2024-01-16 18:00", tz="Europe/Berlin")
LOAD_BUSES = [12, 13, 14, 22, 23]
TARIFF = {"00:00": 90, "18:00": 140, "19:00": 110, "20:00": 60, "21:00": 80, "22:00": 100}


def feeder(load_kw=4.0, **load_options):
    """A 100 kVA transformer with two cables, 11-12-13-14 (lines 0 to 2) and 11-22-23 (lines 3 and 4)."""
    return copy.deepcopy(_feeder(load_kw, **load_options))


@cache
def _feeder(load_kw, **load_options):
    net = pp.create_empty_network()
    pp.create_bus(net, 20.0, index=5)
    pp.create_buses(net, 6, 0.4, index=[11, *LOAD_BUSES])
    pp.create_ext_grid(net, 5)
    pp.create_transformer_from_parameters(net, 5, 11, 0.1, 20.0, 0.4, 1.5, 4.0, 0.2, 0.3, shift_degree=150)
    pp.create_lines(net, [11, 12, 13, 11, 22], LOAD_BUSES, 0.1, "NAYY 4x50 SE")
    pp.create_loads(net, LOAD_BUSES, load_kw / 1e3, load_kw / 4e3, **load_options)
    return net


@cache
def _saved_feeder():
    return pp.to_json(feeder())


def at(hours):
    return (START + pd.Timedelta(hours=hours)).isoformat()


def scenario(folder, net=None, sessions=(), **tables):
    """Four hours on `feeder`. Sessions are (id, bus, arrival hour, departure hour, kWh, kW); tables are merged in."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "grid.json").write_text(_saved_feeder() if net is None else pp.to_json(net))
    made = {
        "time": {"start": "2024-01-16 18:00", "timezone": "Europe/Berlin", "duration": "4h", "horizon": "4h"},
        "grid": {"source": str(folder / "grid.json"), "vm_min_pu": 0.95, "vm_max_pu": 1.05},
        "price": {"tariff": TARIFF},
    }
    if len(sessions):
        rows = [(name, bus, at(come), at(go), kwh, kw) for name, bus, come, go, kwh, kw in sessions]
        columns = ["id", "bus", "arrival", "departure", "energy_kwh", "max_kw"]
        pd.DataFrame(rows, columns=columns).to_csv(folder / "sessions.csv", index=False)
        made["ev"] = [{"sessions": str(folder / "sessions.csv")}]
    for name, table in tables.items():
        made[name] = made[name] | table if name in ("time", "grid") else table
    return made


def sites_for(spec):
    """The table that a method needs if it cannot run without sites."""
    return {"site": [{"buses": bus} for bus in (11, *LOAD_BUSES)]} if spec.within_envelopes else {}


def crowd(count=8, kwh=9.0, buses=(14, 13, 23, 12), leave=4):
    """Enough vehicles to break the feeder's voltage band if they all charge at once."""
    return [(f"car{k}", buses[k % len(buses)], 0, leave, kwh, 11.0) for k in range(count)]


def replay(net, results, steps=None):
    """Voltages (time x bus) and the worst loading, by `runpp` with the recorded device powers on top of `net`."""
    net = copy.deepcopy(net)
    devices = results.devices
    voltages = {}
    loadings = {}
    added = dict(zip(net.bus.index, pp.create_loads(net, net.bus.index, 0.0), strict=True))
    times = results.grid.time
    for time in times if steps is None else times.iloc[steps]:
        powers = devices[devices.time == time].groupby("bus")[["p_kw", "q_kvar"]].sum()
        net.load.loc[list(added.values()), ["p_mw", "q_mvar"]] = powers.reindex(list(added)).fillna(0).to_numpy() / 1e3
        pp.runpp(net, numba=False)
        voltages[time] = net.res_bus.vm_pu.copy()
        loadings[time] = np.nanmax(np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent])
    return pd.DataFrame(voltages).T, pd.Series(loadings)


def power(results, column="p_kw"):
    """A devices' column as time x device."""
    return results.devices.pivot(index="time", columns="device", values=column).reindex(results.grid.time).fillna(0.0)


def element_kw(grid, table, indices, timeline):
    """What some of a grid's own elements draw, as element x step."""
    saved_kva, factors, row = grid.element_profiles(table, indices, timeline)
    return saved_kva.real[:, None] * factors[row]
