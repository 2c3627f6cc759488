"""A user's own distributed algorithm as a method."""

import logging
import time
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import StrictBool, create_model

from controllers.communication.members import COORDINATOR, by_fleet
from controllers.errors import SolverError
from controllers.fleets.origin import single_devices
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.custom.algorithm import Agent, Coordinator
from controllers.methods.custom.seats import AgentView, CoordinatorView, Post
from controllers.methods.method import Method
from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.state import State
from grid_models.user_code import arguments_table, failure


class CustomAlgorithm(Method):
    """In each round the coordinator acts, and then every agent that is awake. Nothing outlives a plan."""

    user_class: ClassVar[type[Agent]]
    _warned = False

    def state(self) -> State:
        return {"warned": self._warned}

    def restore(self, state: State) -> None:
        self._warned = state["warned"]

    def create(self, kind: type) -> Any:
        """An object of one of the user's two classes."""
        return kind(**{key: getattr(self.options, key) for key in arguments_table(kind).model_fields})

    def plan(self, problem: Problem) -> Plan:
        reference = replace(problem, limits=problem.limits.copy()) if self.options.gap_to_central else None
        start = problem.start or [fleet.safe() for fleet in problem.fleets]
        problem.limits.ease(problem.idle_totals)
        problem.limits.correct(problem.totals(start))
        post = Post(self.channel.star(problem) if self.user_class.coordinator else self.channel.peers(problem))
        devices = _views(post, problem, start)
        try:
            status = self._talk(post, problem, devices)
        except Exception as error:
            if not self._warned:
                name = self.user_class.__name__
                self._warned = True
                logging.getLogger("gridloop").warning("%s failed, so devices fall back: %s", name, failure(error))
            raise SolverError(failure(error)) from error
        rows = by_fleet(np.array([device.schedule for device in devices]), problem.fleets)
        schedules = [x[:, : fleet.components].copy() for fleet, x in zip(problem.fleets, rows, strict=True)]
        for fleet, schedule in zip(problem.fleets, schedules, strict=True):
            fleet.free_directions(schedule)
        plan = Plan(schedules, status, problem.cost(schedules), made_locally=True)
        if reference is not None:
            _compare(plan, problem, reference)
        return plan

    def _talk(self, post: Post, problem: Problem, devices: list[AgentView]) -> Status:
        channel = self.channel
        agents = [self.create(self.user_class) for _ in devices]
        coordinator = self.create(self.user_class.coordinator) if self.user_class.coordinator else None
        grid = CoordinatorView(post, problem)
        status = Status.ROUND_LIMIT
        while not channel.spent and channel.traffic.rounds < self.user_class.most_rounds:
            channel.begin_round()
            if coordinator is not None:
                coordinator.round(grid, post.inbox(COORDINATOR))
            # All read before any writes, so that a message crosses one link in a round whatever the agents' order.
            inboxes = {number: post.inbox(number) for number in np.flatnonzero(post.links.awake).tolist()}
            for number, inbox in inboxes.items():
                agents[number].round(devices[number], inbox)
            if grid.stopped if coordinator is not None else all(device.done for device in devices):
                status = Status.CONVERGED
                break
            if time.monotonic() > problem.deadline:
                status = Status.DEADLINE
                break
        grid.keep_multipliers()
        return status


def _views(post: Post, problem: Problem, start: Any) -> list[AgentView]:
    prices: Floats = problem.by_node(problem.objective.price)
    buses = post.links.members.bus_labels.tolist()
    views: list[AgentView] = []
    for fleet, schedules in zip(problem.fleets, start, strict=True):
        for single, node, schedule in zip(single_devices(fleet), fleet.node, schedules, strict=True):
            context = problem.price_context.at(np.array([node]))
            single.set_price_context(lambda context=context: context)  # type: ignore[misc]
            views.append(AgentView(post, len(views), buses[len(views)], single, problem, prices[:, node], schedule))
    return views


def _compare(plan: Plan, problem: Problem, reference: Problem) -> None:
    """Give `plan` its gap to the plan of `central`, unless it breaks a limit and so may cost less than any can."""
    from controllers.methods.central import CentralMethod

    totals = problem.totals(plan.schedules)
    if not (problem.limits.correct(totals) and problem.limits.hold(totals)):
        plan.notices["no-gap"] = "The plan breaks a limit in some slot, so it has no gap to central."
        return
    try:
        best = CentralMethod().plan(reference)
    except SolverError as error:
        plan.notices["no-gap"] = f"central failed ({error}), so the plan has no gap to it."
        return
    if not best.status.solved:
        plan.notices["no-gap"] = f"central ended with the status '{best.status}', so the plan has no gap to it."
        return
    plan.gap_percent = 100 * (plan.objective - best.objective) / problem.scale(plan.objective, totals)


def method_for(user_class: type[Agent]) -> type[Method]:
    name = user_class.__name__
    coordinator = user_class.coordinator
    if coordinator is not None and not (isinstance(coordinator, type) and issubclass(coordinator, Coordinator)):
        raise InputError(f"control.method: {name}.coordinator must be a subclass of gridloop.Coordinator, or None.")
    if not isinstance(user_class.most_rounds, int) or user_class.most_rounds < 1:
        raise InputError(f"control.method: {name}.most_rounds must be a whole number, 1 or more.")
    kinds: list[Any] = [user_class] if coordinator is None else [user_class, coordinator]
    for kind in kinds:
        if kind.__abstractmethods__:
            raise InputError(f"control.method: {kind.__name__} has no method round. Add it; see docs/algorithms.md.")
    options = create_model(name, __base__=tuple(map(arguments_table, kinds)), gap_to_central=(StrictBool, False))
    return type(name, (CustomAlgorithm,), {"user_class": user_class, "Options": options})
