"""Reads an OpenDSS feeder as a balanced grid, and says how far that is from OpenDSS's own solution."""

import copy
import re
import warnings
from pathlib import Path
from typing import Any

import pandapower as pp

from grid_models.errors import InputError
from grid_models.grids.checks import named
from grid_models.grids.files.opendss import engine
from grid_models.grids.files.opendss.equivalent import DEFAULT_AMPS, Equivalent, balance
from grid_models.grids.files.opendss.script import Script, screen_script
from grid_models.grids.files.opendss.tables import build_net
from grid_models.grids.files.repairs import repair_and_check

LOSSES_AGREE_WITHIN = 0.15

_STATES_DEFAULT_AMPS = re.compile(rf"\bnormamps=\W*{DEFAULT_AMPS:g}\b")


def read_feeder(path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    name = str(path)
    engine.require_opendss(name)
    script = screen_script(path, engine.vocabulary())
    _require_voltage_bases(script, name)
    solved = engine.solve(script, name)
    if baseless := [label for label, bus in solved["buses"].items() if not bus["kv"] > 0]:
        raise InputError(f"{name}: no voltage base fits {named('bus', baseless)}. Correct 'Set VoltageBases'.")
    model = balance(solved, any(map(_STATES_DEFAULT_AMPS.search, script.commands)), name)
    net = build_net(model, solved["name"], solved["f_hz"], script.positions)
    repairs = repair_and_check(net, name)
    notes = _comparison(net, solved, name) + _assumptions(model, solved) + model.notes + repairs + script.notes
    if script.zero_length:
        notes.append(f"Repaired: {named('line', script.zero_length)} had zero length, now a millionth of its unit.")
    if script.skipped:
        notes.append(f"Skipped, since only the circuit's snapshot is read: {', '.join(list(script.skipped)[:30])}.")
    return net, notes


def _require_voltage_bases(script: Script, name: str) -> None:
    """They end a master file, so this also catches one that was cut short."""
    if not any(command.startswith(("set voltagebases=", "setkvbase ")) for command in script.commands):
        raise InputError(
            f"{name}: it sets no voltage bases. If the file was cut short, fetch it again. Otherwise end it with the "
            "feeder's line-to-line kV, as in 'Set VoltageBases=[12.47, 0.48]' and 'CalcVoltageBases'."
        )


def _comparison(net: pp.pandapowerNet, solved: dict[str, Any], name: str) -> list[str]:
    trial = copy.deepcopy(net)
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp(trial, numba=False)  # Compiling would take longer than solving.
    except (pp.LoadflowNotConverged, ArithmeticError):
        raise InputError(
            f"{name}: OpenDSS solves the feeder, but its balanced equivalent with constant-power loads has no "
            "solution. Check 'Set VoltageBases', or lower the load with 'Set LoadMult'."
        ) from None
    ours_kw = 1e3 * sum(trial[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w"))
    theirs_kw = solved["losses_kw"]
    served_kw = sum(element["kva"][0] for element in solved["elements"] if element["kind"] == "load")
    notes = [
        f"This is a balanced equivalent. As saved it gives {trial.res_bus.vm_pu.min():.4f} to "
        f"{trial.res_bus.vm_pu.max():.4f} pu and {ours_kw:.2f} kW of losses for "
        f"{trial.res_load.p_mw.sum() * 1e3:.0f} kW of load. OpenDSS, phase by phase, gives "
        f"{net.bus.opendss_vm_min_pu.min():.4f} to {net.bus.opendss_vm_max_pu.max():.4f} pu and {theirs_kw:.2f} kW "
        f"for {served_kw:.0f} kW.",
        "The balanced model hides the voltage and loading of the worst phase, neutral currents and the losses that "
        "unbalance causes. A limit that holds here may be broken on one phase of the real feeder.",
    ]
    if abs(ours_kw - theirs_kw) > LOSSES_AGREE_WITHIN * abs(theirs_kw) + 0.01:
        notes.append(
            f"The losses differ from OpenDSS's by more than {LOSSES_AGREE_WITHIN:.0%}: "
            "the balanced model represents this feeder poorly."
        )
    return notes


def _assumptions(model: Equivalent, solved: dict[str, Any]) -> list[str]:
    notes = ["Buses are numbered from 0 in OpenDSS's order, and keep their names in the column 'name'."]
    if solved["controls"]:
        notes.append(
            "Regulator taps and capacitor steps stay where OpenDSS's controls put them at the saved load. "
            "They do not move in a study, so voltages run high at light load."
        )
    if not solved["settled"]:
        notes.append("OpenDSS's controls did not come to rest. Their last positions are used.")
    if varying := sum(load["model"] != 1 for load in model.loads):
        notes.append(f"{varying:,} loads that vary with voltage in OpenDSS draw their rated power at any voltage here.")
    if model.injections:
        notes.append("Generators, PV systems and storage keep the P and Q of OpenDSS's solution.")
    if solved["redefined"]:
        notes.append(f"The script defines {named('element', solved['redefined'])} twice. The later values hold.")
    if solved["shapes"]:
        notes.append("The script's load shapes are not used. Give the study its profiles in the scenario.")
    if dead := [label for label, bus in model.buses.items() if bus.volts_pu and not bus.live_pu]:
        notes.append(f"No source reaches {named('bus', dead)}.")
    return notes
