"""Runs OpenDSS, as a program of its own: a request comes on standard input, and the answer leaves as one JSON line.

OpenDSS is native code that can crash or hang on a bad script, and it changes the folder and the floating-point
settings of its process. This file imports nothing of Gridloop, so that it starts quickly.
"""

import contextlib
import json
import re
import sys
from collections.abc import Callable
from typing import Any

MOST_MEMORY_BYTES = 4 * 2**30
MOST_ERRORS = 20
_CONTROLS_DID_NOT_SETTLE = 485
_DEFINED_TWICE = 266
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 0.0254e-3, 7: 1e-5, 8: 1e-6}
_BRANCHES = ("line", "reactor", "capacitor", "fault")
_OBSERVERS = ("control", "controller", "dispatcher", "monitor", "meter", "sensor", "relay", "fuse", "recloser")
_TRANSFORMERS = ("transformer", "autotrans")
_SOURCES = ("vsource", "isource")
_CONVERTERS = ("load", "generator", "pvsystem", "storage")
_NOT_RUN = ("invcontrol.", "expcontrol.", "storagecontroller.", "gendispatcher.", "espvlcontrol.")


def confine() -> None:
    """A second guard, where the system has it: no byte can be written to a file, and memory is bounded."""
    if sys.platform != "win32":
        import resource

        limits = {resource.RLIMIT_FSIZE: 0, resource.RLIMIT_CORE: 0, resource.RLIMIT_DATA: MOST_MEMORY_BYTES}
        for limit, most in limits.items():
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(limit, (most, most))


def vocabulary(dss: Any) -> dict[str, Any]:
    from dss import DSSException

    dss.Text.Command = "new circuit.probe"
    properties = {}
    for kind in dss.Classes:
        with contextlib.suppress(DSSException):  # A control complains that it has nothing to control.
            dss.Text.Command = f"new {kind}.probe"
        dss.SetActiveClass(kind)
        dss.ActiveClass.Name = "probe"
        properties[kind.lower()] = [name.lower() for name in dss.ActiveCircuit.ActiveDSSElement.AllPropertyNames]
    executive = dss.Executive
    return {
        "commands": [executive.Command(at + 1).lower() for at in range(executive.NumCommands)],
        "options": [executive.Option(at + 1).lower() for at in range(executive.NumOptions)],
        "properties": properties,
    }


def solve(dss: Any, commands: list[str]) -> dict[str, Any]:
    from dss import DSSException

    errors = []
    redefined = []
    for at, command in enumerate(commands):
        try:
            if not run(dss, command):
                redefined.append(command.split('"')[1])
        except DSSException as error:
            if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
                errors.append((at, error.args[1]))
            if len(errors) >= MOST_ERRORS:
                break
    if errors:
        return {"errors": errors}
    try:
        if not states_bases(commands):
            guess_bases(dss)
        settled = snapshot(dss)
        return describe(dss) | {"settled": settled, "redefined": redefined, "bases_given": states_bases(commands)}
    except DSSException as error:
        return {"errors": [(None, error.args[1])]}


def run(dss: Any, command: str) -> bool:
    """False if it defines an element again. EPRI's OpenDSS takes that for an edit, and feeders rely on it."""
    from dss import DSSException

    try:
        dss.Text.Command = command
    except DSSException as error:
        if error.args[0] != _DEFINED_TWICE or not command.startswith("new "):
            raise
        dss.Text.Command = "edit" + command.removeprefix("new")
        return False
    return True


def states_bases(commands: list[str]) -> bool:
    return any(command.startswith(("set voltagebases=", "setkvbase ")) for command in commands)


def guess_bases(dss: Any) -> None:
    """Take the voltage bases from the ratings of the sources and the transformers."""
    circuit = dss.ActiveCircuit
    dss.Text.Command = "makebuslist"
    bases = {source.BasekV * (3**0.5 if source.Phases == 1 else 1) for source in circuit.Vsources}
    for transformer in circuit.Transformers:
        element = circuit.ActiveCktElement
        for winding, nodes in enumerate(element.NodeOrder.reshape(element.NumTerminals, -1), 1):
            transformer.Wdg = winding
            to_neutral = element.NumPhases == 1 and not all(1 <= node <= 3 for node in nodes)
            bases.add(transformer.kV * (3**0.5 if to_neutral else 1))
    dss.Text.Command = f"set voltagebases={sorted(bases)}"
    dss.Text.Command = "calcvoltagebases"


