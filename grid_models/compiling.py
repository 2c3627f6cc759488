"""How kernels are compiled: on first use, and kept on disk wherever there is a folder to write to.

Compiling takes most of a first start. Array expressions, slice assignment, sorting and `inline="always"` each cost
about a second, so kernels are written as plain loops.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(*, allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Compile a function that Python calls.

    Args:
        allocates: Whether it makes arrays. If not, it counts no references, and both compiles and runs faster.
        options: Those of `numba.njit`.
    """
    options |= {"no_cfunc_wrapper": True, "_nrt": allocates}

    def compiled(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:
            # numba found no folder for its cache, as in a read-only container.
            return cast(Function, numba.njit(**options)(function))

    return compiled


def subroutine(*, inline: bool = False, **options: Any) -> Callable[[Function], Function]:
    """Compile a function that only kernels call, and that makes no arrays. It is cached as a part of them.

    Args:
        inline: Whether to copy it into each caller, which pays for small functions in inner loops.
        options: Those of `numba.njit`.
    """
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False, "forceinline": inline}
    return lambda function: cast(Function, numba.njit(**options)(function))
