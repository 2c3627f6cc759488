"""The threads on which large fleets answer side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from controllers.fleets.parts import thread_pool

Answer = TypeVar("Answer")


def threads() -> ThreadPoolExecutor:
    return thread_pool("fleet")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """BLAS's threads spin between products, on the cores that the fleets need, and their number changes the sums.

    In a paced run they also fall asleep between steps, and waking them makes a round several times slower.
    """
    return _libraries().limit(limits=1, user_api="blas")


def answers(calls: Sequence[Callable[[], Answer]], side_by_side: bool) -> list[Answer]:
    """In the order of the calls, which must share nothing that they change."""
    if not side_by_side:
        return [call() for call in calls]
    return [coming.result() for coming in [threads().submit(call) for call in calls]]
