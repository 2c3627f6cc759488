"""The threads on which large fleets answer side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba

Answer = TypeVar("Answer")


@cache
def threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "gridloop-fleet")  # type: ignore[attr-defined]


def answers(calls: Sequence[Callable[[], Answer]], side_by_side: bool) -> list[Answer]:
    """In the order of the calls, which must share nothing that they change."""
    if not side_by_side:
        return [call() for call in calls]
    return [coming.result() for coming in [threads().submit(call) for call in calls]]
