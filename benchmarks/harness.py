"""What the planning benchmarks share: timing, and the race against the central solvers."""

import multiprocessing
import time
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

import cvxpy as cp
import numpy as np

from controllers.formulation.limits.linear import Limits
from controllers.formulation.problem import Problem
from controllers.methods.admm.method import Admm
from controllers.methods.central import CentralModel
from grid_models.arrays import Bools


def fastest(action: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least wall time of several calls, and the last result."""
    best = np.inf
    result = None
    for _ in range(repeats):
        began = time.perf_counter()
        result = action()
        best = min(best, time.perf_counter() - began)
    return best, result


def frozen(problem: Problem) -> Problem:
    """A cold start on the rows as they stand, with no further AC correction."""
    limits = problem.limits
    return replace(problem, limits=Limits(limits.matrix, limits.bound, limits.tolerance), start=None)


def _solve_centrally(problem: Problem, given: Bools, solver: str, pipe: Connection) -> None:
    began = time.perf_counter()
    model = CentralModel(problem, solver)
    try:
        schedules = model.solve(given)
        pipe.send((time.perf_counter() - began, model.solver_s, problem.cost(schedules)))
    except (cp.SolverError, RuntimeError):
        pipe.send(None)


def race(build: Callable[[], Problem], solvers: list[str], limit_s: float) -> None:
    """Print a cold `admm` plan's time beside the central solvers', which get only the bounds that bind.

    `build` makes the problem afresh. A solver is stopped at `limit_s`, or when it is half as slow again as the best.
    """
    Admm().plan(build())  # Compiles the kernels.
    problems = [build() for _ in range(3)]
    unsolved = iter(problems)
    checked_s, plan = fastest(lambda: Admm().plan(next(unsolved)))
    solved = problems[-1]
    given = solved.limits.multipliers > 0
    methods = [Admm() for _ in range(3)]
    cold = iter([(method, replace(frozen(solved), fleets=build().fleets)) for method in methods])
    rows_s, on_rows = fastest(lambda: Admm.plan(*next(cold)))
    print(f"{given.sum()} bounds bind, in {given.any(axis=1).sum()} rows")
    print(f"admm, finding its rows by AC flow: {checked_s:8.3f} s  {plan.status}, gap {plan.gap_percent:.3f} %")
    print(
        f"admm, on the finished rows:        {rows_s:8.3f} s  {on_rows.status}, gap {on_rows.gap_percent:.3f} %, "
        f"{methods[-1].channel.traffic.rounds} rounds, cost {on_rows.objective:.2f}"
    )
    best_s = np.inf
    for solver in solvers:
        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.Process(target=_solve_centrally, args=(frozen(solved), given, solver, theirs))
        process.start()
        wait_s = min(limit_s, 1.5 * best_s)
        answered = ours.poll(wait_s)
        answer = ours.recv() if answered else None
        process.kill()
        process.join()
        if answer is None:
            print(f"{solver:<34} {'failed' if answered else f'stopped after {wait_s:.0f} s'}")
            best_s = best_s if answered else min(best_s, wait_s)
        else:
            print(f"{solver:<34} {answer[0]:8.3f} s  of which the solver {answer[1]:.3f} s, cost {answer[2]:.2f}")
            best_s = min(best_s, answer[0])
    print(f"The fastest central solver takes {best_s / rows_s:.0f} times as long on the same rows,")
    print(f"and {best_s / checked_s:.0f} times as long as admm with its AC check.")
