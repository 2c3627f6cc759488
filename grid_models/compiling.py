"""How kernels are compiled: on first use, and kept on disk wherever there is a folder to write to.

Compiling takes most of a first start. Array expressions, slice assignment, sorting and `inline="always"` each cost
about a second, so kernels are written as plain loops.
"""

import logging
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("gridloop.compiling")
_kept: dict[Callable[..., Any], bool] = {}
"""The kernels' Python functions, and whether each has a cache."""


def kernel(*, allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Compile a function that Python calls.

    Args:
        allocates: Whether it makes arrays. If not, it counts no references, and both compiles and runs faster.
        options: Those of `numba.njit`.
    """
    options |= {"no_cfunc_wrapper": True, "_nrt": allocates}

    def compiled(function: Function) -> Function:
        _kept[function] = True
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:
            # numba found no folder for its cache, as in a read-only container.
            _kept[function] = False
            return cast(Function, numba.njit(**options)(function))

    return compiled


def subroutine(*, inline: bool = False, **options: Any) -> Callable[[Function], Function]:
    """Compile a function that only kernels call, and that makes no arrays. It is cached as a part of them.

    Args:
        inline: Whether to copy it into each caller, which pays for small functions in inner loops.
        options: Those of `numba.njit`.
    """
    # Under fastmath, a copy that is called rounds one way in the process that compiled it and another way from the
    # cache. Inlined, it is the same code in both, so a first run equals later ones to the last bit.
    inline = inline or "fastmath" in options
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False, "forceinline": inline}

    def compiled(function: Function) -> Function:
        return cast(Function, numba.njit(**options)(function))

    return compiled


def missing_from_cache(compiled: Any) -> bool:
    """Whether a kernel has a cache that lacks it. It goes by the files' times, so it is only a guide."""
    function = getattr(compiled, "py_func", None)
    if function is None or not _kept[function]:
        return False
    changed = Path(function.__code__.co_filename).stat().st_mtime
    return all(index.stat().st_mtime < changed for index in _cache_indexes(compiled))


def mark_as_cached(compiled: Any) -> None:
    """For a kernel that has just been used. numba keeps its cache if the file is written again unchanged."""
    for index in _cache_indexes(compiled):
        index.touch()


def _cache_indexes(compiled: Any) -> list[Path]:
    function = compiled.py_func
    version = f"py{sys.version_info.major}{sys.version_info.minor}"
    pattern = f"{Path(function.__code__.co_filename).stem}.{function.__name__}-*.{version}*.nbi"
    return list(Path(compiled.stats.cache_path).glob(pattern))


@cache
def announce() -> None:
    """Say once in a process that it is compiling. A warning is shown in terminals and notebooks alike."""
    if all(_kept.values()):
        log.warning("Compiling Gridloop's kernels. This takes some seconds, and only on their first use.")
    else:
        log.warning(
            "Compiling Gridloop's kernels, as at every start, since there is no folder to keep them in. "
            "Set NUMBA_CACHE_DIR to one that can be written."
        )


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func in _kept:
            announce()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
