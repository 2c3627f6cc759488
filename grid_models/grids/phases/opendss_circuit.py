"""A solved OpenDSS feeder as a circuit, with the admittance matrix that OpenDSS built for each element."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.errors import InputError, Problems
from grid_models.grids import injections
from grid_models.grids.checks import named
from grid_models.grids.files.opendss.phases import SQRT3, Bus, Element, admittance, as_complex
from grid_models.grids.files.repairs import UNRATED
from grid_models.grids.injections import CONSTANT, Parts
from grid_models.grids.phases import opendss_elements
from grid_models.grids.phases.model import PhaseModel
from grid_models.grids.phases.shapes import Shapes
from grid_models.power_flow.phases.circuit import (
    BASE_KVA,
    NO_BRANCH,
    SAME_CURRENT,
    Circuit,
    ConductorBuilder,
    Conductors,
    Key,
    Positions,
    Role,
)
from grid_models.power_flow.phases.terminals import GROUND, BusWiring, TerminalBuilder

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_TRANSFORMERS = ("transformer", "autotrans")
_PASSIVE = ("line", "reactor", "capacitor", "fault", *_TRANSFORMERS)
_SOURCES = ("vsource", "isource")
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "switch")


def from_opendss(net: "pandapowerNet", solved: dict[str, Any]) -> PhaseModel:
    """`net` is the balanced equivalent of `solved`. It gives the labels, and the elements' saved power."""
    if list(solved["buses"]) != net.bus["name"].tolist()[: len(solved["buses"])]:
        raise InputError("its buses were changed after it was read from OpenDSS. Change the script instead.")
    problems = Problems()
    for element in solved["elements"]:
        kind = element["kind"]
        reason = None if kind in (*_PASSIVE, *_SOURCES) else "this class is not modelled. Remove or replace it."
        if reason := opendss_elements.refusal(element) if kind in opendss_elements.TABLES else reason:
            problems.add(f"{kind}.{element['name']}: {reason}")
    problems.raise_any()
    return _Reader(net, solved).model()


