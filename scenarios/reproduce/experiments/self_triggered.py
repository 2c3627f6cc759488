"""Self-triggered against periodic best response (Cortés, 2015, chapter 6), in the valley-filling game."""

import time
from typing import Any

from controllers.communication.channel import Channel
from controllers.methods.central import CentralMethod
from controllers.methods.peers.self_triggered import SelfTriggered
from scenarios.reproduce.peer_night import night
from scenarios.reproduce.reproduction import Reproduction, Row

PUBLISHED = "converges with less communication; no figure"


def _pair(count: int, name: str, options: dict[str, Any], faults: dict[str, Any]) -> list[Row]:
    """The same dynamics, rounds and stopping rule, with and without the trigger."""
    problem = night(count, 1, "flatten")
    rows = list[Row]()
    optimum = CentralMethod().plan(problem).objective
    case = f"{count} vehicles, {name}"
    for periodic in (True, False):
        channel = Channel(seed=1, **faults)
        began = time.perf_counter()
        plan = SelfTriggered(channel, options | {"periodic": periodic}).plan(problem)
        seconds = time.perf_counter() - began
        traffic = channel.traffic
        baseline = rows[0].more["messages"] if rows else traffic.messages
        more = {"messages": traffic.messages, "percent_of_periodic": 100 * traffic.messages / baseline}
        method, published = ("periodic", "") if periodic else ("self-triggered", PUBLISHED)
        rows.append(Row(method, case, plan.objective, optimum, traffic.rounds, seconds, published, more))
    return rows[::-1]


def run(full: bool) -> Reproduction:
    rows = []
    for count in (10, 36, 122, 500) if full else (10, 36, 122):
        rows += _pair(count, "least wait 1/N", {}, {})
    rows += _pair(36, "least wait 0.1/N", {"min_wait": 0.1 / 36}, {})
    rows += _pair(36, "least wait 1.9/N", {"min_wait": 1.9 / 36}, {})
    rows += _pair(36, "10 % loss, 10 % delay", {}, {"loss": 0.1, "delay": 0.1})
    notes = [
        "The reference is the central optimum of the valley-filling cost, in kW² h. The thesis proves convergence "
        "and has no experiment, so the instance is ours: that of the experiment cutting-plane, without its limit.",
        "periodic is self-triggered with the option periodic = true: every vehicle updates after each least wait. "
        "Beyond a wait of 2/N the N vehicles overshoot together.",
    ]
    return Reproduction("Self-triggered best response", rows, notes)
