"""Ctrl-C and SIGTERM, held back until the tables are whole and the hardware is safe."""

import asyncio
import signal
import threading
import traceback
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import FrameType
from typing import Any

_SAFE_TO_LEAVE = ("controllers.", "scenarios.warm_up")
"""These can take long without yielding, and hold nothing that must be finished."""


class _Interrupted(BaseException):
    """Unlike `KeyboardInterrupt`, it ends a task without tearing down the event loop."""


def run_interruptibly(work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run `work` in an event loop of its own. A signal cancels it, and has its usual effect after the clean-up."""
    loop = asyncio.new_event_loop()
    caught = list[int]()
    task = loop.create_task(work())

    def interrupt(number: int, frame: FrameType | None) -> None:
        modules = (inner.f_globals.get("__name__", "") for inner, _ in traceback.walk_stack(frame))
        caught.append(number)
        if any(module.startswith(_SAFE_TO_LEAVE) for module in modules):
            raise _Interrupted
        if len(caught) == 1 and not loop.is_closed():
            loop.call_soon_threadsafe(task.cancel)

    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                handlers[number] = signal.signal(number, interrupt)
    try:
        with suppress(asyncio.CancelledError, _Interrupted):
            if _loop_is_running():
                # Jupyter has an event loop running, and a thread can have only one.
                with ThreadPoolExecutor(1) as worker:
                    worker.submit(_finish, loop, task).result()
            else:
                _finish(loop, task)
    finally:
        for item in handlers.items():
            signal.signal(*item)
    if caught:
        signal.raise_signal(caught[0])


def _loop_is_running() -> bool:
    try:
        return asyncio.get_running_loop().is_running()
    except RuntimeError:
        return False


def _finish(loop: asyncio.AbstractEventLoop, task: asyncio.Task[None]) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_until_complete(task)
