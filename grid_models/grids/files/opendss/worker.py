"""Runs OpenDSS, as a program of its own: a request comes on standard input, and the answer leaves as one JSON line.

OpenDSS is native code that can crash or hang on a bad script, and it changes the folder and the floating-point
settings of its process. This file imports nothing of Gridloop, so that it starts quickly.
"""

import contextlib
import json
import re
import sys
from typing import Any

MOST_MEMORY_BYTES = 4 * 2**30
MOST_ERRORS = 20
_CONTROLS_DID_NOT_SETTLE = 485
_DEFINED_TWICE = 266
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 0.0254e-3, 7: 1e-5, 8: 1e-6}
_BRANCHES = ("line", "reactor", "capacitor", "fault")
_OBSERVERS = ("control", "controller", "dispatcher", "monitor", "meter", "sensor", "relay", "fuse", "recloser")
_TRANSFORMERS = ("transformer", "autotrans")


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
        settled = snapshot(dss)
        return describe(dss) | {"settled": settled, "redefined": redefined}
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
        entry["closed"] = [element.Enabled and not any(element.IsOpen(t, c) for t in terminals) for c in conductors]
        if element.Enabled:
            entry["open_ends"] = [t - 1 for t in terminals if element.IsOpen(t, 0)]
            entry["kva"] = element.Powers.reshape(-1, 2).sum(axis=0).tolist()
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
    return feeder | {"elements": elements}


def details(circuit: Any, kind: str, name: str) -> dict[str, Any]:
    circuit.SetActiveElement(f"{kind}.{name}")
    element = circuit.ActiveCktElement

    def numbers(key: str) -> list[float]:
        return [float(word) for word in re.findall(r"[^\s,\[\]()]+", element.Properties(key).Val)]

    found: dict[str, Any] = {"nodes": element.NodeOrder.reshape(element.NumTerminals, -1).tolist()}
    if kind in _BRANCHES or kind == "vsource":
        found["admittance"] = element.Yprim.tolist()
    if kind in _TRANSFORMERS:
        found |= {key: numbers(key) for key in ("kvs", "kvas", "taps", "%rs", "xscarray", "%noloadloss", "%imag")}
    elif kind == "vsource":
        found |= {key: numbers(key)[0] for key in ("basekv", "pu")}
    elif kind == "storage":
        found |= {key: numbers(key)[0] for key in ("kwhrated", "%stored")}
    elif kind == "load":
        loads = circuit.Loads
        loads.Name = name
        factor = circuit.Solution.LoadMult if loads.Status == 0 else 1.0
        found |= {"rated_kva": [loads.kW * factor, loads.kvar * factor], "model": int(loads.Model)}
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


def main() -> None:
    from dss import DSS

    confine()
    DSS.AllowEditor = DSS.AllowDOScmd = DSS.AllowChangeDir = DSS.AllowForms = False
    commands = json.load(sys.stdin)
    answer = vocabulary(DSS) if commands is None else solve(DSS, commands)
    sys.stdout.write("\n" + json.dumps(answer) + "\n")


if __name__ == "__main__":
    main()
