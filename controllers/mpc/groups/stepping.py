"""The control loop's side of the groups: from censuses to stand-ins, and from a plan to its commitment."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from controllers.communication.calls import GroupCalls, GroupRecord, Reach
from controllers.communication.channel import Channel
from controllers.communication.transport.packets import Body
from controllers.fleets.fleet import Window
from controllers.fleets.registry import fleet_class
from controllers.fleets.stand_ins import StandIn, SwitchedStandIn
from controllers.mpc.groups.gateway import Gateway
from controllers.mpc.last_plan import LastPlan
from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError
from grid_models.messages.census import FleetCensus
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState
from grid_models.state import State


class GatewayReach(Reach, Protocol):
    """A `Gateway`, in this process or another."""

    def slots_needed(self, window: Window) -> int: ...


class Groups:
    """The gateways of a control loop: that of the channel's transport, and any in other simulators."""

    def __init__(self, channel: Channel) -> None:
        self.outside: dict[str, GatewayReach] = {}
        """The gateway of each fleet whose state comes as a census."""
        self._channel = channel
        self._gateway: Gateway | None = None

    def state(self) -> State:
        return {"gateway": self._gateway and self._gateway.state()}

    def restore(self, state: State) -> None:
        if state["gateway"] is not None:
            self._gateway = Gateway(self._channel.transport)
            self._gateway.restore(state["gateway"])

    def begin(self, states: Mapping[str, FleetState], deadline: float) -> tuple[dict[str, FleetState], "GroupsStep"]:
        """Pass states on to the transport's groups. Returns what is left for the controller to know."""
        gateways = dict(self.outside)
        censuses: dict[str, FleetCensus] = {}
        if (transport := self._channel.transport) is not None:
            self._gateway = self._gateway or Gateway(transport)
            leaving = {key: state for key, state in states.items() if not isinstance(state, FleetCensus) and state.name}
            if transport.only_divisible:
                leaving = {key: state for key, state in leaving.items() if fleet_class(state.agent).divisible}
            censuses = self._gateway.take(leaving)
            gateways |= dict.fromkeys(censuses, self._gateway)
        return {**states, **censuses}, GroupsStep(gateways, self._channel, deadline)

    def hand_out(self) -> tuple[dict[str, FleetSetPoints], dict[str, Floats]]:
        """The set-points and schedules for the states that `begin` passed on."""
        return ({}, {}) if self._gateway is None else self._gateway.hand_out()


class GroupsStep:
    """`gateways` has the gateway of each fleet that came as a census. Without any, it does nothing."""

    def __init__(self, gateways: Mapping[str, GatewayReach], channel: Channel, deadline: float) -> None:
        self.calls = GroupCalls(channel, deadline)
        self._gateways = gateways
        self._fleets: dict[str, StandIn] = {}
        self._forecasts: dict[str, Body] = {}

    def slots_needed(self, window: Window) -> int:
        """The most that any of the fleets needs."""
        return max((gateway.slots_needed(window) for gateway in dict.fromkeys(self._gateways.values())), default=0)

    def stand_in(self, key: str, census: FleetCensus, node: Ints, window: Window) -> StandIn:
        """It is of use after `open`."""
        assert window.foresee is not None
        model = fleet_class(census.agent)
        kind = SwitchedStandIn if model.discrete else StandIn
        fleet = self._fleets[key] = kind(self.calls, key, model, census.name, node, census.group)
        fleet.slots = window.slots
        self._forecasts[key] = {name: window.foresee(name, signal) for name, signal in census.signals.items()}
        return fleet

    def open(self, step: int, window: Window) -> None:
        """Have the groups build their agents, and describe them."""
        if not self._fleets:
            return
        bodies = {}
        shapes = {}
        for name in sorted({name for fleet in self._fleets.values() for name in fleet.parts}):
            own = self._of(name)
            gateway, *others = dict.fromkeys(self._gateways[key] for key in own)
            if others:
                raise InputError(f"Two simulators hold a group '{name}'. Give each group its own name.")
            nodes = np.unique(np.concatenate([fleet.parts[name].nodes for fleet in own.values()]))
            devices = [fleet.names[row] for fleet in own.values() for row in fleet.parts[name].devices]
            self.calls.groups[name] = GroupRecord(gateway, nodes, devices)
            parts = {
                key: {
                    "node": np.searchsorted(nodes, fleet.node[fleet.parts[name].devices]).tolist(),
                    "forecasts": self._forecasts[key],
                }
                for key, fleet in own.items()
            }
            bodies[name] = {"step": step, "window": window.plain(), "nodes": len(nodes), "fleets": parts}
            shapes[name] = {key: shape for fleet in own.values() for key, shape in fleet.opening_shapes(name).items()}
        answers = self.calls.send("open", bodies, shapes)()
        for fleet in self._fleets.values():
            fleet.opened(answers)

    def commit(self, schedules: Mapping[str, Floats], headroom: Floats, kept: LastPlan | None) -> None:
        """Have the groups give their devices these `schedules`. A later call replaces an earlier one.

        `headroom`, `(nodes,)`, is as for `set_points_within`. `kept` has the plan, unless it is only a fallback.
        """
        bodies = {}
        for name in self.calls.groups:
            own = self._of(name)
            rows = {key: fleet.parts[name].devices for key, fleet in own.items()}
            valid_slots = {
                key: slots[rows[key]].tolist()
                for key, slots in (kept.valid_slots() if kept else {}).items()
                if key in own
            }
            bodies[name] = {
                "schedules": {key: fleet.named(schedules[key], name) for key, fleet in own.items()},
                "headroom": headroom[self.calls.groups[name].nodes],
                "keep": kept is not None,
                "valid_slots": valid_slots or None,
            }
        self.calls.send("commit", bodies, {name: {} for name in bodies})()

    def _of(self, group: str) -> dict[str, StandIn]:
        return {key: fleet for key, fleet in self._fleets.items() if group in fleet.parts}
