"""What the planning benchmarks share: timing, and the race against the central solvers."""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from sparse_model import SparseModel

from controllers.formulation.problem import Problem
from controllers.methods.admm.method import Admm
from grid_models.arrays import Bools

MOST_EXCESS = 0.01
"""In kW, kWh or kelvin: by how much a central answer may miss a constraint."""


def fastest(action: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least wall time of several calls, and the last result."""
    best = np.inf
    result = None
    for _ in range(repeats):
        began = time.perf_counter()
        result = action()
        best = min(best, time.perf_counter() - began)
    return best, result


def _solve_centrally(problem: Problem, binding: Bools, solver: str, cost: float, pipe: Connection) -> None:
    gap = problem.gap_percent / 100
    began = time.perf_counter()
    model = SparseModel(problem, binding)
    x = model.by_clarabel(gap * abs(cost)) if solver == "clarabel" else model.by_highs(gap)
    pipe.send((time.perf_counter() - began, model.value(x), model.worst_excess(x)))


def race(build: Callable[[], Problem], solvers: list[str], limit_s: float, target: str = "") -> None:
    """Print the time of a cold `admm` plan with its AC check, beside those of the central solvers on its final rows.

    `build` makes the problem afresh. A solver is stopped at `limit_s`, or when it has taken as long as the best.
    """
    Admm().plan(build())  # Compiles the kernels.
    runs = [(Admm(), build()) for _ in range(5)]
    unsolved = iter(runs)
    ours_s, plan = fastest(lambda: Admm.plan(*next(unsolved)), len(runs))
    method, solved = runs[-1]
    binding = solved.limits.multipliers > 0
    print(f"{binding.sum()} bounds bind, in {binding.any(axis=1).sum()} rows")
    print(
        f"admm      {ours_s:8.3f} s  cost {plan.objective:.2f}, {plan.status}, gap {plan.gap_percent:.3f} %, "
        f"{method.channel.traffic.rounds} rounds"
    )
    best_s = np.inf
    for solver in solvers:
        ours, theirs = multiprocessing.Pipe()
        given = (solved, binding, solver, plan.objective, theirs)
        process = multiprocessing.Process(target=_solve_centrally, args=given)
        process.start()
        wait_s = min(limit_s, best_s)
        answer = ours.recv() if ours.poll(wait_s) else None
        crashed = process.exitcode not in (None, 0)
        process.kill()
        process.join()
        if answer is None:
            print(f"{solver:<9} {'failed' if crashed else f'stopped after {wait_s:.1f} s'}")
            continue
        seconds, cost, excess = answer
        # Both answers may lie a gap from the optimum.
        accurate = excess <= MOST_EXCESS and abs(cost - plan.objective) <= 0.02 * solved.gap_percent * abs(cost)
        remark = "" if accurate else ", inaccurate"
        print(f"{solver:<9} {seconds:8.3f} s  cost {cost:.2f}, worst excess {excess:.1e}{remark}")
        best_s = min(best_s, seconds) if accurate else best_s
    if np.isfinite(best_s):
        print(f"admm with its AC check is {best_s / ours_s:.0f} times faster than the fastest central solver{target}")
    else:
        print(f"No central solver gave an accurate answer. --limit is {limit_s / ours_s:.0f} times admm's time.")
