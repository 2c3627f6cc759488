"""A group in another process: built from plain data, and given only calls that have been checked."""

import sys
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from controllers.communication.transport.packets import Body, Shapes, require
from controllers.communication.transport.processes import serve_pipes
from controllers.fleets.fleet import Fleet, PriceContext, Window
from controllers.fleets.origin import Origin
from controllers.fleets.registry import parse_state
from controllers.methods.admm.group import AgentGroup
from grid_models.arrays import Floats, Ints

STAY = ("own",)
"""The agents that no other process builds. They are users' code, which a message must never make it run."""


def described(origin: Origin, node: Ints, start: Floats) -> Body:
    """Some devices of one fleet, for the call "open"."""
    state = origin.state
    known = type(state).model_fields.keys() - {"drawn"}
    return {
        "state": {key: value for key, value in state.plain().items() if key in known},
        "window": {
            field.name: getattr(origin.window, field.name) for field in fields(Window) if field.name != "foresee"
        },
        "forecasts": origin.forecasts,
        "node": node.tolist(),
        "start": start,
    }


class HostedGroup:
    """Takes a call's kind and body, and gives the answer's body. Raises `ValueError` for one that does not fit."""

    def __init__(self, fleets: Sequence[Fleet], starts: Sequence[Floats], shape: Sequence[int], lost: bool) -> None:
        """`shape` is that of the prices, `(components, nodes, slots)`."""
        self._group = AgentGroup(fleets, starts, shape[1], lost)
        prices = {"prices": tuple(shape), "shortfall_penalty": ()}
        devices = (sum(map(len, fleets)),)
        self._shapes: dict[str, Shapes] = {
            "prox": prices | {"penalty": (), "halpern_weight": ()} | ({"heard": devices} if lost else {}),
            "costs": prices,
            "exclude": {"silent": devices},
            "fix": {},
            "finish": {},
        }

    @classmethod
    def opened(cls, body: Body) -> "HostedGroup":
        """From the body of the call "open"."""
        components, nodes, slots = body["shape"]
        fleets = [_fleet(part, components, nodes, slots) for part in body["fleets"]]
        _set_context(fleets, body["context"])
        return cls(fleets, [part["start"] for part in body["fleets"]], body["shape"], body["lost"])

    def __call__(self, kind: str, body: Body) -> Body:
        if kind not in self._shapes:
            raise ValueError("its kind is unknown")
        shapes = dict(self._shapes[kind])
        if kind == "costs" and body.get("prices") is None:
            del shapes["prices"]
        require(body, shapes)
        if kind == "exclude":
            _set_context(self._group.fleets, body["context"])
        if body.get("restart"):
            self._group.restart()
        answer = getattr(self._group, kind)(**{key: body[key] for key in shapes})
        if "schedules" in answer:
            answer["schedules"] = np.concatenate([x.ravel() for x in answer["schedules"]])
        return answer


def _fleet(part: Body, components: int, nodes: int, slots: int) -> Fleet:
    state = parse_state(part["state"], "the coordinator", first=True)
    window = Window(**part["window"])
    node = np.array(part["node"], np.int64)
    if state.agent in STAY or window.slots != slots or node.shape != (len(state.name),):
        raise ValueError("its devices do not fit")
    if not 0 <= node.min() <= node.max() < nodes or any(x.shape[-1] != slots for x in part["forecasts"].values()):
        raise ValueError("its nodes or forecasts do not fit")
    fleet = Origin(state, window, part["forecasts"]).fleet(node)
    require(part, {"start": (len(fleet), min(fleet.components, components), slots)})
    if fleet.components > components:
        raise ValueError("its prices lack a component")
    return fleet


def _set_context(fleets: Sequence[Fleet], plain: dict[str, Any]) -> None:
    context = PriceContext(**plain)
    for fleet in fleets:
        fleet.set_price_context(lambda: context)


if __name__ == "__main__":
    serve_pipes(sys.argv[1], HostedGroup.opened)