class _Reader:
    def __init__(self, net: "pandapowerNet", solved: dict[str, Any]) -> None:
        self.net = net
        self.solved = solved
        self.position = {name: at for at, name in enumerate(solved["buses"])}
        keys = [(name, number) for name, bus in solved["buses"].items() for number in sorted(bus["nodes"])]
        self.node = {key: at for at, key in enumerate(keys, 1)}
        self.node_group = np.array([0] + [self.position[name] + 1 for name, _ in keys])
        self.node_volts = np.array([1.0] + [1e3 * solved["buses"][name]["kv"] for name, _ in keys])
        self.source_current = np.zeros(len(self.node_group), complex)
        self.builder = ConductorBuilder()
        self.elements: dict[str, Ints] = {}
        self.taps: dict[Key, tuple[Ints, float]] = {}
        self.steps: dict[Key, list[Ints]] = {}
        self.off: list[int] = []
        """The conductors of the capacitor steps that are saved as switched off."""
        self.ballast: dict[int, float] = {}
        self.wired = self._nodes_of(set(_PASSIVE) - set(_TRANSFORMERS))
        """A neutral is one of these. A star point that only its own winding touches is not."""
        self.held = self.wired | self._nodes_of({*_TRANSFORMERS, *_SOURCES}) | {GROUND}
        labels = {table: net[table].index for table in _BRANCH_TABLES}
        labels["switch"] = net.switch.index[net.switch["et"] == "b"]
        self.branch_kind = np.repeat(_BRANCH_TABLES, [len(labels[table]) for table in _BRANCH_TABLES])
        self.branch_index = np.concatenate([labels[table].to_numpy(np.int64) for table in _BRANCH_TABLES])
        self.branch: dict[tuple[bool, str], int] = {}
        """By whether it is a transformer, and its name."""
        self.bank: dict[frozenset[str], int] = {}
        names = [name for table in _BRANCH_TABLES for name in net[table]["name"].loc[labels[table]]]
        for at, (table, name) in enumerate(zip(self.branch_kind, names, strict=True)):
            is_bank = table.startswith("trafo")
            self.branch |= {(is_bank, unit): at for unit in (str(name).split("+") if is_bank else [name])}

    def model(self) -> PhaseModel:
        elements = self.solved["elements"]
        for element in sorted(elements, key=lambda element: element["kind"] not in _TRANSFORMERS):
            if element["kind"] in (*_PASSIVE, *_SOURCES):
                self._add(element)
        wiring = self._wiring()
        terminals = TerminalBuilder(wiring)
        shapes = Shapes()
        tables = ("load", "sgen", "storage")
        parts = {table: self._parts(table, wiring, terminals, shapes) for table in tables}
        all_on = self.builder.finished()
        adjust = _Adjustment(all_on, self.taps, self.steps, self.off)
        circuit = Circuit(
            wiring=wiring,
            terminals=terminals.finished(),
            conductors=all_on,
            node_group=self.node_group,
            source_current=self.source_current,
            loaded=np.concatenate([part.terminal for part in parts.values()]),
            branch_kind=self.branch_kind,
            branch_index=self.branch_index,
            adjusted=adjust,
            ballast=self.ballast,
            node_volts=self.node_volts,
            elements=self.elements,
            bus_nodes={
                name: np.array([self.node[name, number] for number in sorted(bus["nodes"])], np.int64)
                for name, bus in self.solved["buses"].items()
            },
        )
        return PhaseModel(circuit, parts, self._notes(), shapes if len(shapes) else None)

    def _nodes(self, element: Element) -> Ints:
        """`(terminals, conductors)`."""
        sides = zip(element["buses"], element["nodes"], strict=True)
        return np.array([[self.node.get((bus, number), GROUND) for number in numbers] for bus, numbers in sides])

    def _nodes_of(self, kinds: set[str]) -> set[int]:
        chosen = (element for element in self.solved["elements"] if element["kind"] in kinds)
        return {node for element in chosen for node in self._nodes(element).ravel().tolist()}

    def _add(self, element: Element) -> None:
        kind = element["kind"]
        name = element["name"]
        if not element["enabled"]:
            return
        nodes = self._nodes(element)
        volts = np.repeat(self.node_volts[nodes.max(axis=1)], nodes.shape[1])
        to_pu = np.outer(volts, volts) / (1e3 * BASE_KVA)
        siemens = admittance(element, "as_solved" if "as_solved" in element else "admittance")
        one_ended = len(set(element["buses"])) == 1 or not nodes[-1].any()
        role = Role.SOURCE if kind in _SOURCES else Role.SHUNT if one_ended and kind != "line" else Role.SERIES
        if "steps" in element:
            steps = [admittance(element | {"step": step}, "step") * to_pu for step in element["steps"]]
            self.steps[kind, name] = [self.builder.add(nodes.ravel(), step, role) for step in steps]
            for conductors, is_on in zip(self.steps[kind, name], element["states"], strict=True):
                self.off += [] if is_on else conductors.tolist()
            self.elements[f"{kind}.{name}"] = np.array(self.steps[kind, name]).reshape(-1, *nodes.shape)
            return
        branch = self.branch.get(
            (kind in _TRANSFORMERS, name if kind in ("line", *_TRANSFORMERS) else f"{kind}.{name}")
        )
        if kind in _TRANSFORMERS and branch is not None:
            self.bank[frozenset(element["buses"])] = branch
        if branch is None or role != Role.SERIES:
            # A jumper alongside a bank of regulators is a part of that bank.
            branch = self.bank.get(frozenset(element["buses"]), NO_BRANCH)
        rating = self._amps(element, nodes.shape).ravel() * volts / (1e3 * BASE_KVA)
        per_unit = siemens * to_pu
        count = nodes.shape[1]
        if kind == "line" and abs(per_unit[:count] + per_unit[count:]).sum() < SAME_CURRENT * rating[0]:
            rating[count:] = 0.0
        conductors = self.builder.add(nodes.ravel(), per_unit, role, branch, rating).reshape(nodes.shape)
        self.elements[f"{kind}.{name}"] = conductors[None]
        closed = np.array(element["closed"], bool)
        if kind in _SOURCES:
            solved_volts = as_complex(element["volts"])
            fed = (siemens @ solved_volts - as_complex(element["amps_in"])) * volts / (1e3 * BASE_KVA)
            np.add.at(self.source_current, nodes.ravel(), fed)
        elif kind in _TRANSFORMERS:
            self._link_windings(element, conductors, nodes)
            for winding, tap in enumerate(element["taps"]):
                self.taps["transformer", name, winding + 1] = conductors[winding], tap
        elif role == Role.SERIES:
            self.builder.link(conductors[0, closed], conductors[1, closed])

    def _link_windings(self, element: Element, conductors: Ints, nodes: Ints) -> None:
        phases = element["phases"]
        closed = np.array(element["closed"], bool)
        if phases > 1:
            for winding in conductors[1:]:
                self.builder.link(conductors[0, :phases][closed[:phases]], winding[:phases][closed[:phases]])
        elif closed[0]:
            # Either end of a single winding may be the earthed one.
            live = conductors[nodes != GROUND]
            self.builder.link(np.full(len(live) - 1, live[0]), live[1:])

    def _amps(self, element: Element, shape: tuple[int, ...]) -> Floats:
        """The rating of each conductor, or 0."""
        amps = np.zeros(shape)
        phases = element["phases"]
        if element["kind"] in _TRANSFORMERS:
            amps[:, :phases] = (np.array(element["kvas"]) / element["kvs"] / (SQRT3 if phases > 1 else 1.0))[:, None]
            amps *= 3 / 2 if phases == 2 else 1.0
        elif element.get("rated") and element["amps"] < 1e3 * UNRATED:
            amps[:] = element["amps"]
        return amps

    def _wiring(self) -> BusWiring:
        count = len(self.net.bus)
        phase_node = np.zeros((count, 3), np.int64)
        return_node = np.zeros(count, np.int64)
        nominal = np.tile(np.exp(-2j * np.pi / 3 * np.arange(3)), (count, 1))
        for at, (name, described) in enumerate(self.solved["buses"].items()):
            bus = Bus(at, described)
            for number in sorted(described["nodes"], reverse=True):
                if number <= 3:
                    phase_node[at, number - 1] = self.node[name, number]
                    nominal[at, number - 1] = bus.ideal[number]
                elif number not in bus.volts_pu and self.node[name, number] in self.wired:
                    return_node[at] = self.node[name, number]
        return BusWiring(self.net.bus.index.to_numpy(np.int64), phase_node, return_node, self._three_wire(), nominal)

    def _three_wire(self) -> np.ndarray:
        """The buses that no wire joins to a source or to an earthed winding."""
        joined = [(0, 0)]
        earthed = []
        for element in self.solved["elements"]:
            at = [self.position[bus] for bus in element["buses"]]
            if element["kind"] == "vsource":
                earthed.append(at[0])
            elif element["kind"] in _TRANSFORMERS:
                for winding, (numbers, nodes) in enumerate(zip(element["nodes"], self._nodes(element), strict=True)):
                    ends = [0, 1] if element["phases"] == 1 else [] if element["deltas"][winding] else [-1]
                    if any(not numbers[e] or (numbers[e] > 3 and nodes[e] in self.wired) for e in ends):
                        earthed.append(at[winding])
            elif element["kind"] in _PASSIVE and any(element["closed"]):
                joined.append((at[0], at[-1]))
        count = len(self.net.bus)
        graph = sparse.coo_array((np.ones(len(joined)), tuple(np.transpose(joined))), shape=(count, count))
        section = csgraph.connected_components(graph, directed=False)[1]
        return ~np.isin(section, section[earthed])

    def _parts(self, table: str, wiring: BusWiring, terminals: TerminalBuilder, shapes: Shapes) -> Parts:
        """An element that was added to the net draws constant power from all phases of its bus."""
        rows = self.net[table]
        waiting: dict[str, list[Element]] = {}
        for element in self.solved["elements"]:
            if opendss_elements.TABLES.get(element["kind"]) == table:
                waiting.setdefault(element["name"], []).append(element)
        saved = injections.saved_kva(self.net, table)
        shapes.rows[table] = np.full((2, len(rows)), CONSTANT)
        found: list[tuple[int, int, complex]] = []
        for at, (name, bus) in enumerate(zip(rows["name"], self.net.bus.index.get_indexer(rows["bus"]), strict=True)):
            element = waiting[name].pop(0) if waiting.get(name) else {}
            if not element or self.position[element["buses"][0]] != bus:
                found.append((at, bus, saved[at]))
                continue
            shapes.rows[table][:, at] = opendss_elements.shape_rows(element, self.solved["load_shapes"], shapes)
            kva = saved[at] / element["phases"]
            if table != "load" and (solved_kva := complex(*element["kva"])):
                # The table has the power at the snapshot's voltage.
                kva *= abs(complex(*element["rated_kva"]) / solved_kva)
            bus_name = element["buses"][0]
            law = opendss_elements.law(element, self.solved["buses"][bus_name]["kv"])
            for numbers in opendss_elements.pairs(element):
                plus, minus = (self.node.get((bus_name, number), GROUND) for number in numbers)
                if plus != minus:
                    terminal = terminals.between(bus, plus, minus, law)
                    found.append((at, terminal, kva))
                    floats = wiring.three_wire[bus] and GROUND in (plus, minus)
                    if floats or minus not in self.held:
                        self._add_ballast(terminal, plus, minus, abs(kva) / BASE_KVA)
        element_of, terminal_of, kva_of = np.array(found, complex).reshape(-1, 3).T
        return Parts(element_of.real.astype(np.int64), terminal_of.real.astype(np.int64), kva_of)

    def _add_ballast(self, terminal: int, plus: int, minus: int, conductance: float) -> None:
        """A node that only loads hold would leave the matrix singular."""
        self.builder.add(np.array([plus, minus]), conductance * np.array([[1, -1], [-1, 1]]), Role.SHUNT)
        self.ballast[terminal] = self.ballast.get(terminal, 0.0) + conductance

    def _notes(self) -> list[str]:
        elements = self.solved["elements"]
        notes = []
        if stores := [element["name"] for element in elements if element["kind"] == "storage"]:
            notes.append(
                f"{named('storage', stores)}: it keeps the power of OpenDSS's snapshot, unless it is controlled."
            )
        if others := self.solved["other_controls"]:
            notes.append(f"{named('control', others)}: not run; what it controls stays as in OpenDSS's snapshot.")
        return notes


class _Adjustment:
    """A tap scales the voltages and currents of its winding's conductors, and a step that is off scales them to 0."""

    def __init__(
        self, all_on: Conductors, taps: dict[Key, tuple[Ints, float]], steps: dict[Key, list[Ints]], off: list[int]
    ) -> None:
        self._all_on = all_on
        self._taps = taps
        self._steps = steps
        self._off = off

    def __call__(self, taps: Positions, steps: Positions) -> Complexes:
        all_on = self._all_on
        scale = np.ones(len(all_on.node))
        scale[self._off] = 0.0
        for key, ratio in taps.items():
            conductors, saved = self._taps[key]
            scale[conductors] = saved / ratio
        for key, count in steps.items():
            for number, conductors in enumerate(self._steps[key]):
                scale[conductors] = np.sqrt(np.clip(count - number, 0, 1))
        return all_on.entry_admittance * (scale[all_on.entry_row] * scale[all_on.entry_column])
