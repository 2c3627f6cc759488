"""A group of agents from step to step: built from plain data, and given only calls that have been checked."""

import sys
from typing import Any

import numpy as np

from controllers.communication.calls import ITERATION
from controllers.communication.transport.packets import DEVICES, Body, Shapes, require
from controllers.communication.transport.processes import serve_pipes
from controllers.communication.transport.server import ForgottenError
from controllers.fleets.fleet import Fleet, PriceContext, Window
from controllers.fleets.origin import Origin
from controllers.fleets.registry import parse_state
from controllers.methods.admm.group import AgentGroup
from controllers.mpc.groups.hosted_fleet import HostedFleet
from controllers.mpc.last_plan import LastPlan
from controllers.mpc.pv_headroom import set_points_within
from controllers.mpc.signal_forecasts import slot_means
from grid_models.messages.states.fleet import Signal

USERS_AGENTS = ("own",)
"""They are users' code, which a message from another process must never make a group run."""


class HostedGroup:
    """Takes a call's kind and body, and gives the answer's body. Raises `ValueError` for one that does not fit.

    It keeps its devices' states, so that only what has changed need be sent, and their last plan. If it is `local`, it
    is in its gateway's process, and may hold users' devices. An `understudy` speaks for a group that is silent.
    """

    def __init__(self, local: bool = False, understudy: bool = False) -> None:
        self._local = local or understudy
        self._understudy = understudy
        self._states: dict[str, Body] = {}
        self._last_plan = LastPlan()
        self._version = ""
        """The gateway's name for what the last two hold."""
        self._step = 0
        self._nodes = 0
        self._fleets: dict[str, HostedFleet] = {}
        self._planned: list[HostedFleet] = []
        self._agents: AgentGroup | None = None
        self._shapes: dict[str, Shapes] = {}

    def __call__(self, kind: str, body: Body) -> Body:
        if kind == "open":
            return self._open(body)
        for key, plain in body.get("contexts", {}).items():
            context = PriceContext(**plain)
            self._fleets[key].fleet.set_price_context(lambda context=context: context)  # type: ignore[misc]
        if kind == "begin":
            return self._begin(body)
        if kind == "commit":
            return self._commit(body)
        return self._iterate(kind, body) if kind in ITERATION else self._fleets[body["fleet"]].answer(kind, body)

    def _open(self, body: Body) -> Body:
        devices = body[DEVICES]
        if not devices["since"]:
            self._states = {}
            self._last_plan = LastPlan()
            self._last_plan.restore({"step": devices["planned_at"], "kept": _checked_plans(devices["plans"])})
        elif devices["since"] != self._version:
            raise ForgottenError
        self._version = ""
        self._states = {key: self._states.get(key, {}) | changed for key, changed in devices["states"].items()}
        self._step = int(body["step"])
        self._nodes = int(body["nodes"])
        self._agents = None
        fleets = {key: self._built(key, part, Window(**body["window"])) for key, part in body["fleets"].items()}
        if not self._last_plan.fits(fleets):
            raise ValueError("its last plans do not fit")
        self._fleets = {
            key: HostedFleet(key, fleet, self._nodes, last_plan, self._understudy)
            for (key, fleet), last_plan in zip(fleets.items(), self._last_plan.shifted(self._step, fleets), strict=True)
        }
        self._version = devices["version"]
        return {key: value for hosted in self._fleets.values() for key, value in hosted.described().items()}

    def _built(self, key: str, part: Body, window: Window) -> Fleet:
        state = parse_state(self._states[key], key, first=True)
        node = np.array(part["node"], np.int64)
        if (state.agent in USERS_AGENTS and not self._local) or node.shape != (len(state.name),):
            raise ValueError("its devices do not fit")
        if not 0 <= node.min() <= node.max() < self._nodes:
            raise ValueError("its nodes do not fit")
        forecasts = {}
        for name, signal in vars(state).items():
            if isinstance(signal, Signal) and signal.is_forecast:
                forecasts[name] = slot_means(signal, window.start_s, window.step_s, window.slots)
            elif isinstance(signal, Signal):
                require(part["forecasts"], {name: (len(signal.coming), window.slots)})
                forecasts[name] = part["forecasts"][name]
        return Origin(state, window, forecasts).fleet(node)

    def _begin(self, body: Body) -> Body:
        """Start an iteration for some of the fleets."""
        self._planned = [self._fleets[key] for key in body["starts"]]
        fleets = [hosted.fleet for hosted in self._planned]
        if not max(fleet.components for fleet in fleets) <= body["components"] <= 2:
            raise ValueError("its prices lack a component")
        starts = [hosted.schedule(body["starts"], hosted.key) for hosted in self._planned]
        self._agents = AgentGroup(fleets, starts, self._nodes, bool(body["lost"]))
        prices = {"prices": (body["components"], self._nodes, fleets[0].slots), "shortfall_penalty": ()}
        devices = (sum(map(len, fleets)),)
        self._shapes = {
            "prox": prices | {"penalty": (), "halpern_weight": ()} | ({"heard": devices} if body["lost"] else {}),
            "costs": prices,
            "exclude": {"silent": devices},
        }
        return {}

    def _iterate(self, kind: str, body: Body) -> Body:
        if self._agents is None:
            raise ValueError("no iteration has begun")
        shapes = dict(self._shapes.get(kind, {}))
        if kind == "costs" and body.get("prices") is None:
            del shapes["prices"]
        require(body, shapes)
        if body.get("restart"):
            self._agents.restart()
        answer: Body = getattr(self._agents, kind)(**{key: body[key] for key in shapes})
        for hosted, schedule in zip(self._planned, answer.pop("schedules", ()), strict=False):
            answer |= hosted.keep(schedule.copy(), body["label"])
        return answer

    def _commit(self, body: Body) -> Body:
        """Give the devices their set-points and their plans, which the coordinator does not see."""
        schedules = {key: hosted.schedule(body["schedules"], key) for key, hosted in self._fleets.items()}
        fleets = {key: hosted.fleet for key, hosted in self._fleets.items()}
        require(body, {"headroom": (self._nodes,)})
        if body["keep"]:
            valid_slots = body["valid_slots"] and [np.array(body["valid_slots"][key], np.int64) for key in fleets]
            self._last_plan.keep(self._step, fleets, list(schedules.values()), valid_slots)
        for_devices = {}
        for key, fleet in fleets.items():
            set_points = set_points_within(fleet, schedules[key], body["headroom"])
            powers = {name: value for name in ("p_kw", "q_kvar") if (value := getattr(set_points, name)) is not None}
            for_devices[key] = powers | {"schedule": schedules[key]}
        return {DEVICES: for_devices}


def _checked_plans(plans: Body) -> dict[str, Any]:
    kept = {}
    for key, (names, schedule, valid_slots) in plans.items():
        valid_slots = None if valid_slots is None else np.array(valid_slots, np.int64)
        if (
            schedule.ndim != 3
            or len(schedule) != len(names)
            or (valid_slots is not None and len(valid_slots) != len(names))
        ):
            raise ValueError("its last plans do not fit")
        kept[key] = names, schedule, valid_slots
    return kept


if __name__ == "__main__":
    serve_pipes(sys.argv[1], HostedGroup)
