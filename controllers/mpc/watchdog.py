"""Giving up on a method that does not answer in time."""

import ctypes
import math
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from controllers.errors import SolverError
from controllers.formulation.problem import Plan, Problem

PLANNING_SHARE = 0.7
"""Of the time that is left, after which a method is to stop. The rest is for its last round and the AC check."""
MOST_STUCK = 4
LOOK_EVERY_S = 0.1
_LOCKING = ("threading", "logging", "queue", "concurrent", "asyncio")
"""An exception at the wrong line of these leaves a lock held for ever. A thread inside them is tried again later."""


class _Abandoned(BaseException):
    """Raised inside a method that was given up on."""


class AbandonedError(SolverError):
    """A method had no plan by the deadline. It may have been stopped anywhere, so it must not be used again."""


class Watchdog:
    """Runs a method in a thread, and gives up on it at the deadline. Until `allow` sets one, it only calls it."""

    def __init__(self) -> None:
        self._stuck: list[threading.Thread] = []
        self._deadline = math.inf
        self._patient = False
        self.gave_up = False

    def allow(self, seconds: float, patient: bool = False) -> float:
        """Start a step, and say when on `time.monotonic` the method should stop. If `patient`, compiling is free."""
        now = time.monotonic()
        self._deadline = now + seconds
        self._patient = patient
        self.gave_up = False
        return now + PLANNING_SHARE * seconds

    def run(self, plan: Callable[[Problem], Plan], problem: Problem) -> Plan:
        """The result of `plan`. Its corrections of the limits reach `problem` only if it answers in time."""
        if self._deadline == math.inf:
            return plan(problem)
        self._stuck = [thread for thread in self._stuck if thread.is_alive()]
        # Those that were left to finish compiling get their turn now. A new call would only queue up behind them.
        compiling = [thread for thread in self._stuck if not _interrupt(thread)]
        if compiling or len(self._stuck) >= MOST_STUCK:
            raise SolverError("it is still busy with an earlier step")
        # The fallback is checked against the limits, which an abandoned method could leave half changed.
        trial = replace(problem, limits=problem.limits.copy())
        answer = Future[Plan]()
        thread = threading.Thread(target=_work, args=(plan, trial, answer), name="gridloop-method", daemon=True)
        thread.start()
        try:
            self._wait(thread)
        finally:
            if not (answered := answer.done()):
                _interrupt(thread)
        if not answered:
            self._stuck.append(thread)
            self.gave_up = True
            raise AbandonedError("it had no plan by the deadline, and was abandoned")
        result = answer.result()
        problem.limits = trial.limits
        return result

    def _wait(self, thread: threading.Thread) -> None:
        while thread.is_alive() and (rest_s := self._deadline - (began := time.monotonic())) > 0:
            thread.join(min(rest_s, LOOK_EVERY_S))
            if self._patient and _loading(thread):
                self._deadline += time.monotonic() - began


def _work(plan: Callable[[Problem], Plan], problem: Problem, answer: Future[Plan]) -> None:
    try:
        try:
            answer.set_result(plan(problem))
        except Exception as error:
            answer.set_exception(error)
    except _Abandoned:
        pass


def _frames(thread: threading.Thread) -> list[str]:
    """The modules that a thread is inside."""
    top = sys._current_frames().get(thread.ident or 0)
    return [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(top)] if top else []


def _loading(thread: threading.Thread) -> bool:
    return any(module.startswith(("numba.", "importlib.")) for module in _frames(thread))


def _interrupt(thread: threading.Thread) -> bool:
    """End a thread at its next line of Python, lest it take the processor from later steps. False if it must go on.

    An import or a compilation that is cut short would have to start again at every step, and never finish.
    """
    if _loading(thread):
        return False
    frames = _frames(thread)
    if __name__ in frames and frames[0].partition(".")[0] not in _LOCKING:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Abandoned))
    return True
