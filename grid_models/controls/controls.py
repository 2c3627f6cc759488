"""A grid's tap changers and capacitors, their positions, and how their local rules come to rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grid_models.arrays import Floats
from grid_models.controls.modes import ControlMode
from grid_models.controls.rules import Rule
from grid_models.errors import InputError, first_few
from grid_models.power_flow import Flow, NetworkState

Positions = tuple[float, ...]
"""One for each of `Controls.actuators`."""

MOST_ROUNDS = 200


class UnusableControlError(Exception):
    """A control of the grid's file that cannot act. The text says why, and becomes a note."""


@dataclass(frozen=True, kw_only=True)
class Actuator:
    """A tap changer, or a capacitor or reactor that is switched in steps."""

    element: str
    """pandapower's table: "trafo", "trafo3w" or "shunt"."""
    index: int
    """Its label there. The single-phase regulators of one bank share it."""
    name: str
    saved: float
    least: float
    most: float
    group: int | None = None
    """Equal for tap changers that must move together, lest a current circulate between them."""
    on_load: bool = False
    """Whether the grid's data say that it can move under load, even without a local rule."""

    @property
    def label(self) -> str:
        plain = f"{self.element} {self.index}"
        return plain if self.name == plain else f"{plain} ({self.name})"


class Settled(NamedTuple):
    positions: Positions
    hunting: tuple[int, ...] = ()
    """The actuators that would never come to rest."""


