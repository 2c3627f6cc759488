"""All agents as the coordinator's iteration sees them: sums by node, and costs. It calls their groups."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet
from controllers.communication.transport.packets import Body, Shapes
from controllers.fleets.fleet import Fleet
from controllers.fleets.stand_ins import stand_ins
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Problem
from controllers.methods.admm.faults import Faults, device_costs
from controllers.methods.admm.group import AgentGroup
from controllers.methods.admm.shares import Share, shares_of
from grid_models.arrays import Floats

SHARE_BEFORE_ROUNDING = 0.6
"""Of a budget of rounds. On/off devices need the rest to agree on whole slots."""
MOST_STEP_ROUNDS = 30_000


class OutOfRoundsError(Exception):
    """The step's budget of rounds is spent."""


class SilenceError(Exception):
    """More devices have been given up on, which makes it another problem."""


class Agents:
    """One group runs in this process, with the fleets that are no stand-ins. On a perfect channel messages need
    only be counted; on any other, `Faults` decides whose answers the groups may use.

    A device that stays silent, or whose group does, is `unresponsive` for the rest of the step. The others plan around
    its fallback.
    """

    def __init__(self, problem: Problem, channel: Channel) -> None:
        self.whole = self.problem = problem
        self.channel = channel
        self.shortfall_penalty = problem.shortfall_penalty
        """Sent with the prices. It is lower while only the violation counts."""
        self.fleets = problem.fleets
        self.unresponsive = np.zeros(sum(map(len, self.fleets)), bool)
        self.replaced = 0
        """How many answers had to be replaced by earlier ones."""
        self._budget = channel.conditions.rounds
        if self._budget is not None and any(fleet.discrete for fleet in self.fleets):
            self._budget = round(SHARE_BEFORE_ROUNDING * self._budget)
        self._faults = None if channel.perfect and not channel.spent else Faults(problem, channel)
        lost = self._faults is not None
        self._starts = list(problem.start or [fleet.safe() if lost else fleet.idle() for fleet in self.fleets])
        self._anchors = self._starts
        self._away = away = stand_ins(self.fleets)
        self._calls = next((fleet.calls for fleet in away.values()), None)
        self._shares = shares_of(self.fleets) if away else {}
        self._restart_due = False
        here = [k for k in range(len(self.fleets)) if k not in away]
        self._local = AgentGroup([self.fleets[k] for k in here], [self._starts[k] for k in here], problem.nodes, lost)
        self._local_devices: Any = slice(None)
        if away:
            self._local_devices = np.repeat(
                [k not in away for k in range(len(self.fleets))], list(map(len, self.fleets))
            )
        local = dict(zip(here, self._local.schedules, strict=True))
        self.schedules = [local[k] if k in local else x.copy() for k, x in enumerate(self._starts)]
        """Those of stand-ins are brought up to date by `free_directions`."""
        if self._calls is not None:
            self._give_up()
            begin = {"components": problem.ports // problem.nodes, "lost": lost}
            bodies = {
                name: begin
                | {"starts": {fleet.key: fleet.named(self._starts[k], name) for k, fleet in share.fleets.items()}}
                for name, share in self._shares.items()
            }
            self._calls.send("begin", bodies, {name: {} for name in bodies})()
            self._give_up()

    def reduced(self) -> Problem:
        """The problem of the devices that still answer. Their next iteration starts where the last one ended."""
        if not self.unresponsive.any():
            return self.problem
        whole = self.whole
        masks = by_fleet(self.unresponsive, self.fleets)
        fixed = whole.totals(
            [fleet.merged(mask, x) for fleet, mask, x in zip(self.fleets, masks, self._starts, strict=True)]
        )
        self.problem = replace(
            whole, objective=whole.objective.with_fixed(fixed), limits=ResidualLimits(whole.limits, fixed)
        )
        self._update_schedules("exclude", {"silent": self.unresponsive})
        self._anchors = self.schedules
        return self.problem

    def outcome(self) -> list[Floats]:
        """The schedules last heard, with the unresponsive devices at their fallback."""
        if not self.unresponsive.any():
            return self.schedules
        parts = zip(self.fleets, by_fleet(self.unresponsive, self.fleets), self._starts, self.schedules, strict=True)
        return [fleet.merged(mask, start, x) for fleet, mask, start, x in parts]

    def introduce(self) -> tuple[Floats, Floats]:
        """The sum of the ratings at each port, and the totals that the agents start from.

        On a faulty channel nothing is sent: ratings are on record, and so are the plans that were handed out.
        """
        problem = self.problem
        if self._faults is None:
            for fleet in self.fleets:
                self.channel.count(len(fleet), 3 * fleet.components * fleet.slots + 1)
        return problem.ratings(by_fleet(~self.unresponsive, self.fleets)), problem.totals(self._anchors)

    def answer(self, prices: Floats, penalty: float, halpern_weight: float) -> tuple[Floats, float, float]:
        """The new schedules' totals, and their squared distances from points and anchors, over the ratings."""
        rounds = self.channel.traffic.rounds
        # The last round of a budget is kept for the certificate.
        if (self._budget is not None and rounds >= max(self._budget - 1, 1)) or rounds >= MOST_STEP_ROUNDS:
            raise OutOfRoundsError
        prices = self.problem.by_node(prices)
        step = {"prices": prices, "penalty": float(penalty), "shortfall_penalty": float(self.shortfall_penalty)}
        if self._faults is None:
            self._count_round(per_slot=1)
            answers = self._ask("prox", step | {"halpern_weight": halpern_weight}, self._sums_shape)
        else:
            answers = self._faulty_round(self._faults, step, halpern_weight)
        totals = answers[None]["totals"]
        for name, share in self._shares.items():
            totals[:, share.nodes] += answers[name]["totals"]
        return totals.reshape(-1, self.problem.slots), _sum(answers, "step"), _sum(answers, "drift")

    def restart(self) -> None:
        """Take the schedules as points and anchors. The order to do so travels with the next call."""
        self._local.restart()
        self._restart_due = True

    def costs(self, prices: Floats) -> tuple[float, float]:
        """The sum of the devices' private costs, and of their dual values at `prices` if all of those are heard."""
        prices = self.problem.by_node(prices)
        body: Body = {"shortfall_penalty": float(self.shortfall_penalty)}
        if self._faults is not None:
            logged = self.channel.log is not None
            rows = device_costs(self.fleets, self.schedules, prices, self.shortfall_penalty) if logged else ()
            heard = self._faults.costs(~self.unresponsive, prices, rows)
        elif heard := not self.channel.spent:
            self._count_round(per_slot=0)
        if not heard:
            return _sum(self._ask("costs", body, lambda _: {"private": ()}), "private"), -np.inf
        answers = self._ask("costs", body | {"prices": prices}, lambda _: {"private": (), "least": ()})
        return _sum(answers, "private"), _sum(answers, "least")

    def fix_directions(self) -> bool:
        """Make each store choose one direction where it uses both in a slot. True if any did."""
        kinds = (self._away[k].model if k in self._away else type(fleet) for k, fleet in enumerate(self.fleets))
        if all(kind.fix_directions is Fleet.fix_directions for kind in kinds):
            return False
        return _sum(self._ask("fix", {}, lambda _: {"changed": ()}), "changed") > 0

    def free_directions(self) -> None:
        """Undo `fix_directions`, and bring `schedules` up to date."""
        self._update_schedules("finish", {})

    def _faulty_round(self, faults: Faults, step: Body, halpern_weight: float) -> dict[str | None, Body]:
        answers: dict[str | None, Body]
        if self.channel.log is None:
            heard = faults.schedules(~self.unresponsive, step["prices"], ())
            answers = self._ask("prox", step | {"halpern_weight": halpern_weight, "heard": heard}, self._sums_shape)
        else:
            self._local.propose(**step)
            heard = faults.schedules(~self.unresponsive, step["prices"], [row for x in self._local.steps for row in x])
            answers = {None: self._local.advance(step["prices"], halpern_weight, heard)}
        self.replaced += int((~heard & ~self.unresponsive).sum())
        if (silent := ~self.unresponsive & faults.timed_out()).any():
            self.unresponsive |= silent
            raise SilenceError
        return answers

    def _ask(self, kind: str, body: Body, shapes: Callable[[Share], Shapes], **rest: Any) -> dict[str | None, Body]:
        """Every group's answer, by its name. That of this process goes by None, and does not get the `rest`."""
        ask_local = getattr(self._local, kind)
        if self._calls is None:
            return {None: ask_local(**body)}
        bodies = {name: self._body_for(share, body) | rest for name, share in self._shares.items()}
        self._restart_due = False
        coming = self._calls.send(kind, bodies, {name: shapes(share) for name, share in self._shares.items()})
        local = ask_local(**body | {key: body[key][self._local_devices] for key in body.keys() & {"heard", "silent"}})
        came = coming()
        if self._give_up():
            raise SilenceError
        return {None: local, **{name: came[name] for name in self._shares}}

    def _body_for(self, share: Share, body: Body) -> Body:
        own = body | {key: body[key][share.devices].astype(float) for key in body.keys() & {"heard", "silent"}}
        if "prices" in body:
            own["prices"] = body["prices"].take(share.nodes, axis=1)
        return own | {"restart": self._restart_due}

    def _give_up(self) -> bool:
        """Leave out the groups that have fallen silent. True if there are any new ones."""
        silent = self._shares.keys() & set(self._calls.silent if self._calls else ())
        for name in silent:
            self.unresponsive[self._shares.pop(name).devices] = True
        return bool(silent)

    def _sums_shape(self, share: Share) -> Shapes:
        problem = self.problem
        return {"totals": (problem.ports // problem.nodes, len(share.nodes), problem.slots), "step": (), "drift": ()}

    def _update_schedules(self, kind: str, body: Body) -> None:
        """Make a call after which each group keeps its schedules under a new label, and gives their sums."""
        label = self._calls.new_label() if self._calls else ""
        answers = self._ask(kind, body, Share.sums_shapes, label=label)
        for k, fleet in self._away.items():
            self.schedules[k] = fleet.gathered({name: answers[name] for name in self._shares}, label)

    def _count_round(self, per_slot: int) -> None:
        self.channel.begin_round()
        for fleet in self.fleets:
            self.channel.count(len(fleet), fleet.components * fleet.slots + 3)
            self.channel.count(len(fleet), per_slot * fleet.components * fleet.slots + 2)


def _sum(answers: dict[str | None, Body], key: str) -> float:
    return sum(answer[key] for answer in answers.values())
