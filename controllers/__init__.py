"""Arrays in, plan out: device agents, coordination methods, the message channel and the receding horizon."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controllers.blocks.block import Block
    from controllers.blocks.files import read_problem
    from controllers.blocks.problem import BlockProblem
    from controllers.blocks.result import BlockResult
    from controllers.blocks.solving import solve
    from controllers.blocks.vehicles import Vehicles

__all__ = ["Block", "BlockProblem", "BlockResult", "Vehicles", "read_problem", "solve"]

_HOMES = {
    "Block": "blocks.block",
    "BlockProblem": "blocks.problem",
    "BlockResult": "blocks.result",
    "Vehicles": "blocks.vehicles",
    "read_problem": "blocks.files",
    "solve": "blocks.solving",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that the command line starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