def snapshot(dss: Any) -> bool:
    """Solve, and say whether the controls came to rest."""
    from dss import DSSException

    circuit = dss.ActiveCircuit
    solution = dss.ActiveCircuit.Solution
    dss.Text.Command = "makebuslist"
    if not all(bus.kVBase > 0 for bus in circuit.Buses):
        dss.Text.Command = "calcvoltagebases"
    solution.MaxIterations = max(solution.MaxIterations, 100)
    solution.MaxControlIterations = max(solution.MaxControlIterations, 100)
    try:
        dss.Text.Command = "solve"
    except DSSException as error:
        if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
            raise
        dss.Text.Command = "solve controlmode=off"
        return False
    return True


def describe(dss: Any) -> dict[str, Any]:
    circuit = dss.ActiveCircuit
    feeder = {
        "name": circuit.Name,
        "converged": circuit.Solution.Converged,
        "f_hz": circuit.Solution.Frequency,
        "losses_kw": circuit.Losses[0] / 1e3,
        "controls": circuit.RegControls.Count + circuit.CapControls.Count,
        "shapes": circuit.LoadShapes.Count - 1,  # One is built in.
        "regcontrols": [settings(circuit, control.Name) for control in circuit.RegControls],
        "capcontrols": [settings(circuit, control.Name) for control in circuit.CapControls],
        "other_controls": [name.lower() for name in circuit.AllElementNames if name.lower().startswith(_NOT_RUN)],
        "buses": {
            bus.Name: {"kv": bus.kVBase, "nodes": bus.Nodes.tolist(), "volts": bus.Voltages.tolist()}
            for bus in circuit.Buses
        },
    }
    elements = []
    idle = []
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        element = circuit.ActiveCktElement
        kind, _, label = name.lower().partition(".")
        if kind.endswith(_OBSERVERS):
            continue
        entry = {"kind": kind, "name": label, "buses": [bus.lower().partition(".")[0] for bus in element.BusNames]}
        if not element.Enabled and (kind != "line" or not all(bus in feeder["buses"] for bus in entry["buses"])):
            continue
        conductors = range(1, element.NumConductors + 1)
        terminals = range(1, element.NumTerminals + 1)
        entry["phases"] = element.NumPhases
        entry["enabled"] = element.Enabled
        entry["closed"] = [element.Enabled and not any(element.IsOpen(t, c) for t in terminals) for c in conductors]
        if element.Enabled:
            entry["open_ends"] = [t - 1 for t in terminals if element.IsOpen(t, 0)]
            entry["kva"] = element.Powers.reshape(-1, 2).sum(axis=0).tolist()
        if element.Enabled and kind in _SOURCES:
            entry |= {"volts": element.Voltages.tolist(), "amps_in": element.Currents.tolist()}
        if element.Enabled and kind in _BRANCHES and not all(entry["closed"]):
            entry["as_solved"] = element.Yprim.tolist()
        elements.append(entry)
        if kind in _BRANCHES and not all(entry["closed"]):
            idle.append(name)
    # An open branch has no admittance, and a study may want to close it.
    for name in idle:
        circuit.SetActiveElement(name)
        element = circuit.ActiveCktElement
        element.Enabled = True
        for terminal in range(1, element.NumTerminals + 1):
            for conductor in range(1, element.NumConductors + 1):
                element.Close(terminal, conductor)
    if idle:
        circuit.Solution.BuildYMatrix(2, True)
    for entry in elements:
        entry |= details(circuit, entry["kind"], entry["name"])
    switched = {control["capacitor"].lower().removeprefix("capacitor.") for control in feeder["capcontrols"]}
    for entry in elements:
        if entry["kind"] == "capacitor" and entry["name"] in switched:
            entry |= capacitor_steps(circuit, entry["name"], any(entry["closed"]))
    used = {entry.get(key) for entry in elements for key in ("daily", "yearly")}
    shapes = {shape.Name.lower(): load_shape(shape) for shape in circuit.LoadShapes if shape.Name.lower() in used}
    return feeder | {"elements": elements, "load_shapes": shapes}


def settings(circuit: Any, name: str) -> dict[str, str]:
    """Every property of the active element, as text."""
    element = circuit.ActiveCktElement
    return {key.lower(): element.Properties(key).Val for key in element.AllPropertyNames} | {"name": name.lower()}


def capacitor_steps(circuit: Any, name: str, closed: bool) -> dict[str, Any]:
    """Which steps are on, and the admittance of each."""
    capacitors = circuit.Capacitors
    capacitors.Name = name
    states = [int(state and closed) for state in capacitors.States]
    steps = []
    for step in range(len(states)):
        capacitors.Name = name
        capacitors.States = [int(other == step) for other in range(len(states))]
        circuit.Solution.BuildYMatrix(2, False)
        circuit.SetActiveElement(f"capacitor.{name}")
        steps.append(circuit.ActiveCktElement.Yprim.tolist())
    return {"states": states, "steps": steps}


