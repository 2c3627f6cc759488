"""Feizollahi, "Large-scale unit commitment: decentralized mixed integer programming approaches" (2015), section 3.5.

Each block solves its own Lagrangian problem, which gives a lower bound and candidate binaries. Candidates are priced
exactly, which gives an upper bound, and are then cut off in every block, until the bounds meet.
"""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from controllers.communication.channel import Channel
from controllers.methods.exact.agent import ExactAgent
from controllers.methods.exact.calls import Calls
from controllers.methods.exact.relaxations import Auxiliary, Duplication
from controllers.methods.exact.rows import Rows
from controllers.methods.exact.search import ExactSearch
from controllers.methods.milp_method import DistributedMethod
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult
from grid_models.arrays import Floats
from grid_models.tables.table import Positive, Whole

Count = Annotated[Whole, Field(ge=0)]


class Exact(DistributedMethod):
    """The options of all three. docs/exact-methods.md describes them."""

    time_limit_s: Positive | None = 600.0
    iterations: Count | None = None
    start_steps: Count = 10
    steps: Annotated[Whole, Field(ge=1)] = 3
    price_step: Positive | None = None
    consensus_step: Positive | None = None
    admm_rounds: Count = 0
    tighten: bool = True

    def relaxation(self, calls: Calls, rows: Rows, safe: Floats, binaries: Sequence[int]) -> Auxiliary:
        return Auxiliary(calls, rows, safe, share=self.consensus_step is None)

    def schedule(self) -> tuple[int, int]:
        """The steps of an iteration, and in how many of them the prices move."""
        return self.steps, self.steps

    def run(self, problem: BlockProblem) -> BlockResult:
        return self.coordinate(problem, self.channel())

    def coordinate(self, problem: BlockProblem, channel: Channel) -> BlockResult:
        deadline = self.deadline()
        blocks = len(problem.blocks)
        parts = enumerate(zip(problem.blocks, problem.coupling, strict=True))
        agents = [ExactAgent(block, coupling, place, blocks, deadline) for place, (block, coupling) in parts]
        search = ExactSearch(Calls(channel, agents, deadline), self)
        reason = search.run(problem.lower, problem.upper)
        return BlockResult(
            problem.named(agent.kept[search.improvements - 1] for agent in agents) if search.improvements else None,
            bound=search.lower,
            rounds=channel.traffic.rounds,
            messages=channel.traffic.messages,
            history=search.history,
            notes=[f"Stopped by {reason}, before the bounds met. The bound is valid."] if reason else [],
            details=search.details,
        )


class ExactDuplication(Exact):
    """Algorithm 6: every block holds a copy of all binaries."""

    def relaxation(self, calls: Calls, rows: Rows, safe: Floats, binaries: Sequence[int]) -> Auxiliary:
        return Duplication(calls, rows, safe, binaries)


class ExactAuxiliary(Exact):
    """Algorithm 7: blocks know each other's patterns by label only."""


class ExactAuxiliaryIp(Exact):
    """Algorithm 8: the prices take one step, and then stand while the blocks agree on labels by 0-1 programmes."""

    def schedule(self) -> tuple[int, int]:
        return 1 + (self.steps if self.consensus_step else 1), 1
