"""The whole problem handed to HiGHS, as the reference."""

import time

import numpy as np

from controllers.methods.milp_method import BlockMethod
from controllers.milp.highs import HighsModel
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult, Progress
from grid_models.errors import InputError


class Central(BlockMethod):
    def run(self, problem: BlockProblem) -> BlockResult:
        began = time.perf_counter()
        deadline = self.deadline()
        milp = problem.milp()
        model = HighsModel(milp)
        model.highs.setOptionValue("mip_heuristic_run_feasibility_jump", True)
        answer = model.solve(deadline - time.perf_counter(), self.gap_percent)
        if answer.status == "unbounded":
            raise InputError("The cost has no lower limit, if the problem has a solution at all. Bound its variables.")
        notes = ["HiGHS was stopped at the time limit."] if answer.status == "stopped" else []
        if answer.x is None:
            return BlockResult(None, bound=answer.bound, notes=notes)
        ends = np.cumsum([block.size for block in problem.blocks])[:-1]
        solution = problem.named(np.split(answer.x, ends))
        if problem.violations(solution):
            solution = problem.named(np.split(model.polished(answer.x, milp.lower, milp.upper), ends))
        history = [Progress(0, time.perf_counter() - began, answer.objective, answer.bound)]
        return BlockResult(solution, bound=answer.bound, history=history, notes=notes)
