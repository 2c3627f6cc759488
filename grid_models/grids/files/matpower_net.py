"""A MATPOWER case as a pandapower grid with the same admittance matrix, generators and costs."""

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import NDArray

from grid_models.errors import InputError, Problems
from grid_models.grids.checks import named
from grid_models.grids.files.matpower_case import COLUMNS, POSITION, MatpowerCase
from grid_models.grids.files.repairs import UNRATED

ASSUMED_KV = 100.0
_PQ = 1
_PV = 2
_REFERENCE = 3
_ISOLATED = 4
_PIECEWISE = 1
_POLYNOMIAL = 2
_COEFFICIENTS = (("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"), ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"))
_MAY_BE_INFINITE = {"QMAX", "QMIN", "PMAX", "PMIN", "RATE_A", "RATE_B", "RATE_C", "VMAX", "VMIN", "MBASE"}


def net_from_case(case: MatpowerCase, name: str) -> tuple[pp.pandapowerNet, list[str]]:
    bus, gen, branch = (
        pd.DataFrame(dict(zip(COLUMNS[key].split(), case.tables[key].T, strict=False)))
        for key in ("bus", "gen", "branch")
    )
    _check(bus, gen, branch, name)
    bus.index = pd.Index(bus.BUS_I.to_numpy(dtype=np.int64))
    gen = gen.astype({"GEN_BUS": np.int64})
    branch = branch.astype({"F_BUS": np.int64, "T_BUS": np.int64})
    notes = [*case.notes, "Buses keep the numbers that they have in the file."]
    if (unknown := bus.BASE_KV <= 0).any():
        bus.loc[unknown, "BASE_KV"] = ASSUMED_KV
        notes.append(
            f"{ASSUMED_KV:g} kV is assumed at {named('bus', bus.index[unknown])}, where the file has no base voltage. "
            "Only currents in amperes depend on it."
        )
    net = pp.create_empty_network(name=case.name, sn_mva=case.base_mva)
    _add_buses(net, bus, case.texts.get("bus_name", []))
    notes += _add_branches(net, bus, branch)
    units = _add_generators(net, bus, gen, case, name, notes)
    if len(case.tables.get("gencost", ())):
        notes += _add_costs(net, case.tables["gencost"], units)
    if len(case.tables.get("dcline", ())):
        notes.append("The DC lines of mpc.dcline are left out, as they are in MATPOWER's default power flow.")
    return net, notes


def _check(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, name: str) -> None:
    problems = Problems()

    def refuse(table: str, bad: pd.Series, fault: str) -> None:
        if bad.any():
            problems.add(f"{name}, mpc.{table}, {named('row', bad.index[bad] + 1)}: {fault}")

    for key, table in (("bus", bus), ("gen", gen.iloc[:, : POSITION["PC1"]]), ("branch", branch)):
        for column in table.columns.difference(list(_MAY_BE_INFINITE)):
            refuse(key, ~np.isfinite(table[column]), f"{column} is not a finite number. Give it a value.")
    refuse("bus", (bus.BUS_I % 1 != 0) | ~bus.BUS_I.between(0, 2**31), "the bus number is not a whole number from 0.")
    refuse("bus", bus.BUS_I.duplicated(), "the bus number is used twice. Give each bus its own.")
    refuse("bus", ~bus.BUS_TYPE.isin((_PQ, _PV, _REFERENCE, _ISOLATED)), "the bus type must be 1, 2, 3 or 4.")
    for key, table, column in (("gen", gen, "GEN_BUS"), ("branch", branch, "F_BUS"), ("branch", branch, "T_BUS")):
        missing = ~table[column].isin(bus.BUS_I)
        numbers = named("bus", (f"{number:.10g}" for number in table[column][missing].unique()))
        refuse(key, missing, f"mpc.bus has no {numbers}. Correct {column}.")
    refuse("branch", branch.TAP < 0, "the tap ratio is negative. Use 0 for a line.")
    problems.raise_any()


def _add_buses(net: pp.pandapowerNet, bus: pd.DataFrame, names: list[str]) -> None:
    pp.create_buses(
        net,
        len(bus),
        vn_kv=bus.BASE_KV.to_numpy(),
        index=bus.index,
        name=names if len(names) == len(bus) else list(bus.index.astype(str)),
        zone=bus.ZONE.to_numpy(),
        in_service=(bus.BUS_TYPE != _ISOLATED).to_numpy(),
        min_vm_pu=bus.VMIN.to_numpy(),
        max_vm_pu=bus.VMAX.to_numpy(),
    )
    if len(at := bus[(bus.PD > 0) | ((bus.PD == 0) & (bus.QD != 0))]):
        pp.create_loads(net, at.index, p_mw=at.PD.to_numpy(), q_mvar=at.QD.to_numpy(), controllable=False)
    if len(at := bus[bus.PD < 0]):
        pp.create_sgens(net, at.index, p_mw=-at.PD.to_numpy(), q_mvar=-at.QD.to_numpy(), controllable=False)
    if len(at := bus[(bus.GS != 0) | (bus.BS != 0)]):
        pp.create_shunts(net, at.index, p_mw=at.GS.to_numpy(), q_mvar=-at.BS.to_numpy())


def _add_branches(net: pp.pandapowerNet, bus: pd.DataFrame, branch: pd.DataFrame) -> list[str]:
    rated = (branch.RATE_A > 0) & np.isfinite(branch.RATE_A)
    branch = branch.assign(
        from_kv=bus.BASE_KV[branch.F_BUS].to_numpy(),
        to_kv=bus.BASE_KV[branch.T_BUS].to_numpy(),
        ratio=branch.TAP.replace(0, 1),
        mva=branch.RATE_A.where(rated),
        on=branch.BR_STATUS > 0,
        label=[f"{a}-{b}" for a, b in zip(branch.F_BUS, branch.T_BUS, strict=True)],
    )
    is_line = (branch.from_kv == branch.to_kv) & (branch.ratio == 1) & (branch.SHIFT == 0)
    if len(line := branch[is_line].reset_index()):
        ohm = line.to_kv**2 / net.sn_mva
        pp.create_lines_from_parameters(
            net,
            line.F_BUS,
            line.T_BUS,
            length_km=1.0,
            r_ohm_per_km=(line.BR_R * ohm).to_numpy(),
            x_ohm_per_km=(line.BR_X * ohm).to_numpy(),
            c_nf_per_km=(line.BR_B / ohm / (2 * np.pi * net.f_hz) * 1e9).to_numpy(),
            max_i_ka=(line.mva / line.to_kv / np.sqrt(3)).fillna(UNRATED).to_numpy(),
            name=list(line.label),
            in_service=line.on.to_numpy(),
            max_loading_percent=100.0,
        )
    if not is_line.all():
        _add_transformers(net, branch[~is_line])
    if rated.all():
        return []
    return [f"{(~rated).sum():,} of {len(branch):,} branches have no rating (rateA), so their loading is not limited."]


def _add_transformers(net: pp.pandapowerNet, trafo: pd.DataFrame) -> None:
    """MATPOWER's ratio is at the from end, whichever voltage is higher, with the impedance and charging behind it."""
    down = trafo.from_kv >= trafo.to_kv
    tapped_kv = trafo.from_kv * trafo.ratio
    mva = trafo.mva.fillna(UNRATED)
    percent = 100 * mva / net.sn_mva
    pp.create_transformers_from_parameters(
        net,
        np.where(down, trafo.F_BUS, trafo.T_BUS),
        np.where(down, trafo.T_BUS, trafo.F_BUS),
        sn_mva=mva.to_numpy(),
        vn_hv_kv=np.where(down, tapped_kv, trafo.to_kv),
        vn_lv_kv=np.where(down, trafo.to_kv, tapped_kv),
        vkr_percent=(trafo.BR_R * percent).to_numpy(),
        vk_percent=(np.copysign(np.hypot(trafo.BR_R, trafo.BR_X), trafo.BR_X) * percent).to_numpy(),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(down, trafo.SHIFT, -trafo.SHIFT),
        name=list(trafo.label),
        in_service=trafo.on.to_numpy(),
        max_loading_percent=100.0,
    )
    # pandapower's magnetising branch can only be inductive, so the charging becomes a shunt at each end.
    if len(charged := trafo[(trafo.BR_B != 0) & trafo.on]):
        mvar = -charged.BR_B * net.sn_mva / 2
        names = list("charging of " + charged.label)
        pp.create_shunts(net, charged.F_BUS.to_numpy(), q_mvar=(mvar / charged.ratio**2).to_numpy(), name=names)
        pp.create_shunts(net, charged.T_BUS.to_numpy(), q_mvar=mvar.to_numpy(), name=names)


def _add_generators(
    net: pp.pandapowerNet, bus: pd.DataFrame, gen: pd.DataFrame, case: MatpowerCase, name: str, notes: list[str]
) -> pd.DataFrame:
    """The `et` (table) and `element` (label) of each row of mpc.gen."""
    kind = bus.BUS_TYPE[gen.GEN_BUS].to_numpy()
    on = gen.GEN_STATUS > 0
    slack = gen.index[on & (kind == _REFERENCE)]
    if slack.empty:
        slack = gen.GEN_BUS[on & (kind == _PV)].nsmallest(1).index
        if slack.empty:
            raise InputError(f"{name}: no generator is in service at a bus of type 3. Give the reference bus one.")
        notes.append(f"No reference bus has a generator in service, so bus {gen.GEN_BUS[slack[0]]} is the reference.")
    units = pd.DataFrame({"et": np.where(kind == _PQ, "sgen", "gen").astype(object), "element": -1})
    units.loc[gen.GEN_BUS[slack].drop_duplicates().index, "et"] = "ext_grid"
    # Where the generators of a bus disagree, MATPOWER holds the voltage of the last one in service.
    held = gen[on].groupby("GEN_BUS").VG.last().reindex(gen.GEN_BUS).to_numpy()
    gen = gen.assign(VG=np.where(np.isnan(held), gen.VG, held)).replace([np.inf, -np.inf], np.nan)

    extra = pd.DataFrame({"name": [f"gen {row + 1}" for row in gen.index], "in_service": on, "controllable": True})
    limits = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}
    for ours, theirs in (limits | {"ramp_10_mw": "RAMP_10", "ramp_30_mw": "RAMP_30"}).items():
        if ours in limits or (theirs in gen and gen[theirs].any()):
            extra[ours] = gen[theirs]
    for ours, theirs in (("name", "gen_name"), ("type", "gentype"), ("fuel", "genfuel")):
        if len(case.texts.get(theirs, ())) == len(gen):
            extra[ours] = case.texts[theirs]

    for table, rows in units.groupby("et").groups.items():
        own = gen.loc[rows]
        at = own.GEN_BUS.to_numpy()
        p_mw = own.PG.to_numpy()
        if table == "ext_grid":
            held_at = zip(at, own.VG, strict=True)
            labels = [pp.create_ext_grid(net, b, vm_pu=vm_pu, va_degree=bus.VA[b]) for b, vm_pu in held_at]
        elif table == "gen":
            labels = pp.create_gens(net, at, p_mw=p_mw, vm_pu=own.VG.to_numpy())
        else:
            labels = pp.create_sgens(net, at, p_mw=p_mw, q_mvar=own.QG.to_numpy())
        for column in extra:
            net[table].loc[labels, column] = extra.loc[rows, column].to_numpy()
        units.loc[rows, "element"] = labels
    net.ext_grid["controllable"] = False  # An optimal power flow would otherwise move its voltage.
    return units


