"""One fleet's devices, solved on all cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba

from grid_models.arrays import Ints

Answer = TypeVar("Answer")
PART_DEVICES = 256
"""The size of a part is fixed, so that sums over parts do not depend on the number of threads."""


def thread_pool(name: str) -> ThreadPoolExecutor:
    """This process's pool of that name. Work that waits for other work needs a pool apart from it."""
    return _pool(name, os.getpid())


@cache
def _pool(name: str, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and would wait for them for ever."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, f"gridloop-{name}")  # type: ignore[attr-defined]


def in_parts(answer: Callable[[Ints], Answer], devices: Ints) -> list[Answer]:
    """The answers for runs of `devices`, in their order. `answer` must change nothing of other devices."""
    parts = [devices[first : first + PART_DEVICES] for first in range(0, len(devices), PART_DEVICES)]
    if len(parts) < 2:
        return [answer(part) for part in parts]
    return list(thread_pool("part").map(answer, parts))
