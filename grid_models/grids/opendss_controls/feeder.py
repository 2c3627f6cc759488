"""From the settings of an OpenDSS feeder's controls to their rules."""

import statistics
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from grid_models.controls.controls import Actuator, Controls, UnusableControlError
from grid_models.controls.opendss_rules import (
    CapacitorControl,
    Compensator,
    PhaseChoice,
    Probe,
    Regulator,
)
from grid_models.controls.rules import Rule, SensingPlace
from grid_models.grids.files.opendss.phases import SQRT3, Bus, Element, admittance

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Settings = dict[str, str]
"""A control's properties, as OpenDSS prints them."""
_CAPACITOR_TYPES = ("current", "voltage", "kvar", "powerfactor")


class Taps(NamedTuple):
    """One winding's. Position 0 is the middle of the range, as for OpenDSS's `TapNumber`."""

    winding: int
    """From 0."""
    middle_pu: float
    step_pu: float
    position: int
    most: int

    @classmethod
    def of(cls, transformer: Element, control: Settings) -> "Taps":
        winding = int(control["tapwinding"]) - 1
        least_pu, most_pu, count = transformer["tap_ranges"][winding]
        middle_pu = (least_pu + most_pu) / 2
        step_pu = (most_pu - least_pu) / max(count, 1)
        position = round((transformer["taps"][winding] - middle_pu) / step_pu) if step_pu else 0
        return cls(winding, middle_pu, step_pu, position, int(count) // 2)


class ControlledFeeder(ABC):
    """What the two models share: from a control's settings to its rule."""

    def __init__(self, net: "pandapowerNet", solved: dict[str, Any]) -> None:
        self.net = net
        self.solved = solved
        self.elements = {f"{element['kind']}.{element['name']}": element for element in solved["elements"]}
        self.bus_labels = dict(zip(net.bus["name"], net.bus.index.tolist(), strict=True))
        self.branches: dict[str, tuple[str, int]] = {}
        """By OpenDSS's name: the table and label of the branch that an element is, or is part of."""
        for table, kind in (("line", "line"), ("trafo", "transformer"), ("trafo3w", "transformer")):
            for label, names in net[table]["name"].items():
                self.branches |= {f"{kind}.{name}": (table, int(label)) for name in str(names).split("+")}

    def regulated(self) -> Iterator[tuple[Settings, Element, Taps]]:
        for control in self.solved["regcontrols"]:
            name = f"transformer.{_name(control['transformer'])}"
            tapped = name in self.branches and self.elements[name]["tap_ranges"]
            if tapped and (taps := Taps.of(self.elements[name], control)).most:
                yield control, self.elements[name], taps

    def switched(self) -> Iterator[tuple[Settings, Element]]:
        for control in self.solved["capcontrols"]:
            if "steps" in (capacitor := self.elements.get(f"capacitor.{_name(control['capacitor'])}", {})):
                yield control, capacitor

    def controls(self) -> Controls:
        actuators: dict[Actuator, list[Any]] = {}
        for control, transformer, taps in self.regulated():
            actuators.setdefault(self.tap_changer(transformer, taps), []).append((control, transformer, taps))
        rules: list[Rule] = [self._regulator(at, units) for at, units in enumerate(actuators.values())]
        acting = {unit[0]["name"] for units in actuators.values() for unit in units}
        notes = [
            f"regcontrol.{control['name']}: not run, since it controls no transformer with taps."
            for control in self.solved["regcontrols"]
            if control["name"] not in acting
        ]
        for control, capacitor in self.switched():
            actuator = self.capacitor(capacitor)
            actuators.setdefault(actuator, [])
            try:
                rules.append(self._capacitor_control(list(actuators).index(actuator), control, capacitor))
            except UnusableControlError as error:
                notes.append(f"capcontrol.{control['name']}: not run, since {error}. Its capacitor stays as saved.")
        return Controls(list(actuators), rules, notes)

    @abstractmethod
    def tap_changer(self, transformer: Element, taps: Taps) -> Actuator: ...

    @abstractmethod
    def terminal_probe(self, element: Element, terminal: int, needs_current: bool) -> Probe:
        """`terminal` counts from 0."""

    @abstractmethod
    def bus_probe(self, bus: str, nodes: Sequence[int]) -> Probe: ...

    def capacitor(self, capacitor: Element) -> Actuator:
        shunts = self.net.shunt
        return Actuator(
            element="shunt",
            index=int(shunts.index[shunts["name"] == f"capacitor.{capacitor['name']}"][0]),
            name=capacitor["name"],
            saved=float(sum(capacitor["states"])),
            least=0,
            most=len(capacitor["states"]),
            on_load=True,
        )

    def _place(self, element: Element, terminal: int) -> SensingPlace:
        branch = self.branches.get(f"{element['kind']}.{element['name']}", ("", -1))
        return SensingPlace(self.bus_labels[element["buses"][terminal]], *branch)

    def _named_bus(self, text: str, phases: int) -> Probe:
        bus, *given = text.lower().split(".")
        nodes = [*map(int, given), *range(len(given) + 1, phases + 1), 0]
        return self.bus_probe(bus, nodes[: phases + 1])

    def _compensator(self, control: Settings, transformer: Element) -> Compensator:
        winding = int(control["winding"]) - 1
        phases = transformer["phases"]
        phase = _phase(control["ptphase"])
        forward = complex(float(control["r"]), float(control["x"]))
        return Compensator(
            winding=self.terminal_probe(transformer, winding, True),
            remote=self._named_bus(control["bus"], phases) if control["bus"] else None,
            phases=phases,
            delta=transformer["deltas"][winding],
            phase=0 if isinstance(phase, int) and phase >= phases else phase,
            pt_ratio=float(control["ptratio"]),
            remote_pt_ratio=float(control["remoteptratio"]),
            ct_amps=float(control["ctprim"]),
            # OpenDSS compensates in reverse only if it does so forward.
            drops=(forward, complex(float(control["revr"]), float(control["revx"])) if forward else 0j),
            drop_sizes=(float(control["ldc_z"]), float(control["rev_z"])),
        )

    def _regulator(self, at: int, units: list[tuple[Settings, Element, Taps]]) -> Regulator:
        def mean(key: str) -> float:
            return statistics.fmean(float(control[key]) for control, _, _ in units)

        control, transformer, taps = units[0]
        winding = int(control["winding"]) - 1
        wye = transformer["phases"] > 1 and not transformer["deltas"][winding]
        winding_volts = 1e3 * transformer["kvs"][winding] / (SQRT3 if wye else 1.0)
        reversal: Literal["none", "reverse", "cogen", "neutral"] = "none"
        if not control["bus"] and (_yes(control["reversible"]) or _yes(control["cogen"])):
            reversal = "neutral" if _yes(control["revneutral"]) else "cogen" if _yes(control["cogen"]) else "reverse"
        place = self._place(transformer, winding)
        if control["bus"]:
            place = SensingPlace(self.bus_labels[control["bus"].lower().partition(".")[0]])
        return Regulator(
            actuator=at,
            place=place,
            delay=mean("delay"),
            compensators=[self._compensator(*unit[:2]) for unit in units],
            set_volts=(mean("vreg"), mean("revvreg")),
            band_volts=(mean("band"), mean("revband")),
            limit_volts=mean("vlimit"),
            volts_per_step=taps.step_pu * winding_volts / mean("ptratio") * (1 if taps.winding == winding else -1),
            most_steps=int(control["maxtapchange"]),
            neutral=(1 - taps.middle_pu) / taps.step_pu,
            step_pu=taps.step_pu,
            reversal=reversal,
            reverse_kw=mean("revthreshold"),
        )

    def _capacitor_control(self, at: int, control: Settings, capacitor: Element) -> CapacitorControl:
        kind = control["type"].lower().replace("pf", "powerfactor")
        watched = self.elements.get(control["element"].lower())
        if kind not in _CAPACITOR_TYPES:
            raise UnusableControlError(f"the type '{kind}' is not modelled")
        if watched is None or "admittance" not in watched:
            raise UnusableControlError(
                f"it watches {control['element'].lower()}, which is no line, transformer or capacitor"
            )
        terminal = int(control["terminal"]) - 1
        probe = self.terminal_probe(watched, terminal, kind != "voltage")
        override = None
        if _yes(control["voltoverride"]) and kind != "voltage":
            override = self._named_bus(control["vbus"], watched["phases"]) if control["vbus"] else probe
        on, off = (float(control[key]) for key in ("onsetting", "offsetting"))
        if kind == "powerfactor":
            on, off = (2 + factor if factor < 0 else factor for factor in (on, off))
        bus = self.solved["buses"][capacitor["buses"][0]]
        rated_kvar = -1e3 * sum(step_mva(capacitor, Bus(0, bus))).imag
        return CapacitorControl(
            actuator=at,
            place=self._place(watched, terminal),
            delay=float(control["delay"]),
            off_delay=float(control["delayoff"]),
            kind=kind,
            probe=probe,
            override_probe=override,
            phases=watched["phases"],
            delta=len(capacitor["buses"]) == 1 and watched["phases"] > 1,
            pt_phase=_phase(control["ptphase"]),
            ct_phase=_phase(control["ctphase"]),
            pt_ratio=float(control["ptratio"]),
            ct_ratio=float(control["ctratio"]),
            on=on,
            off=off,
            least_kvar=rated_kvar * float(control["pctminkvar"]) / 100,
            override_volts=(float(control["vmin"]), float(control["vmax"])),
        )


def step_mva(capacitor: Element, bus: Bus) -> np.ndarray:
    """What each step draws at 1 pu."""
    ideal = np.concatenate([bus.pattern(nodes) for nodes in capacitor["nodes"]])
    matrices = (admittance(capacitor | {"admittance": step}) for step in capacitor["steps"])
    return np.array([np.vdot(matrix @ ideal, ideal) * bus.kv**2 / 3 for matrix in matrices])


def _name(text: str) -> str:
    return text.lower().removeprefix("transformer.").removeprefix("capacitor.")


def _yes(text: str) -> bool:
    return text.lower().startswith(("y", "t"))


def _phase(text: str) -> PhaseChoice:
    combined: dict[str, PhaseChoice] = {"max": "max", "min": "min", "avg": "avg"}
    return combined.get(text.lower()) or int(text) - 1
