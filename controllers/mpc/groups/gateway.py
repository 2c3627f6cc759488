"""The devices' side: it gives each group its own devices' states, and takes their set-points and plans back."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controllers.communication.calls import ITERATION, Call, Replies
from controllers.communication.transport.packets import DEVICES, Body, require
from controllers.communication.transport.transport import Carrier
from controllers.fleets.fleet import Window
from controllers.fleets.registry import fleet_class
from controllers.mpc.groups.census import census_of
from controllers.mpc.groups.hosted import USERS_AGENTS, HostedGroup
from grid_models.arrays import Floats, Ints
from grid_models.messages.census import FleetCensus
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.state import State


@dataclass(frozen=True)
class _Sent:
    """What a group is known to hold."""

    version: str
    states: dict[str, Body]


@dataclass
class _GroupStep:
    """One group in the step that is running."""

    rows: dict[str, Ints] = field(default_factory=dict)
    """Its devices' positions in each fleet's state."""
    sent: _Sent | None = None
    setting_up: list[tuple[str, Body]] = field(default_factory=list)
    contexts: Body = field(default_factory=dict)
    """These two are what an understudy must hear first."""
    silent: bool = False
    understudy: HostedGroup | None = None
    committed: tuple[Body, Body] | None = None
    """The last call "commit", and what its answer holds for the devices."""


class Gateway:
    """The coordinator reaches the groups through it, and it adds and takes out what is for the devices alone.

    Without a `transport`, all devices form the one group `name`, in this process. With one, only users' own devices do.
    Devices hold the plans that they got. If their group is silent, an *understudy* here gives what they then do.
    """

    def __init__(self, transport: Carrier | None, name: str = "own devices") -> None:
        self.transport = transport
        self.name = name
        self._local = HostedGroup(local=True)
        self._planned_at = 0
        self._plans: dict[str, Body] = {}
        """By group and fleet, as `LastPlan` keeps them."""
        self._held: dict[str, _Sent] = {}
        self._states: Mapping[str, FleetState] = {}
        self._groups: dict[str, _GroupStep] = {}
        self._step = 0
        self._zero_order_hold = False

    def state(self) -> State:
        return {"planned_at": self._planned_at, "plans": self._plans}

    def restore(self, state: State) -> None:
        self._planned_at = state["planned_at"]
        self._plans = state["plans"]
        self._held = {}

    def take(self, states: Mapping[str, FleetState]) -> dict[str, FleetCensus]:
        """Begin a step with these states. Returns what the controller is told of them."""
        self._states = states
        self._groups = {}
        censuses = {}
        for key, state in states.items():
            if self.transport is None or state.agent in USERS_AGENTS or not state.name:
                group: Sequence[str] = [self.name] * len(state.name)
            else:
                group = self.transport.grouping.of(state.name, state.bus)
            names, number = np.unique(group, return_inverse=True)
            for k, name in enumerate(names.tolist()):
                self._groups.setdefault(name, _GroupStep()).rows[key] = np.flatnonzero(number == k)
            censuses[key] = census_of(state, group)
        return censuses

    def slots_needed(self, window: Window) -> int:
        """The most that any fleet needs, or 0 if there is no device."""
        self._zero_order_hold = window.zero_order_hold
        present = (state for state in self._states.values() if state.name)
        return max((fleet_class(state.agent).slots_needed(state, window) for state in present), default=0)

    def call(self, call: Call) -> Callable[[], Replies]:
        groups = {name: self._groups[name] for name in call.bodies}
        for name, group in groups.items():
            group.contexts |= call.bodies[name].get("contexts", {})
        bodies = {name: body for name, body in call.bodies.items() if not groups[name].silent}
        if call.kind == "open":
            self._step = call.bodies[next(iter(bodies))]["step"]
            if self.transport is not None and (away := [name for name in bodies if name != self.name]):
                there = [*self.transport.gather(away, time.monotonic() + call.wait_s), self.name]
                bodies = {name: bodies[name] for name in there if name in bodies}
            bodies = {name: body | {DEVICES: self._for_group(name)} for name, body in bodies.items()}
        coming = self._send(replace(call, bodies=bodies))

        def replies() -> Replies:
            came = coming()
            if call.kind == "open" and (forgetful := [name for name in came if came[name] is None]):
                again = {name: bodies[name] | {DEVICES: self._for_group(name)} for name in forgetful}
                came |= self._send(replace(call, bodies=again))()
            answers = {name: self._answer(name, call, came.get(name)) for name in groups}
            counts = self.transport.take_counts() if self.transport else (0, 0)
            silent = [name for name, group in groups.items() if group.silent]
            return Replies({name: answer for name, answer in answers.items() if answer is not None}, silent, *counts)

        return replies

    def hand_out(self) -> tuple[dict[str, FleetSetPoints], dict[str, Floats]]:
        """End the step. Returns each fleet's set-points, and what its devices will follow if it has any."""
        schedules: dict[str, Floats] = {}
        powers: dict[str, Body] = {key: {} for key in self._states}
        plans: dict[str, Body] = {}
        for name, group in self._groups.items():
            assert group.committed is not None
            body, given = group.committed
            for key, rows in group.rows.items():
                names = self._states[key].name
                schedule = given[key]["schedule"]
                if key not in schedules:
                    schedules[key] = np.zeros((len(names), *schedule.shape[1:]))
                schedules[key][rows] = schedule
                for power in given[key].keys() & {"p_kw", "q_kvar"}:
                    powers[key].setdefault(power, np.full(len(names), np.nan))[rows] = given[key][power]
                if body["keep"]:
                    valid_slots = body["valid_slots"] and body["valid_slots"][key]
                    plans.setdefault(name, {})[key] = [[names[row] for row in rows], schedule, valid_slots]
        if plans:
            self._planned_at = self._step
            self._plans = plans
        self._held = {name: group.sent for name, group in self._groups.items() if group.sent and not group.silent}
        set_points = {}
        for key, state in self._states.items():
            set_points[key] = FleetSetPoints(name=state.name, **powers[key]) if state.name else FleetSetPoints()
            set_points[key].zero_order_hold = self._zero_order_hold
        self._states = {}
        self._groups = {}
        return set_points, schedules

    def _for_group(self, name: str) -> Body:
        """Its devices' states. A group that took part in the last step gets only what has changed, and no plans."""
        group = self._groups[name]
        states = {}
        for key, rows in group.rows.items():
            state = self._states[key].select(rows)
            known = type(state).model_fields.keys() - {"drawn"}
            states[key] = {field: value for field, value in state.plain().items() if field in known}
        group.sent = _Sent(secrets.token_hex(8), states)
        held = self._held.pop(name, None)
        if held is None or any(held.states[key].keys() != states[key].keys() for key in held.states.keys() & states):
            whole = {"since": "", "planned_at": self._planned_at, "plans": self._plans.get(name, {})}
            return whole | {"version": group.sent.version, "states": states}
        changed = {
            key: {
                field: value
                for field, value in state.items()
                if key not in held.states or value != held.states[key][field]
            }
            for key, state in states.items()
        }
        return {"since": held.version, "version": group.sent.version, "states": changed}

    def _send(self, call: Call) -> Callable[[], dict[str, Body | None]]:
        away = {name: body for name, body in call.bodies.items() if name != self.name}
        until = time.monotonic() + call.wait_s
        coming = (
            self.transport.call(call.kind, away, call.shapes, call.step, call.round)
            if self.transport and away
            else None
        )

        def answers() -> dict[str, Body | None]:
            here = {self.name: self._local(call.kind, call.bodies[self.name])} if self.name in call.bodies else {}
            return {**here, **(coming(until) if coming else {})}

        return answers

    def _answer(self, name: str, call: Call, answer: Body | None) -> Body | None:
        """What the coordinator gets from a group that gave this `answer`, or none."""
        group = self._groups[name]
        body = call.bodies[name]
        if answer is None or (call.kind == "commit" and not self._fits(group, answer)):
            group.silent = True
            answer = None if call.kind in ITERATION else self._understudy(name, call.kind, body)
        if call.kind in ("open", "intra_step"):
            group.setting_up.append((call.kind, body))
        if answer is not None and call.kind == "commit":
            group.committed = body, answer.pop(DEVICES)
        return answer

    def _understudy(self, name: str, kind: str, body: Body) -> Body:
        group = self._groups[name]
        calls = [(kind, body | {"contexts": group.contexts})]
        if group.understudy is None:
            self._held.pop(name, None)
            calls = [*group.setting_up, *calls]
        understudy = group.understudy or HostedGroup(understudy=True)
        answers = [
            understudy(kind, body | {DEVICES: self._for_group(name)} if kind == "open" else body)
            for kind, body in calls
        ]
        group.understudy = understudy
        return answers[-1]

    def _fits(self, group: _GroupStep, answer: Body) -> bool:
        """Whether an answer to "commit" has a plan and set-points for each of the group's devices."""
        slots = group.setting_up[0][1]["window"]["slots"]
        try:
            for key, rows in group.rows.items():
                given = answer[DEVICES][key]
                require(given, {"schedule": (len(rows), fleet_class(self._states[key].agent).components, slots)})
                if any(given[power].shape != rows.shape for power in {"p_kw"} | (given.keys() & {"q_kvar"})):
                    return False
        except (LookupError, TypeError, AttributeError, ValueError):
            return False
        return True
