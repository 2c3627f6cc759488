"""Dual decomposition with contracted resources."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.communication.channel import Channel
from controllers.methods.milp_method import DistributedMethod
from controllers.methods.resource_contraction.agents import BlockAgent, VehicleAgents
from controllers.methods.resource_contraction.coupling import Coupling
from controllers.methods.resource_contraction.exchange import Exchange, Interrupted
from controllers.methods.resource_contraction.search import Contraction, ContractionSearch, Settings
from controllers.methods.resource_contraction.subproblem import EmptySet, Subproblems
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult
from controllers.milp.vehicles import Vehicles
from grid_models.arrays import Floats
from grid_models.tables.table import Share, Whole


class ResourceContraction(DistributedMethod):
    """Vujanic, Mohajerin Esfahani, Goulart, Mariéthoz and Morari, "A decomposition method for large scale MILPs,
    with performance guarantees and a power system application" (2016), section 3.

    `contraction` is `uniform` for (6), `rank` for Theorem 3.4, `largest` for Remark 3.5 and `drop` for Remark 3.6.
    `adaptive` is ours: it repairs and improves the agents' points, and contracts only the rows where that fails.
    """

    contraction: Contraction = "adaptive"
    perturbation: Share = 1e-3
    iterations: Annotated[Whole, Field(ge=1)] = 500

    def run(self, problem: BlockProblem) -> BlockResult:
        return self.coordinate(problem, self.channel())

    def coordinate(self, problem: BlockProblem, channel: Channel, prices: Floats | None = None) -> BlockResult:
        """Over a given channel, and from given prices on the shared rows, such as an earlier `details["prices"]`."""
        deadline = self.deadline()
        agent_groups: list[Subproblems] = [
            VehicleAgents(block, rows)
            if isinstance(block, Vehicles) and block.separable
            else BlockAgent(block, rows, deadline)
            for block, rows in zip(problem.blocks, problem.coupling, strict=True)
        ]
        settings = Settings(self.contraction, self.perturbation, self.iterations, self.gap_percent, self.seed)
        coupling = Coupling(agent_groups, problem.lower, problem.upper)
        exchange = Exchange(channel, agent_groups, deadline)
        run = ContractionSearch(settings, coupling, exchange, lambda vectors: problem.cost(problem.named(vectors)))
        try:
            dual = run.certify(np.zeros(len(problem.lower)) if prices is None else prices * coupling.scale)
            if self.contraction == "adaptive":
                run.adapt(dual)
            elif dual.has_slack:
                run.as_published(dual.prices)
        except Interrupted as reason:
            run.notes.append(f"It was stopped by {reason}.")
        except EmptySet as agent:
            run.notes.append(f"{agent} cannot meet its own conditions.")
            run.bound = np.inf if run.vectors is None and not run.history else run.bound
        traffic = channel.traffic
        return BlockResult(
            None if run.vectors is None else problem.named(run.vectors),
            run.objective,
            run.bound,
            traffic.rounds,
            run.history,
            run.notes,
            run.details,
            traffic.messages,
        )
