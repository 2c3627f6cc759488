"""Arrays in, plan out: device agents, coordination methods, the message channel and the receding horizon."""

from typing import TYPE_CHECKING

from grid_models.exports import on_first_use

if TYPE_CHECKING:
    from controllers.blocks.block import Block
    from controllers.blocks.files import read_problem
    from controllers.blocks.problem import BlockProblem
    from controllers.blocks.result import BlockResult
    from controllers.blocks.solving import solve
    from controllers.blocks.vehicles import Vehicles
    from controllers.methods.own.controller import Controller

__all__ = ["Block", "BlockProblem", "BlockResult", "Controller", "Vehicles", "read_problem", "solve"]

__getattr__ = on_first_use(
    __name__,
    {
        "Block": "controllers.blocks.block",
        "BlockProblem": "controllers.blocks.problem",
        "BlockResult": "controllers.blocks.result",
        "Controller": "controllers.methods.own.controller",
        "Vehicles": "controllers.blocks.vehicles",
        "read_problem": "controllers.blocks.files",
        "solve": "controllers.blocks.solving",
    },
)
