"""Release-and-fix: regions commit their own generators, and agree on the rest by consensus ADMM.

Feizollahi, "Large-Scale Unit Commitment: Decentralized Mixed Integer Programming Approaches" (2015), sections 3.4, 4.3
and 4.4. docs/unit-commitment.md lists what is ours.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field

from controllers.communication.channel import Channel
from controllers.communication.members import Members
from controllers.methods.milp_method import DistributedMethod
from controllers.methods.release_and_fix.consensus import Consensus
from controllers.methods.release_and_fix.partition import Regions, find_regions
from controllers.methods.release_and_fix.region_pool import NoAnswer, RegionPool, client_for, region_data
from controllers.methods.release_and_fix.stages import Stages
from controllers.milp.problem import BlockProblem, Solution
from controllers.milp.result import BlockResult
from controllers.milp.unit_commitment.model import CommitmentProblem
from controllers.milp.unit_commitment.system import System
from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError
from grid_models.tables.table import NonNegative, Positive, Table, Whole

if TYPE_CHECKING:
    from distributed import Client

SPARE_CYCLES = 3
"""Allowed while there is no feasible schedule at all."""
MOST_IDLE = 3
"""Cycles in a row that find no new binaries."""
MOST_GROUPS = 8
"""Turns in which the regions make their binaries whole."""


def _number_or_lists(value: Any) -> Any:
    if isinstance(value, bool) or not (value is None or isinstance(value, int) or np.iterable(value)):
        raise ValueError("give a number of regions, or a list of each region's bus labels or generator names")
    return value


Count = Annotated[Whole, Field(ge=1)]


class Options(Table):
    """Those that a closed loop shares."""

    regions: Annotated[
        Count | Annotated[list[list[Whole | str]], Field(min_length=1)] | None, BeforeValidator(_number_or_lists)
    ] = None
    penalty: Annotated[Positive, Field(le=1000)] = 1.0
    iterations: Count = 2000
    cycles: Count = 12
    cuts: bool = True
    workers: Annotated[Count, Field(le=1024)] | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class CommitmentWarmStart:
    """What starts the next window. Each region keeps its own part, so none of it is sent."""

    penalty: float
    price: Floats
    on: dict[str, Floats]
    networks: list[tuple[Floats, Floats] | None]

    def shifted(self, passed: int, slots: int) -> Self:
        at = np.minimum(np.arange(slots) + passed, self.price.shape[1] - 1)
        networks = [own and (own[0][:, at], own[1]) for own in self.networks]
        return type(self)(self.penalty, self.price[:, at], {name: on[at] for name, on in self.on.items()}, networks)


class ReleaseAndFix(DistributedMethod, Options):
    gap_percent: NonNegative = 0.1

    def run(self, problem: BlockProblem) -> BlockResult:
        if not isinstance(problem, CommitmentProblem):
            raise InputError("This method commits generators. Give it a PGLib-UC file or a [commitment] file.")
        deadline = self.deadline()
        regions = find_regions(problem.system, self.regions)
        with client_for(self.workers, self.scheduler) as client:
            result, _ = self.coordinate(problem.system, regions, self.channel(), deadline, client)
        return replace(result, solution=result.solution and problem.completed(result.solution))

    def coordinate(
        self,
        system: System,
        regions: Regions,
        channel: Channel,
        deadline: float,
        client: "Client | None" = None,
        memory: CommitmentWarmStart | None = None,
        members: Members | None = None,
    ) -> tuple[BlockResult, CommitmentWarmStart | None]:
        """The result holds only the plants' values, and has not been checked."""
        began = time.perf_counter()
        notes = []
        stages = None
        pool = RegionPool(region_data(system, regions), members or Members.of(regions.count), channel, client)
        try:
            admm = Consensus(pool, np.array([system.demand_mw.sum(axis=0), *system.rules.required.values()]), deadline)
            admm.set_penalty(self.penalty if memory is None else memory.penalty)
            if memory is not None and len(memory.networks) == pool.count and memory.price.shape == admm.need.shape:
                admm.set_price(memory.price)
                pool.run(
                    "recall", {k: (memory.on, own, admm.penalty * admm.level) for k, own in enumerate(memory.networks)}
                )
            self._search(stages := Stages(admm, self.iterations, began))
        except NoAnswer as error:
            notes.append(f"The search ended early: {error}.")
        if stages is None:
            return BlockResult(
                None, rounds=channel.traffic.rounds, messages=channel.traffic.messages, notes=notes
            ), None
        if stages.spent:
            notes.append(
                f"The search was stopped at its limit of {'time' if admm.seconds_left <= 0 else 'iterations'}."
            )
        solution: Solution | None = None
        memory = None
        nothing = dict.fromkeys(pool.everyone, ())
        if stages.objective < math.inf:
            solution = {name: own for part in pool.run("schedule", nothing).values() for name, own in part.items()}
            on = {unit.name: solution[unit.name]["on"] for unit in system.units}
            memory = CommitmentWarmStart(
                stages.relaxed_penalty, stages.best_price, on, list(pool.run("remember", nothing).values())
            )
        ends = regions.of_node[system.network.ends] if system.network else np.zeros((0, 2))
        details = {
            "regions": regions.count,
            "boundary_lines": int((ends[:, 0] != ends[:, 1]).sum()),
            "iterations": admm.iterations,
            **stages.counts,
            "lost_messages": channel.traffic.lost,
            "core_per_region_s": pool.core_per_region_s,
        }
        rounds = channel.traffic.rounds
        messages = channel.traffic.messages
        return BlockResult(solution, math.inf, stages.bound, rounds, stages.history, notes, details, messages), memory

    def _search(self, stages: Stages) -> None:
        admm = stages.admm
        rng = np.random.default_rng(self.seed)
        stages.relax(self.cuts)
        able = np.flatnonzero(admm.size[:, 0, 0])
        idle = 0
        stages.release_in_turn(_groups(able, MOST_GROUPS))
        for cycle in range(1, self.cycles + SPARE_CYCLES + 1):
            stages.counts["cycles"] = cycle
            stages.release(_groups(rng.permutation(able), MOST_GROUPS // 2))
            # As in 5.2.2, a cycle that finds no new binaries lowers the penalty.
            idle = 0 if stages.fix() else idle + 1
            if stages.objective == math.inf and not stages.spent:
                continue
            if stages.spent or stages.gap_percent <= self.gap_percent or cycle >= self.cycles or idle == MOST_IDLE:
                return
            admm.pool.tell("restore")
            admm.set_penalty(stages.relaxed_penalty * 0.6**idle)
            admm.set_price(stages.best_price)
            chosen = rng.permutation(able)[: len(able) // 2 + 1]
            stages.converge("relax", 15, ["relax" if k in chosen else "fix" for k in admm.pool.everyone], adapt=False)
            stages.release_in_turn(_groups(chosen, MOST_GROUPS // 2))


def _groups(regions: Ints, most: int) -> list[list[int]]:
    """Dealt out, since regions with neighbouring numbers lie side by side."""
    return [regions[first::most].tolist() for first in range(min(most, len(regions)))]
