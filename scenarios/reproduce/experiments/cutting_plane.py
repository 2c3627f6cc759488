"""Cutting planes against ADMM among peers: Table I and Figures 7 to 9 of the asynchronous charging protocol."""

import time
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.methods.central import CentralMethod
from controllers.methods.peers.algorithm import MOST_ROUNDS, PeerAlgorithm, PeerMethod
from controllers.methods.peers.cutting_plane import CutExchange
from controllers.methods.registry import METHODS
from scenarios.reproduce.peer_night import feeder_links, night
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

EPSILON = 1e-3
"""The paper's tolerance on the objective, in money."""


@dataclass(frozen=True)
class PeerCase:
    method: str
    name: str
    published: str
    vehicles: int = 36
    diameters: tuple[int, ...] = (15,)
    faults: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)


_FAULTS = {"loss": 0.1, "delay": 0.1}
CASES = [
    PeerCase("cutting-plane", "36 vehicles", "18 rounds, stops at 33"),
    PeerCase("peer-admm", "36 vehicles", "51 rounds"),
    PeerCase("cutting-plane", "122 vehicles", "42 rounds, stops at 66", 122, (24,)),
    PeerCase("peer-admm", "122 vehicles", "113 rounds", 122, (24,)),
    PeerCase("cutting-plane", "36, 10 % loss, 10 % delay", "converges", faults=_FAULTS),
    PeerCase("peer-admm", "36, 10 % loss, 10 % delay", "", faults=_FAULTS),
    PeerCase("cutting-plane", "36, diameter 10", "faster than diameter 15", diameters=(10,)),
    PeerCase("cutting-plane", "36, diameters 15 and 10 in turn", "faster than either", diameters=(15, 10)),
    PeerCase(
        "cutting-plane", "36, 16 join in round 16", "converges", options={"late_share": 16 / 36, "late_round": 16}
    ),
    PeerCase("cutting-plane", "36, clocks up to 3 times slower", "", faults={"slowest_clock": 3}),
]


@cache
def _optimum(vehicles: int, seed: int) -> float:
    return CentralMethod().plan(night(vehicles, seed)).objective


def _run(case: PeerCase, seed: int) -> tuple[Row, list[float]]:
    """The row, and the paper's error e_I after each round."""
    problem = replace(night(case.vehicles, seed), gap_percent=0.005)
    optimum = _optimum(case.vehicles, seed)
    room = problem.limits.bound[0]
    channel = Channel(seed=seed, links=[feeder_links(case.vehicles, d, seed) for d in case.diameters], **case.faults)
    method = METHODS[case.method].load()(channel, case.options)
    errors = list[float]()
    watched = list[PeerAlgorithm]()
    assert isinstance(method, PeerMethod)

    def watch(agents: PeerAlgorithm) -> None:
        errors.append(float(np.abs(agents.estimates() - optimum).max()))
        watched[:] = [agents]

    method.watch = watch
    began = time.perf_counter()
    plan = method.plan(problem)
    seconds = time.perf_counter() - began
    traffic = channel.traffic
    more = {"stops_at": traffic.rounds, "messages": traffic.messages, "megabytes": traffic.bytes / 1e6}
    more["excess_kw"] = max(float(problem.limits.excess(problem.totals(plan.schedules)).max()), 0.0)
    if isinstance(agents := watched[0], CutExchange):
        more["excess_by_11_kw"] = max(float((agents.responses().sum(axis=0) - room).max()), 0.0)
    rounds = min(int(np.flatnonzero(np.array(errors) >= EPSILON).max(initial=-1)) + 2, traffic.rounds)
    return Row(case.method, case.name, plan.objective, optimum, rounds, seconds, case.published, more), errors


def run(full: bool) -> Reproduction:
    rows = []
    curves = {}
    seeds = range(1, 12 if full else 4)
    for case in CASES:
        runs = sorted((_run(case, seed) for seed in seeds), key=lambda result: result[0].rounds)
        row, errors = runs[len(runs) // 2]
        spread = {
            "fewest_rounds": runs[0][0].rounds,
            "most_rounds": runs[-1][0].rounds,
            "worst_gap_percent": max(abs(other.gap_percent) for other, _ in runs),
        }
        rows.append(replace(row, more=spread | row.more))
        curves[f"{case.method}, {case.name}"] = range(1, len(errors[:150]) + 1), np.maximum(errors[:150], 1e-6).tolist()
    notes = [
        f"Each row is the median, by rounds, of {len(seeds)} seeded fleets and trees. The reference is the central "
        "optimum. The paper gives no prices or load, so ours are invented and the costs are not comparable.",
        f"rounds: from when on the dual objective stays within {EPSILON} of the optimum, the paper's e_I. "
        "stops_at: when the local stopping rule holds at every agent. "
        f"Either is {MOST_ROUNDS} if that did not happen within the limit.",
        "excess_kw: by how much the plan exceeds the feeder's head. excess_by_11_kw: the same if each vehicle took "
        "its best response to the agreed prices, as in the paper's (11), and not the mix of its cuts.",
    ]
    chart = Chart("Error of the dual objective", "round", "e_I", dict(curves), log_y=True)
    return Reproduction("Asynchronous charging by cutting planes", rows, notes, [chart])
