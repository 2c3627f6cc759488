"""The balanced equivalent of a solved OpenDSS feeder: which lines, banks, sources and loads it has."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from grid_models.errors import Problems
from grid_models.grids.checks import BalancedNote, named
from grid_models.grids.files.opendss.lines import Line, balanced_line
from grid_models.grids.files.opendss.phases import SQRT3, Bus, Element, admittance
from grid_models.grids.files.opendss.transformers import Bank, balanced_unit, merged

DEFAULT_AMPS = 400.0
STIFF_SOURCE_DROP_PU = 0.002
LEAST_TRANSFORMER_PU = 1e-6
FLAT_START_MARGIN = 5.0

_PASSIVE = ("line", "reactor", "capacitor", "fault")
_INJECTING = ("generator", "pvsystem", "storage", "isource", "indmach012", "vccs")


@dataclass
class Equivalent:
    buses: dict[str, Bus]
    lines: list[Line] = field(default_factory=list)
    banks: list[Bank] = field(default_factory=list)
    sources: list[tuple[str, Bus, complex]] = field(default_factory=list)
    """Name, bus and per-unit voltage."""
    shunts: list[tuple[str, Bus, complex]] = field(default_factory=list)
    """Name, bus and the MVA drawn at 1 pu."""
    loads: list[Element] = field(default_factory=list)
    injections: list[Element] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def balance(solved: dict[str, Any], name: str) -> Equivalent:
    buses = {label: Bus(index, bus) for index, (label, bus) in enumerate(solved["buses"].items())}
    model = Equivalent(buses)
    problems = Problems()
    units = []
    unrated = 0
    for element in solved["elements"]:
        kind = element["kind"]
        ends = [buses[label] for label in element["buses"]]
        one_ended = len(set(ends)) == 1 or not any(element["nodes"][-1])
        if kind in ("transformer", "autotrans") and len(set(ends)) <= 3:
            units.append(balanced_unit(element, buses))
        elif kind in _PASSIVE and one_ended:
            _add_shunt(model, element, ends)
        elif kind in _PASSIVE:
            amps = element["amps"] if element.get("rated") else None
            if line := balanced_line(element, ends[0], ends[1], amps):
                model.lines.append(line)
                unrated += kind == "line" and amps is None and not line.is_switch
        elif kind == "vsource" and one_ended:
            _add_source(model, element, ends[0])
        elif kind == "load":
            model.loads.append(element)
        elif kind in _INJECTING and one_ended:
            model.injections.append(element)
        else:
            problems.add(f"{name}: {kind}.{element['name']} has no balanced equivalent here. Remove or replace it.")
    problems.raise_any()
    _merge_banks(model, [unit for unit in units if len(unit.buses) > 1])
    _soften_ideal_transformers(model)
    if switches := [line.name for line in model.lines if line.is_switch]:
        model.notes.append(f"Repaired: a switch stands in for almost ideal {named('line', switches)}.")
    model.notes = list(map(BalancedNote, model.notes))
    if unrated:
        model.notes.append(
            f"{unrated:,} lines have no rating in the script, only OpenDSS's default of {DEFAULT_AMPS:g} A, so their "
            "loading is not limited. Give them normamps to have it limited."
        )
    return model


def _add_shunt(model: Equivalent, element: Element, ends: list[Bus]) -> None:
    ideal = np.concatenate([bus.pattern(nodes) for bus, nodes in zip(ends, element["nodes"], strict=True)])
    ideal *= np.tile(element["closed"], len(ends))
    if ideal.any():
        mva = np.vdot(admittance(element) @ ideal, ideal) * ends[0].kv ** 2 / 3
        model.shunts.append((f"{element['kind']}.{element['name']}", ends[0], complex(mva)))


def _add_source(model: Equivalent, element: Element, bus: Bus) -> None:
    """A stiff source holds its own bus. A weak one gets a bus behind its impedance, so that it sags under load."""
    name = element["name"]
    terminal = bus.positive_sequence_pu
    ideal = bus.pattern(element["nodes"][0])
    siemens = np.vdot(ideal, admittance(element)[: len(ideal), : len(ideal)] @ ideal) / 3
    drop = np.conj(-complex(*element["kva"]) / 1e3 / terminal) / siemens / bus.kv**2 if terminal else 0
    if abs(drop) < STIFF_SOURCE_DROP_PU:
        model.sources.append((name, bus, terminal))
        return
    label = f"vsource.{name}"  # No bus of OpenDSS has a point in its name.
    behind = model.buses[label] = Bus(len(model.buses), {"kv": bus.kv / SQRT3, "nodes": [], "volts": []})
    model.sources.append((name, behind, terminal + drop))
    model.lines.append(Line(label, behind, bus, complex(1 / siemens)))
    model.notes.append(
        f"The source's impedance drops {abs(drop):.1%} of the voltage, so it is kept as a line from an added bus, "
        f"'{label}'. That bus shows the voltage of '{element['buses'][0]}', and the line's losses do not count."
    )


def _merge_banks(model: Equivalent, units: list[Bank]) -> None:
    groups: dict[frozenset[Bus], list[Bank]] = defaultdict(list)
    for unit in units:
        if unit.phases == 1 and unit.closed:
            groups[frozenset(unit.buses)].append(unit)
        else:
            model.banks.append(unit)
    jumpers = []
    kept = []
    bypassed: dict[frozenset[Bus], int] = defaultdict(int)
    for line in model.lines:
        ends = frozenset((line.start, line.end))
        if line.closed and line.phases < 3 and ends in groups:
            jumpers.append(line.name)
            bypassed[ends] += line.phases
        else:
            kept.append(line)
    model.lines = kept
    banks = [merged(group, bypassed[ends]) for ends, group in groups.items()]
    model.banks += banks
    if several := ["+".join(bank.names) for bank in banks if len(bank.names) > 1]:
        model.notes.append(
            f"Repaired: single-phase transformers were merged at their mean ratio, in {named('bank', several)}."
        )
    if jumpers:
        model.notes.append(f"Repaired: {named('jumper', jumpers)} became part of the bank alongside.")


def _soften_ideal_transformers(model: Equivalent) -> None:
    """Give regulators enough reactance for a Newton power flow to converge from a flat start.

    A flat start puts the whole off-nominal ratio d across the reactance x. The first Newton step answers with a false
    injection of d^2 / x, which moves the voltage by that times the impedance back to the source.
    """
    graph = nx.Graph()
    graph.add_nodes_from(model.buses.values())
    graph.add_weighted_edges_from((line.start, line.end, line.impedance_pu) for line in model.lines if line.closed)
    for bank in model.banks:
        if bank.closed:
            for (a, b), impedance in bank.impedances_pu.items():
                graph.add_edge(bank.buses[a], bank.buses[b], weight=abs(impedance))
    sources = {bus for _, bus, _ in model.sources}
    upstream = nx.multi_source_dijkstra_path_length(graph, sources) if sources else {}
    softened = []
    for bank in model.banks:
        behind = min(upstream.get(bus, 0.0) for bus in bank.buses)
        least = max(FLAT_START_MARGIN * bank.off_nominal**2 * behind, LEAST_TRANSFORMER_PU)
        small = {pair: complex(z.real, least) for pair, z in bank.impedances_pu.items() if abs(z) < least or not z.imag}
        if small:
            bank.impedances_pu |= small
            softened.append(f"{'+'.join(bank.names)} ({100 * least * bank.mva[0]:.2g} %)")
    if softened:
        model.notes.append(
            f"Repaired: the reactance of almost ideal {named('transformer', softened)} was raised to that shown, "
            "so that the power flow converges from a flat start."
        )
