"""What an agent and the coordinator of a user's own algorithm each see and can do.

Their schedules and prices are `(2, slots)` whatever the device, and their prices are per MWh.
"""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.communication.links import Links
from controllers.communication.members import COORDINATOR
from controllers.communication.peers import Peers
from controllers.fleets.fleet import Fleet
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats
from grid_models.errors import suggest

Inbox = list[tuple[str, Any]]
COORDINATOR_NAME = "coordinator"


class Post:
    """Links whose ends go by name."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self.names = [*links.members.names, COORDINATOR_NAME]
        self._numbers = {COORDINATOR_NAME: COORDINATOR} | {name: k for k, name in enumerate(links.members.names)}

    def reachable(self, sender: int) -> list[int]:
        if isinstance(self.links, Peers):
            return self.links.neighbours(sender).tolist()
        return list(range(self.links.agents)) if sender == COORDINATOR else [COORDINATOR]

    def send(self, sender: int, to: str, payload: Any) -> None:
        receiver = self._numbers.get(to)
        if receiver is None or not self.links.joins(sender, receiver):
            near = suggest(str(to), [self.names[number] for number in self.reachable(sender)])
            raise ValueError(f"{self.names[sender]} has no link to {to!r}. {near}")
        # A copy, or the sender could change what has been sent, past every loss and delay.
        self.links.send(sender, receiver, "message", deepcopy(payload))

    def inbox(self, receiver: int) -> Inbox:
        return [(self.names[message.sender], message.payload) for message in self.links.receive(receiver)]


def two_rows(values: ArrayLike, slots: int, what: str) -> Floats:
    """`(2, slots)`. One number, or one for each slot, is for active power alone."""
    given = np.asarray(values, float)
    if given.shape not in ((), (slots,), (1, slots), (2, slots)):
        raise ValueError(f"{what} must have the shape (2, {slots}) or ({slots},), not {given.shape}")
    if not np.isfinite(given).all():
        raise ValueError(f"{what} must be finite")
    rows = np.zeros((2, slots))
    rows[: len(given) if given.ndim == 2 else 1] = given
    return rows


def _hours(problem: Problem) -> float:
    assert problem.grid_forecast is not None
    return problem.grid_forecast.window.hours


class AgentView:
    """What `Agent.round` is given. Schedules are `(2, slots)`, in kW and kvar; prices likewise, per MWh and Mvarh.

    Attributes:
        name: The device's name.
        kind: Its kind, such as "ev".
        bus: The label of its bus.
        rating_kw: Its rating, in kW.
        hours: The length of a slot, in hours.
        price: The objective's price at its bus while all devices idle. For the objective "cost", the tariff.
        cap_kw: The announced cap on the sum of all devices, in kW by slot. It is infinite where there is none.
        done: Without a coordinator, the plan ends in the first round after which this is true for every agent.
    """

    def __init__(
        self, post: Post, number: int, bus: int, fleet: Fleet, problem: Problem, price: Floats, start: Floats
    ) -> None:
        assert problem.grid_forecast is not None
        self._post = post
        self._number = number
        self._fleet = fleet
        self._shortfall_penalty = problem.shortfall_penalty
        self.name = fleet.names[0]
        self.kind = fleet.kind
        self.bus = bus
        self.rating_kw = float(fleet.rating_kw[0])
        self.hours = _hours(problem)
        self._mwh = self.hours / 1e3
        self.price = two_rows(price, fleet.slots, "the price") / self._mwh
        self.cap_kw = problem.grid_forecast.cap_kw.copy()
        self.done = False
        self.schedule = start

    @property
    def schedule(self) -> Floats:
        """What the device will follow. At first it is the rest of its last plan, or else its safe rule."""
        return self._schedule

    @schedule.setter
    def schedule(self, schedule: ArrayLike) -> None:
        self._schedule = two_rows(schedule, self._fleet.slots, "a schedule")

    @property
    def neighbours(self) -> list[str]:
        """Those to whom it can send in this round. With a coordinator, that is "coordinator" alone."""
        return [self._post.names[number] for number in self._post.reachable(self._number)]

    def send(self, to: str, payload: Any) -> None:
        """Put a message on the channel, which may lose or delay it.

        Args:
            to: One of `neighbours`.
            payload: Numbers, arrays, or tuples, lists or dicts of them. It is copied.
        """
        self._post.send(self._number, to, payload)

    def best_response(self, price: ArrayLike) -> Floats:
        """The feasible schedule with the least sum of private cost and payment. Unmet needs are a private cost.

        Args:
            price: Per MWh and Mvarh, by slot.
        """
        schedule = self._fleet.best_response(self._prices(price), self._shortfall_penalty)
        return two_rows(schedule[0], self._fleet.slots, "the best response")

    def prox(self, price: ArrayLike, target: ArrayLike, penalty: float) -> Floats:
        """The proximal step: `best_response` with a quadratic cost on leaving `target`.

        Args:
            price: Per MWh and Mvarh, by slot.
            target: A schedule, in kW and kvar.
            penalty: Per MWh: by how much the marginal cost rises at one `rating_kw` from the target. Above 0.
        """
        if not 0 < penalty < np.inf:
            raise ValueError(f"the penalty must be above 0, not {penalty}")
        fleet = self._fleet
        point = two_rows(target, fleet.slots, "a target")[None, : fleet.components].copy()
        schedule = fleet.idle()
        fleet.prox(point, self._prices(price), float(penalty * self._mwh), self._shortfall_penalty, schedule)
        return two_rows(schedule[0], fleet.slots, "the proximal step")

    def _prices(self, price: ArrayLike) -> Floats:
        return two_rows(price, self._fleet.slots, "a price")[:, None] * self._mwh


class CoordinatorView:
    """What `Coordinator.round` is given. In each slot, the limits are the rows `matrix . schedules <= bound`.

    Arguments called `schedules` are dicts by agent. An agent that is left out counts as idle.

    Attributes:
        agents: Their names, in the order of the arrays.
        rating_kw: `(agents,)`: their ratings, in kW.
        hours: The length of a slot, in hours.
        multipliers: `(rows, slots)`: a price for each row, such that `matrix` times it is per MWh. They are yours to
            change. `correct` adds zeros for new rows, and the next plan starts from them, moved on by a slot.
    """

    def __init__(self, post: Post, problem: Problem) -> None:
        self._post = post
        self._problem = problem
        self._node = np.concatenate([fleet.node for fleet in problem.fleets])
        self.agents = list(post.links.members.names)
        self._node_of = dict(zip(self.agents, self._node.tolist(), strict=True))
        self.rating_kw = np.concatenate([fleet.rating_kw for fleet in problem.fleets])
        self.hours = _hours(problem)
        self._mwh = self.hours / 1e3
        self.multipliers = problem.limits.multipliers / self._mwh
        self.stopped = False

    @property
    def matrix(self) -> Floats:
        """`(rows, agents, 2)`: the change of each row per kW and per kvar. A row is in pu, percent or kW."""
        problem = self._problem
        rows = problem.limits.matrix
        by_node = np.zeros((len(rows), 2 * problem.nodes))
        by_node[:, : problem.ports] = rows
        return by_node.reshape(len(rows), 2, problem.nodes)[:, :, self._node].transpose(0, 2, 1)

    @property
    def bound(self) -> Floats:
        """`(rows, slots)`, infinite where a row does not apply. Idle devices meet it."""
        return self._problem.limits.bound.copy()

    @property
    def tolerance(self) -> Floats:
        """`(rows, slots)`: an excess this small counts as none."""
        limits = self._problem.limits
        return np.broadcast_to(limits.tolerance, limits.bound.shape).copy()

    def excess(self, schedules: Mapping[str, ArrayLike]) -> Floats:
        """`(rows, slots)`: by how much each row passes its bound. It is negative where there is room.

        Args:
            schedules: In kW and kvar.
        """
        return self._problem.limits.excess(self._totals(schedules))

    def correct(self, schedules: Mapping[str, ArrayLike]) -> bool:
        """Run the AC power flow, make the rows exact there, and append rows for limits that it finds broken.

        Args:
            schedules: In kW and kvar.

        Returns:
            Whether these schedules keep the limits in every slot.
        """
        problem = self._problem
        totals = self._totals(schedules)
        self.keep_multipliers()
        exact = problem.limits.correct(totals)
        problem.objective.correct(totals)
        self.multipliers = problem.limits.multipliers / self._mwh
        return exact and problem.limits.hold(totals)

    def prices(self, schedules: Mapping[str, ArrayLike]) -> dict[str, Floats]:
        """Each agent's price, `(2, slots)` per MWh and Mvarh: the objective's, plus `matrix` times `multipliers`.

        Args:
            schedules: In kW and kvar: where the objective's gradient is taken. For "cost" it is always the tariff.
        """
        problem = self._problem
        prices = np.zeros((2 * problem.nodes, problem.slots))
        prices[: problem.ports] = problem.objective.gradient(self._totals(schedules)) / self._mwh
        prices[: problem.ports] += problem.limits.groups.transposed_times(self._checked_multipliers())
        return {name: problem.by_node(prices)[:, node].copy() for name, node in self._node_of.items()}

    def send(self, to: str, payload: Any) -> None:
        """Put a message on the channel, which may lose or delay it.

        Args:
            to: One of `agents`.
            payload: Numbers, arrays, or tuples, lists or dicts of them. It is copied.
        """
        self._post.send(COORDINATOR, to, payload)

    def stop(self) -> None:
        """End the plan after this round. The agents still act on what reaches them in it."""
        self.stopped = True

    def keep_multipliers(self) -> None:
        """Put `multipliers` where the next plan finds them. Gridloop calls this itself."""
        self._problem.limits.multipliers[:] = self._checked_multipliers() * self._mwh

    def _checked_multipliers(self) -> Floats:
        multipliers = np.asarray(self.multipliers, float)
        shape = self._problem.limits.bound.shape
        if multipliers.shape != shape or not np.isfinite(multipliers).all():
            raise ValueError(f"the multipliers must be finite, with the shape {shape} of the bound as it is now")
        return multipliers

    def _totals(self, schedules: Mapping[str, ArrayLike]) -> Floats:
        problem = self._problem
        totals = np.zeros((2, problem.nodes, problem.slots))
        for name, schedule in schedules.items():
            if name not in self._node_of:
                raise ValueError(f"no agent is called {name!r}. {suggest(str(name), self.agents)}")
            totals[:, self._node_of[name]] += two_rows(schedule, problem.slots, f"the schedule of {name}")
        return totals.reshape(-1, problem.slots)[: problem.ports]