def load_shape(shape: Any) -> dict[str, Any]:
    return {
        "p": shape.Pmult.tolist() if shape.Npts else [],
        "q": shape.Qmult.tolist() if shape.Qmult.size > 1 or shape.Qmult.any() else [],
        "interval_s": round(shape.SInterval, 6),
        "hours": [] if shape.SInterval else shape.TimeArray.tolist(),
        "actual": shape.UseActual,
    }


def details(circuit: Any, kind: str, name: str) -> dict[str, Any]:
    circuit.SetActiveElement(f"{kind}.{name}")
    element = circuit.ActiveCktElement

    def numbers(key: str) -> list[float]:
        return [float(word) for word in re.findall(r"[^\s,\[\]()]+", element.Properties(key).Val)]

    found: dict[str, Any] = {"nodes": element.NodeOrder.reshape(element.NumTerminals, -1).tolist()}
    if kind in (*_BRANCHES, *_SOURCES, *_TRANSFORMERS):
        found["admittance"] = element.Yprim.tolist()
    if kind in _CONVERTERS:
        found |= converter(circuit, kind, numbers)
    if kind in _TRANSFORMERS:
        found |= {key: numbers(key) for key in ("kvs", "kvas", "taps", "%rs", "xscarray", "%noloadloss", "%imag")}
        found["deltas"] = [word.lower() == "delta" for word in re.findall(r"\w+", element.Properties("conns").Val)]
        found["tap_ranges"] = []
        for winding in range(1, element.NumTerminals + 1) if kind == "transformer" else ():
            transformers = circuit.Transformers
            transformers.Name = name
            transformers.Wdg = winding
            found["taps"][winding - 1] = transformers.Tap
            found["tap_ranges"].append([transformers.MinTap, transformers.MaxTap, transformers.NumTaps])
    elif kind == "vsource":
        found |= {key: numbers(key)[0] for key in ("basekv", "pu")}
    elif kind == "storage":
        found |= {key: numbers(key)[0] for key in ("kwhrated", "%stored")}
    elif kind == "load":
        loads = circuit.Loads
        loads.Name = name
        factor = circuit.Solution.LoadMult if loads.Status == 0 else 1.0
        found |= {"rated_kva": [loads.kW * factor, loads.kvar * factor], "model": int(loads.Model)}
        found["vlowpu"] = numbers("vlowpu")[0]
        if loads.Model == 4:
            found["cvr"] = [loads.CVRwatts, loads.CVRvars]
        elif loads.Model == 8:
            found["zipv"] = loads.ZIPV.tolist()
        if loads.Status == 1:
            found |= {"daily": "", "yearly": ""}
    elif kind == "line":
        lines = circuit.Lines
        lines.Name = name
        found |= {"amps": lines.NormAmps, "switch": lines.IsSwitch}
        length = lines.Length
        unit = lines.Units
        if not unit and lines.LineCode:
            circuit.LineCodes.Name = lines.LineCode
            unit = circuit.LineCodes.Units
        found["km"] = length * _KM_PER_UNIT.get(unit, 0.0)
    return found


def converter(circuit: Any, kind: str, numbers: Callable[[str], list[float]]) -> dict[str, Any]:
    """What the three-phase model needs of the active load, generator, PV system or storage."""
    element = circuit.ActiveCktElement
    found: dict[str, Any] = {key: numbers(key)[0] for key in ("kv", "vminpu", "vmaxpu")}
    found |= {key: element.Properties(key).Val.lower() * (kind != "storage") for key in ("daily", "yearly")}
    found["delta"] = element.Properties("conn").Val.lower() in ("delta", "ll")
    if kind == "load":
        return found
    found["model"] = int(numbers("model")[0])
    if kind == "pvsystem":
        systems = circuit.PVSystems
        systems.Name = element.Name.partition(".")[2]
        variables = dict(zip(map(str.lower, element.AllVariableNames), element.AllVariableValues, strict=True))
        return found | {
            "rated_kva": [systems.kW, systems.kvar],
            "panel_kw": variables["panelkw"] * variables["efficiency"],
            "most_kw": max(systems.kW, min(systems.kVArated, systems.Pmpp * numbers("%pmpp")[0] / 100)),
            "fixed_kvar": abs(numbers("pf")[0]) == 1,
        }
    fixed = kind == "storage" or element.Properties("status").Val.lower() == "fixed"
    factor = 1.0 if fixed else circuit.Solution.GenMult
    return found | {"rated_kva": [factor * numbers(key)[0] for key in ("kw", "kvar")]}


def main() -> None:
    from dss import DSS

    confine()
    DSS.AllowEditor = DSS.AllowDOScmd = DSS.AllowChangeDir = DSS.AllowForms = False
    commands = json.load(sys.stdin)
    answer = vocabulary(DSS) if commands is None else solve(DSS, commands)
    sys.stdout.write("\n" + json.dumps(answer) + "\n")


if __name__ == "__main__":
    main()
