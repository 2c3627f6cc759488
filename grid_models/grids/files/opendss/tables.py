"""A balanced equivalent as the tables of a pandapower grid."""

import json
import math

import numpy as np
import pandapower as pp

from grid_models.grids.files.opendss.equivalent import Equivalent
from grid_models.grids.files.opendss.lines import Line
from grid_models.grids.files.opendss.transformers import Bank
from grid_models.grids.files.repairs import UNRATED


def build_net(model: Equivalent, name: str, f_hz: float, positions: dict[str, tuple[float, float]]) -> pp.pandapowerNet:
    net = pp.create_empty_network(name=name, f_hz=f_hz)
    buses = model.buses.values()
    pp.create_buses(net, len(buses), vn_kv=[bus.kv for bus in buses], name=list(model.buses))
    net.bus["phases"] = [len(bus.volts_pu) or 3 for bus in buses]
    net.bus["opendss_vm_min_pu"] = [min(bus.live_pu, default=math.nan) for bus in buses]
    net.bus["opendss_vm_max_pu"] = [max(bus.live_pu, default=math.nan) for bus in buses]
    net.bus["geo"] = [_point(positions.get(label)) for label in model.buses]
    for label, bus, volts in model.sources:
        pp.create_ext_grid(net, bus.index, vm_pu=abs(volts), va_degree=np.angle(volts, deg=True), name=label)
    _add_lines(net, model.lines)
    _add_banks(net, model.banks)
    if model.shunts:
        labels, at, mva = zip(*model.shunts, strict=True)
        pp.create_shunts(net, [bus.index for bus in at], q_mvar=np.imag(mva), p_mw=np.real(mva), name=list(labels))
    _add_powers(net, model)
    return net


def _point(position: tuple[float, float] | None) -> str | None:
    if position is None or not np.isfinite(position).all():
        return None
    return json.dumps({"coordinates": position, "type": "Point"})


def _add_lines(net: pp.pandapowerNet, every: list[Line]) -> None:
    if switches := [line for line in every if line.is_switch]:
        pp.create_switches(
            net,
            [line.start.index for line in switches],
            [line.end.index for line in switches],
            et="b",
            closed=[line.closed for line in switches],
            name=[line.name for line in switches],
        )
    if lines := [line for line in every if not line.is_switch]:
        km = np.array([line.km if line.km > 0 else 1.0 for line in lines])  # Without a unit, only totals are known.
        ohm, siemens = np.array([(line.ohm, line.siemens) for line in lines]).T / km
        pp.create_lines_from_parameters(
            net,
            [line.start.index for line in lines],
            [line.end.index for line in lines],
            length_km=km,
            r_ohm_per_km=ohm.real,
            x_ohm_per_km=np.where(abs(ohm.imag) < 1e-9 * abs(ohm), 0.0, ohm.imag),
            c_nf_per_km=siemens.imag / (2 * np.pi * net.f_hz) * 1e9,
            max_i_ka=[line.ka or UNRATED for line in lines],
            name=[line.name for line in lines],
            in_service=[line.closed or bool(line.open_at) for line in lines],
        )
        net.line["phases"] = [line.phases for line in lines]
        for label, line in enumerate(lines):
            for bus in line.open_at:
                pp.create_switch(net, bus.index, label, et="l", closed=False, name=line.name)


def _add_banks(net: pp.pandapowerNet, banks: list[Bank]) -> None:
    if pairs := [bank for bank in banks if len(bank.buses) == 2]:
        mva = np.array([min(bank.mva) for bank in pairs])
        percent = 100 * mva * np.array([bank.impedances_pu[0, 1] for bank in pairs])
        pp.create_transformers_from_parameters(
            net,
            [bank.buses[0].index for bank in pairs],
            [bank.buses[1].index for bank in pairs],
            sn_mva=mva,
            vn_hv_kv=[bank.buses[0].kv * bank.ratings_pu[0] for bank in pairs],
            vn_lv_kv=[bank.buses[1].kv * bank.ratings_pu[1] for bank in pairs],
            vkr_percent=percent.real,
            vk_percent=abs(percent),
            pfe_kw=[bank.iron_mw * 1e3 for bank in pairs],
            i0_percent=100 * np.array([math.hypot(bank.iron_mw, bank.magnetising_mvar) for bank in pairs]) / mva,
            shift_degree=[bank.shift_degree(1) for bank in pairs],
            name=["+".join(bank.names) for bank in pairs],
            in_service=[bank.closed for bank in pairs],
        )
    for bank in banks:
        if len(bank.buses) == 3:
            _add_three_windings(net, bank)


def _add_three_windings(net: pp.pandapowerNet, bank: Bank) -> None:
    values: dict[str, float] = {}
    # pandapower names each pair of windings after one of them, and bases it on the smaller.
    for side, (key, pair) in enumerate((("hv", (0, 1)), ("mv", (1, 2)), ("lv", (0, 2)))):
        percent = 100 * bank.impedances_pu[pair] * min(bank.mva[winding] for winding in pair)
        values |= {
            f"{key}_bus": bank.buses[side].index,
            f"vn_{key}_kv": bank.buses[side].kv * bank.ratings_pu[side],
            f"sn_{key}_mva": bank.mva[side],
            f"vk_{key}_percent": abs(percent),
            f"vkr_{key}_percent": percent.real,
        }
    pp.create_transformer3w_from_parameters(
        net,
        **values,
        pfe_kw=bank.iron_mw * 1e3,
        i0_percent=100 * math.hypot(bank.iron_mw, bank.magnetising_mvar) / bank.mva[0],
        shift_mv_degree=bank.shift_degree(1),
        shift_lv_degree=bank.shift_degree(2),
        name="+".join(bank.names),
        in_service=bank.closed,
    )


def _add_powers(net: pp.pandapowerNet, model: Equivalent) -> None:
    if model.loads:
        at = [model.buses[load["buses"][0]] for load in model.loads]
        p_mw, q_mvar = np.array([load["rated_kva"] for load in model.loads]).T / 1e3
        # A load on a dead phase of a live bus draws nothing.
        served = [
            any(load["closed"]) and (not bus.live_pu or any(map(bus.is_live, load["nodes"][0])))
            for load, bus in zip(model.loads, at, strict=True)
        ]
        names = [load["name"] for load in model.loads]
        pp.create_loads(net, [bus.index for bus in at], p_mw=p_mw, q_mvar=q_mvar, name=names, in_service=served)
    if units := [unit for unit in model.injections if unit["kind"] != "storage"]:
        p_mw, q_mvar = -np.array([unit["kva"] for unit in units]).T / 1e3
        pp.create_sgens(
            net,
            [model.buses[unit["buses"][0]].index for unit in units],
            p_mw=p_mw,
            q_mvar=q_mvar,
            name=[unit["name"] for unit in units],
            type=["PV" if unit["kind"] == "pvsystem" else unit["kind"] for unit in units],
        )
    for unit in model.injections:
        if unit["kind"] == "storage":
            pp.create_storage(
                net,
                model.buses[unit["buses"][0]].index,
                p_mw=unit["kva"][0] / 1e3,
                q_mvar=unit["kva"][1] / 1e3,
                max_e_mwh=unit["kwhrated"] / 1e3,
                soc_percent=unit["%stored"],
                name=unit["name"],
            )
