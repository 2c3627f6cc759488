"""Reads an OpenDSS feeder as a balanced grid, and says how far that is from OpenDSS's own solution."""

import re
import statistics
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from grid_models.controls.modes import ONLY_IF_FROZEN
from grid_models.errors import InputError
from grid_models.grids.checks import BalancedNote, named
from grid_models.grids.conversion import build_network
from grid_models.grids.files.opendss import engine
from grid_models.grids.files.opendss.equivalent import DEFAULT_AMPS, Equivalent, balance
from grid_models.grids.files.opendss.script import screen_script
from grid_models.grids.files.opendss.tables import build_net
from grid_models.grids.files.repairs import repair_and_check
from grid_models.grids.injections import Elements, saved_kva
from grid_models.grids.saved_circuit import keep_circuit
from grid_models.power_flow import Flow
from grid_models.timeline import Timeline

LOSSES_AGREE_WITHIN = 0.15

_STATES_DEFAULT_AMPS = re.compile(rf"\bnormamps=\W*{DEFAULT_AMPS:g}\b")


def read_feeder(path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    # That module imports this package's parts, and is the first to load where a pandapower grid is solved by phase.
    from grid_models.grids.opendss_controls.balanced import give_positions

    name = str(path)
    engine.require_opendss(name)
    script = screen_script(path, engine.vocabulary())
    solved = engine.solve(script, name)
    if baseless := [label for label, bus in solved["buses"].items() if not bus["kv"] > 0]:
        raise InputError(f"{name}: no voltage base fits {named('bus', baseless)}. Correct 'Set VoltageBases'.")
    default_is_meant = any(map(_STATES_DEFAULT_AMPS.search, script.commands))
    for element in solved["elements"]:
        if element["kind"] == "line":
            element["rated"] = default_is_meant or element["amps"] != DEFAULT_AMPS
    model = balance(solved, name)
    net = build_net(model, solved["name"], solved["f_hz"], script.positions)
    repairs = [BalancedNote(note) for note in repair_and_check(net, name)]
    _match_lateral_regulators(net, model, name)
    give_positions(net, solved)
    keep_circuit(net, solved)
    notes = [*_comparison(net, solved, name), *_assumptions(model, solved), *model.notes, *repairs, *script.notes]
    if not solved["bases_given"]:
        bases = ", ".join(f"{kv:.4g}" for kv in sorted(set(net.bus["vn_kv"]), reverse=True))
        notes.append(
            f"The script sets no voltage bases, so they are taken from its sources and transformers: {bases} kV. "
            "A master file usually ends with 'Set VoltageBases', so check that this one was not cut short."
        )
    if script.zero_length:
        notes.append(f"Repaired: {named('line', script.zero_length)} had zero length, now a millionth of its unit.")
    if script.skipped:
        notes.append(f"Skipped, since only the circuit's snapshot is read: {', '.join(list(script.skipped)[:30])}.")
    return net, notes


def _snapshot(net: pp.pandapowerNet, name: str) -> Flow:
    saved_kva = Elements(net, name).background(Timeline(pd.Timestamp(0, tz="UTC"), 1, 1)).window(0, 1)
    return build_network(net, frozenset(), {}).solve(saved_kva)


def _match_lateral_regulators(net: pp.pandapowerNet, model: Equivalent, name: str) -> None:
    """Give each regulator on a lateral the ratio with which it puts out OpenDSS's voltage.

    Its tap makes up for the voltage of its own phase. On top of the mean of all phases, it would give too much or too
    little.
    """
    pairs = [bank for bank in model.banks if len(bank.buses) == 2]
    lateral = {
        label: bank.buses[1]
        for label, bank in enumerate(pairs)
        if bank.closed and bank.buses[0].kv == bank.buses[1].kv and bank.off_nominal > 1e-6
        if 0 < len(bank.buses[1].live_pu) < 3
    }
    # One behind another is matched once the first is.
    for _ in range(3 if lateral else 0):
        vm_pu = _snapshot(net, name).vm_pu[:, 0]
        for label, bus in lateral.items():
            if vm_pu[bus.index] > 0:
                net.trafo.loc[label, "vn_lv_kv"] *= statistics.fmean(bus.live_pu) / vm_pu[bus.index]


def _comparison(net: pp.pandapowerNet, solved: dict[str, Any], name: str) -> list[BalancedNote]:
    flow = _snapshot(net, name)
    if not flow.converged[0]:
        return [
            BalancedNote(
                "OpenDSS solves the feeder, but its balanced equivalent with constant-power loads has no solution as "
                "saved. Check 'Set VoltageBases', or lower the load."
            )
        ]
    vm_pu = flow.vm_pu[flow.network.supplied]
    ours_kw = flow.losses_kw[0]
    theirs_kw = solved["losses_kw"]
    load_kw = saved_kva(net, "load").real[flow.network.supplied[net.load["bus"].to_numpy(int)]].sum()
    served_kw = sum(element["kva"][0] for element in solved["elements"] if element["kind"] == "load")
    notes = [
        f"This is a balanced equivalent. As saved it gives {vm_pu.min():.4f} to {vm_pu.max():.4f} pu and "
        f"{ours_kw:.2f} kW of losses for {load_kw:.0f} kW of load. OpenDSS, phase by phase, gives "
        f"{net.bus.opendss_vm_min_pu.min():.4f} to {net.bus.opendss_vm_max_pu.max():.4f} pu and {theirs_kw:.2f} kW "
        f"for {served_kw:.0f} kW."
    ]
    if abs(ours_kw - theirs_kw) > LOSSES_AGREE_WITHIN * abs(theirs_kw) + 0.01:
        notes.append(
            f"The losses differ from OpenDSS's by more than {LOSSES_AGREE_WITHIN:.0%}: "
            "the balanced model represents this feeder poorly."
        )
    return list(map(BalancedNote, notes))


def _assumptions(model: Equivalent, solved: dict[str, Any]) -> list[str]:
    notes = ["Buses are numbered from 0 in OpenDSS's order, and keep their names in the column 'name'."]
    if solved["controls"]:
        notes.append(
            "Regulator taps and capacitor steps stay where OpenDSS's controls put them at the saved load. "
            f"{ONLY_IF_FROZEN}"
        )
    if not solved["settled"]:
        notes.append("OpenDSS's controls did not come to rest. Their last positions are used.")
    if varying := sum(load["model"] != 1 for load in model.loads):
        said = f"{varying:,} loads that vary with voltage in OpenDSS draw their rated power at any voltage here."
        notes.append(BalancedNote(said))
    if model.injections:
        notes.append(BalancedNote("Generators, PV systems and storage keep the P and Q of OpenDSS's solution."))
    if solved["redefined"]:
        notes.append(f"The script defines {named('element', solved['redefined'])} twice. The later values hold.")
    if solved["shapes"]:
        notes.append(BalancedNote("The script's load shapes are not used. They play with grid.unbalanced = true."))
    if dead := [label for label, bus in model.buses.items() if bus.volts_pu and not bus.live_pu]:
        notes.append(f"No source reaches {named('bus', dead)}.")
    return notes
