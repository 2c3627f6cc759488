"""Arrays in, plan out: device agents, coordination methods, the message channel and the receding horizon."""

from typing import TYPE_CHECKING

from grid_models.lazy_exports import on_first_use

if TYPE_CHECKING:
    from controllers.communication.channel import Channel
    from controllers.communication.network_model import NetworkModel
    from controllers.methods.custom.algorithm import Agent, Coordinator
    from controllers.methods.custom.controller import Controller
    from controllers.methods.milp_files import read_problem
    from controllers.methods.milp_method import solve
    from controllers.milp.block import Block
    from controllers.milp.problem import BlockProblem
    from controllers.milp.result import BlockResult
    from controllers.milp.vehicles import Vehicles

__all__ = [
    "Agent",
    "Block",
    "BlockProblem",
    "BlockResult",
    "Channel",
    "Controller",
    "Coordinator",
    "NetworkModel",
    "Vehicles",
    "read_problem",
    "solve",
]

__getattr__ = on_first_use(
    __name__,
    {
        "Agent": "controllers.methods.custom.algorithm",
        "Coordinator": "controllers.methods.custom.algorithm",
        "Block": "controllers.milp.block",
        "BlockProblem": "controllers.milp.problem",
        "BlockResult": "controllers.milp.result",
        "Channel": "controllers.communication.channel",
        "NetworkModel": "controllers.communication.network_model",
        "Controller": "controllers.methods.custom.controller",
        "Vehicles": "controllers.milp.vehicles",
        "read_problem": "controllers.methods.milp_files",
        "solve": "controllers.methods.milp_method",
    },
)