@dataclass(frozen=True)
class Controls:
    actuators: Sequence[Actuator] = ()
    """The tap changers, and then the capacitors."""
    rules: Sequence[Rule] = ()
    notes: Sequence[str] = ()
    """What is assumed or left aside when the rules act."""

    @cached_property
    def tap_changers(self) -> Sequence[Actuator]:
        return [actuator for actuator in self.actuators if actuator.element != "shunt"]

    @cached_property
    def capacitors(self) -> Sequence[Actuator]:
        return self.actuators[len(self.tap_changers) :]

    @cached_property
    def saved(self) -> Positions:
        return tuple(actuator.saved for actuator in self.actuators)

    @cached_property
    def automatic(self) -> list[int]:
        """The actuators that have a local rule."""
        return sorted({rule.actuator for rule in self.rules})

    @cached_property
    def plannable(self) -> list[int]:
        """The actuators that can move under load. Where the grid's data mark none, all are taken to."""
        marked = {*self.automatic, *(at for at, actuator in enumerate(self.actuators) if actuator.on_load)}
        return sorted(marked) or list(range(len(self.actuators)))

    def groups(self, actuators: Sequence[int]) -> list[list[int]]:
        """Those of `actuators` that move together."""
        groups: dict[tuple[int | None, int], list[int]] = {}
        for at in actuators:
            group = self.actuators[at].group
            groups.setdefault((group, at if group is None else -1), []).append(at)
        return list(groups.values())

    def reported(self, mode: ControlMode) -> bool:
        """Whether positions belong in measurements and results: they can move, or would in the real grid."""
        return bool(self.automatic or (mode == "planned" and self.actuators))

    def plain(self, positions: Positions) -> dict[str, Floats]:
        """As the fields of a message."""
        count = len(self.tap_changers)
        return {"taps": np.array(positions[:count], float), "capacitor_steps": np.array(positions[count:], float)}

    def notes_for(self, mode: ControlMode, asked: bool) -> list[str]:
        """What the user should know of a run in this mode, which they `asked` for or got by default."""
        if mode == "frozen":
            return []
        if asked and not self.reported(mode):
            lacks = "automatic control of a tap changer or capacitor" if mode == "local" else "tap changer or capacitor"
            return [*self.notes, f'grid.controls = "{mode}" changes nothing, since the grid has no {lacks}.']
        if mode == "planned" and not self.automatic and not any(actuator.on_load for actuator in self.actuators):
            return [
                *self.notes,
                "No tap changer of the grid has a controller or oltc set, so all are taken to move under load.",
            ]
        return list(self.notes)

    def positions(self, state: NetworkState) -> Positions:
        count = len(self.tap_changers)
        return (state.taps or self.saved[:count]) + (state.capacitor_steps or self.saved[count:])

    def moved(self, state: NetworkState, positions: Sequence[float]) -> NetworkState:
        """`state` with these positions."""
        count = len(self.tap_changers)
        taps = tuple(map(float, positions[:count]))
        steps = tuple(map(float, positions[count:]))
        return replace(
            state,
            taps=() if taps == self.saved[:count] else taps,
            capacitor_steps=() if steps == self.saved[count:] else steps,
        )

    def read(self, taps: Floats | None, capacitor_steps: Floats | None, last: Positions, sender: str) -> Positions:
        """The positions in a message. Where one is missing, NaN or out of range, the `last` holds."""
        count = len(self.tap_changers)
        given = np.full(len(last), np.nan)
        for name, values, part in (("taps", taps, given[:count]), ("capacitor_steps", capacitor_steps, given[count:])):
            if values is not None and len(values):
                if np.shape(values) != part.shape:
                    raise InputError(f"{sender}: {name} has {len(values)} positions, and the grid {len(part)}.")
                part[:] = values
        return tuple(
            position if actuator.least <= position <= actuator.most else old
            for actuator, position, old in zip(self.actuators, given.tolist(), last, strict=True)
        )

    def state_of(
        self, tap_pos: Mapping[int | str, float], shunt_step: Mapping[int | str, float], last: NetworkState
    ) -> NetworkState:
        """`last` with some positions changed. Each is given by its element's label or name."""
        positions = list(self.positions(last))
        count = len(self.tap_changers)
        for what, given, places in (
            ("tap_pos", tap_pos, range(count)),
            ("shunt_step", shunt_step, range(count, len(positions))),
        ):
            for key, position in given.items():
                at = next((at for at in places if key in (self.actuators[at].index, self.actuators[at].name)), None)
                if at is None:
                    known = first_few([self.actuators[at].label for at in places], 10) or "none"
                    raise InputError(f"{what}: {key!r} has no positions to choose from. Those that have: {known}.")
                actuator = self.actuators[at]
                if not actuator.least <= position <= actuator.most:
                    raise InputError(
                        f"{what}: {actuator.label} has no position {position:g}. "
                        f"Give one from {actuator.least:g} to {actuator.most:g}."
                    )
                positions[at] = position
        return self.moved(last, positions)

    def changed(self, state: NetworkState) -> dict[Actuator, float]:
        """The positions that are not as saved."""
        pairs = zip(self.actuators, self.positions(state), strict=True)
        return {actuator: position for actuator, position in pairs if position != actuator.saved}

    def sense(self, flow: Flow) -> list[Floats]:
        """Each rule's signals, `(signals, slots)`."""
        return [rule.sense(flow) for rule in self.rules]

    def settle(self, start: Positions, solve: Callable[[Positions], Flow]) -> tuple[Settled, Flow]:
        """Let the rules act from `start` until none moves. `solve` gives the flow of one slot at some positions."""
        flows: dict[Positions, Flow] = {}

        def signals(positions: Positions) -> list[list[float]] | None:
            if positions not in flows:
                flows[positions] = solve(positions)
            flow = flows[positions]
            return [values[:, 0].tolist() for values in self.sense(flow)] if flow.converged[0] else None

        settled = self.come_to_rest(start, signals)
        return settled, flows[settled.positions]

    def come_to_rest(
        self, start: Positions, signals: Callable[[Positions], Sequence[Sequence[float]] | None]
    ) -> Settled:
        """`signals` gives what each rule senses at some positions, or None where the power flow has no solution.

        Rules that act at the same instant can chase each other where real ones would not. So after a first cycle they
        take turns, and only a second cycle is hunting. It ends at the positions with which that cycle began.
        """
        positions = solved = start
        visited: list[Positions] = []
        in_turn = False
        for _ in range(MOST_ROUNDS):
            if (sensed := signals(positions)) is None:
                return Settled(solved)
            solved = positions
            visited.append(positions)
            positions = self._next(positions, sensed, in_turn)
            if positions == solved:
                return Settled(solved)
            if positions in visited:
                if in_turn:
                    visited = visited[visited.index(positions) :]
                    solved = positions
                    break
                in_turn = True
                visited = []
        restless = np.ptp(visited[-MOST_ROUNDS // 10 :] or [solved, positions], axis=0)
        return Settled(solved, tuple(np.flatnonzero(restless).tolist()))

    def _next(self, positions: Positions, sensed: Sequence[Sequence[float]], in_turn: bool) -> Positions:
        moves = []
        for rule, signals in zip(self.rules, sensed, strict=True):
            now = positions[rule.actuator]
            if (wanted := rule.wanted(signals, now)) != now:
                actuator = self.actuators[rule.actuator]
                if (wanted := min(max(wanted, actuator.least), actuator.most)) != now:
                    moves.append((rule.delay_of(wanted - now), rule.actuator, wanted))
        if not moves:
            return positions
        moves.sort()
        following = list(positions)
        for delay, at, wanted in moves[:1] if in_turn else moves:
            if delay == moves[0][0]:
                following[at] = wanted
        return tuple(following)
