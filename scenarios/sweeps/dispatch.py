"""Running a sweep's cases, here or on dask workers. Each ends with its error, which is empty if it finished."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from controllers.cluster import INSTALL, has_dask, open_client
from grid_models.errors import InputError, RunError
from scenarios.report.folders import RUNS, holds_runs
from scenarios.running import run_afresh
from scenarios.sweeps.cases import Case

if TYPE_CHECKING:
    from distributed import Client, Future

Runner = Callable[[Sequence[Case], Path], Iterator[tuple[Case, str]]]
"""Runs cases in a folder, and gives each with its error as it ends."""

RECOUNT_S = 2
"""How soon a worker that joins is given a run."""
# pandapower and the solvers keep state per process, so a worker with several threads still takes one run at a time.
_ONE_AT_A_TIME = threading.Lock()


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("workers: it must be at least 1, and cannot be combined with a scheduler, which has its own.")


def process_count(workers: int | None, runs: int) -> int:
    """For so many `runs` at once."""
    if workers == 1 or runs < 2:
        return 1
    if not has_dask():
        logging.getLogger("gridloop").warning("The runs go one after another. For worker processes: %s", INSTALL)
        return 1
    from dask.system import CPU_COUNT

    return min(workers or CPU_COUNT, runs)


def open_runner(stack: ExitStack, workers: int | None, scheduler: str | None, runs: int) -> Runner:
    """For so many `runs` at once. Any workers last as long as `stack`."""
    if scheduler is None and (processes := process_count(workers, runs)) == 1:
        return in_this_process
    return partial(on_workers, client=stack.enter_context(open_client(scheduler, None if scheduler else processes)))


def run_case(case: Case, folder: Path) -> str:
    """Whatever an earlier attempt left of this run is replaced."""
    if not holds_runs(folder):
        return f"The worker cannot see {folder}. Workers need the inputs and the results folder at the same paths."
    try:
        with _ONE_AT_A_TIME:
            run_afresh(case.tables or {}, folder / RUNS / case.name, facts={"sweep_values": case.values})
    except (InputError, RunError) as error:
        return str(error)
    except Exception as error:  # One run's fault must not cost the others.
        return f"{type(error).__name__}: {error}"
    return ""


def in_this_process(cases: Sequence[Case], folder: Path) -> Iterator[tuple[Case, str]]:
    for case in cases:
        yield case, run_case(case, folder)


def on_workers(cases: Sequence[Case], folder: Path, client: "Client") -> Iterator[tuple[Case, str]]:
    """dask gives the run of a lost worker to another, and gives it up once it has ended several."""
    waiting = list(reversed(cases))
    running = dict["Future", Case]()
    try:
        while waiting or running:
            # No run is queued behind another, where it would share the blame for a worker's death.
            free = max(1, len(client.nthreads())) - len(running)
            for case in (waiting.pop() for _ in range(min(free, len(waiting)))):
                running[client.submit(run_case, case, folder, pure=False)] = case
            until = time.monotonic() + RECOUNT_S
            while not (ended := [future for future in running if future.done()]) and time.monotonic() < until:
                time.sleep(0.02)
            for future in ended:
                yield running.pop(future), _outcome(future)
    except (OSError, RuntimeError, CancelledError) as error:
        raise RunError("The scheduler was lost. Give the same command again to resume it.") from error


def _outcome(future: "Future") -> str:
    from distributed import KilledWorker

    try:
        return future.result()
    except CancelledError:
        raise
    except KilledWorker:
        return "Each worker that took this run died, perhaps for lack of memory. Run it alone to see why."
    except Exception as error:
        return f"The worker could not run it ({type(error).__name__}: {error}). It needs this version of Gridloop."
