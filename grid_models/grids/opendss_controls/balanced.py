"""The controls of an OpenDSS feeder on its balanced equivalent."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from grid_models.controls.controls import Actuator, Controls, UnusableControlError
from grid_models.controls.opendss_rules import (
    BalancedProbe,
    Probe,
)
from grid_models.grids.files.opendss.phases import SQRT3, Bus, Element
from grid_models.grids.opendss_controls.feeder import ControlledFeeder, Taps, step_mva
from grid_models.grids.opendss_controls.phases import PhaseFeeder
from grid_models.power_flow import Network

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class BalancedFeeder(ControlledFeeder):
    """The regulators of a bank move its taps together. `network` is the net's, as saved."""

    def __init__(self, net: "pandapowerNet", solved: dict[str, Any], network: Network) -> None:
        super().__init__(net, solved)
        self.network = network

    def controls(self) -> Controls:
        controls = super().controls()
        if not any("+" in actuator.name for actuator in controls.actuators):
            return controls
        note = "The single-phase regulators of a bank move together in the balanced equivalent, by their mean voltage."
        return replace(controls, notes=[*controls.notes, note])

    def tap_changer(self, transformer: Element, taps: Taps) -> Actuator:
        table, label = self.branches[f"transformer.{transformer['name']}"]
        row = self.net[table].loc[label]
        return Actuator(
            element=table,
            index=label,
            name=row["name"],
            saved=float(row["tap_pos"]),
            least=float(row["tap_min"]),
            most=float(row["tap_max"]),
        )

    def terminal_probe(self, element: Element, terminal: int, needs_current: bool) -> Probe:
        name = element["buses"][terminal]
        nodes = element["nodes"][terminal]
        probe = self.bus_probe(name, nodes)
        if not needs_current:
            return probe
        table, label = self.branches.get(f"{element['kind']}.{element['name']}", ("", -1))
        network = self.network
        ends = np.flatnonzero(((network.branch_kind == table) & (network.branch_index == label))[network.end_branch])
        sides = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}.get(table, ())
        row = self.net[table].loc[label] if sides else {}
        side = next((at for at, side in enumerate(sides) if row[f"{side}_bus"] == self.bus_labels[name]), None)
        if side is None:
            raise UnusableControlError(f"the balanced equivalent has no current in {element['kind']}.{element['name']}")
        if table == "line":
            rated_ka = row["max_i_ka"]
        else:
            rated_ka = (
                row["sn_mva" if table == "trafo" else f"sn_{sides[side]}_mva"] / SQRT3 / row[f"vn_{sides[side]}_kv"]
            )
        bus = Bus(0, self.solved["buses"][name])
        # The equivalent spreads over three phases what a lateral carries on fewer.
        amps = 10 * rated_ka * 3 / max(len(bus.live_pu), 1) * bus.pattern(nodes)
        amps[element["phases"] :] = -amps[0] * (element["phases"] == 1)
        return replace(probe, end=int(ends[side]), amps=amps)

    def bus_probe(self, bus: str, nodes: Sequence[int]) -> BalancedProbe:
        solved = Bus(0, self.solved["buses"][bus])
        return BalancedProbe(
            self.net.bus.index.get_loc(self.bus_labels[bus]), 1e3 * solved.kv / SQRT3 * solved.pattern(nodes)
        )


def give_positions(net: "pandapowerNet", solved: dict[str, Any]) -> None:
    """Fill in the taps of a balanced equivalent's regulated banks and the steps of its capacitors, as they were solved.

    The solved ratio is already in the rated voltages, so the solved position is the neutral one.
    """
    import pandapower

    feeder = PhaseFeeder(net, solved)
    banks: dict[tuple[str, int], list[tuple[Element, Taps]]] = {}
    for _, transformer, taps in feeder.regulated():
        banks.setdefault(feeder.branches[f"transformer.{transformer['name']}"], []).append((transformer, taps))
    for (table, label), units in banks.items():
        transformer, taps = units[0]
        position = round(statistics.fmean(unit.position for _, unit in units))
        bus = feeder.bus_labels[transformer["buses"][taps.winding]]
        given = {
            "tap_side": next(side for side in ("lv", "hv", "mv") if net[table].at[label, f"{side}_bus"] == bus),
            "tap_changer_type": "Ratio",
            "tap_pos": position,
            "tap_neutral": position,
            "tap_min": min(-taps.most, position),
            "tap_max": max(taps.most, position),
            "tap_step_percent": 100 * taps.step_pu / (taps.middle_pu + position * taps.step_pu),
        }
        for column, value in given.items():
            kind = object if isinstance(value, str) else float
            net[table][column] = net[table].reindex(columns=[column])[column].astype(kind)
            net[table].at[label, column] = value
    for _, capacitor in feeder.switched():
        name = f"capacitor.{capacitor['name']}"
        bus = feeder.bus_labels[capacitor["buses"][0]]
        found = net.shunt.index[net.shunt["name"] == name]
        label = found[0] if len(found) else pandapower.create_shunt(net, bus, 0.0, name=name)
        mva = step_mva(capacitor, Bus(bus, solved["buses"][capacitor["buses"][0]]))
        on = np.array(capacitor["states"], bool)
        each = mva[on].mean() if on.any() else mva.mean()
        net.shunt.loc[label, ["p_mw", "q_mvar", "step", "max_step"]] = [each.real, each.imag, on.sum(), len(on)]