def _add_costs(net: pp.pandapowerNet, gencost: NDArray[np.float64], units: pd.DataFrame) -> list[str]:
    """Rows past the number of generators price reactive power. pandapower has no start-up costs: they are columns."""
    if len(gencost) not in (len(units), 2 * len(units)) or gencost.shape[1] < 5:
        return [f"Costs are left out: mpc.gencost does not have a whole row for each of the {len(units)} generators."]
    polynomial: dict[int, dict[str, object]] = {}
    piecewise = []
    higher = []
    broken = []
    owners = units.to_dict("records")
    for row, (model, startup, shutdown, count, *numbers) in enumerate(gencost.tolist()):
        reactive, unit = divmod(row, len(units))
        cost = owners[unit] | ({} if reactive else {"startup_eur": startup, "shutdown_eur": shutdown})
        needed = count * (2 if model == _PIECEWISE else 1)
        if model not in (_PIECEWISE, _POLYNOMIAL) or not 0 <= needed <= len(numbers):
            broken.append(row + 1)
        elif model == _POLYNOMIAL:
            rising = [*numbers[: int(count)][::-1], 0.0, 0.0, 0.0]
            if any(rising[3:]):
                higher.append(row + 1)
                continue
            polynomial.setdefault(unit, {}).update(cost | dict(zip(_COEFFICIENTS[reactive], rising, strict=False)))
        else:
            power, money = np.reshape(numbers[: 2 * int(count)], (-1, 2)).T
            if count < 2 or not (np.diff(power) > 0).all():
                broken.append(row + 1)
                continue
            points = np.column_stack([power[:-1], power[1:], np.diff(money) / np.diff(power)]).tolist()
            piecewise.append(cost | {"power_type": "pq"[reactive], "points": points, "first_point_eur": money[0]})
    for table, rows in (("poly_cost", list(polynomial.values())), ("pwl_cost", piecewise)):
        if rows:
            costs = pd.DataFrame(rows)
            costs = costs.reindex(columns=net[table].columns.union(costs.columns, sort=False))
            net[table] = costs.fillna(0.0).astype(net[table].dtypes.to_dict())
    faults = ((higher, "pandapower has no polynomial above the second degree"), (broken, "that is no cost curve"))
    return [f"Costs are left out for {named('row', rows)} of mpc.gencost: {why}." for rows, why in faults if rows]
