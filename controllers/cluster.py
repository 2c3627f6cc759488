"""Opening a dask client, for whatever spreads its work over processes or machines."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from grid_models.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

CONNECT_S = 10
FIRST_WORKER_S = 600
LOOPBACK = "127.0.0.1"
INSTALL = "pip install 'gridloop[cluster]'"
_LEAVE_INTERRUPTS_TO_THE_PARENT = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


def has_dask() -> bool:
    return find_spec("distributed") is not None


@contextmanager
def open_client(scheduler: str | None = None, workers: int | None = None) -> Iterator["Client"]:
    """A client of the scheduler at this address, which is left running, or else of a local cluster, which is closed.

    The local cluster listens on loopback only. It has `workers` processes of one thread, by default one per core,
    and replaces those that die.
    """
    if not has_dask():
        raise InputError(f"Worker processes need dask. Install it with: {INSTALL}")
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is not None:
            yield _connected(scheduler, stack)
            return
        # Compiled solvers hold the interpreter for long, which dask would take for a hung worker.
        patient = {"scheduler.worker-ttl": None, "admin.tick.limit": "1d", "worker.profile.enabled": False}
        stack.enter_context(dask.config.set({f"distributed.{key}": value for key, value in patient.items()}))
        stack.enter_context(_script_hidden())
        cluster = LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            memory_limit=0,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0", "dashboard": False},
            preload=[_LEAVE_INTERRUPTS_TO_THE_PARENT],
            silence_logs=logging.CRITICAL,
        )
        yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _connected(scheduler: str, stack: ExitStack) -> "Client":
    from distributed import Client

    try:
        client = stack.enter_context(Client(scheduler, timeout=CONNECT_S, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"{scheduler}: no dask scheduler answers there ({error}). Give its address, as in tcp://127.0.0.1:8786."
        ) from None
    try:
        client.wait_for_workers(1, timeout=FIRST_WORKER_S)
    except TimeoutError:
        raise InputError(f"{scheduler}: it has no worker. Start some with: dask worker {scheduler}") from None
    return client


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A spawned process first runs the user's script again, if it can find it, and that would start a cluster anew."""
    script = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {key: script[key] for key in ("__file__", "__spec__") if key in script}
    script.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        script.update(hidden)
