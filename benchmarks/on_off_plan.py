"""`resource-contraction` against HiGHS to the same certified gap, on 1,000 V2G vehicles of Vujanic et al.'s Table 1.

Target: 100 times faster. HiGHS is stopped once that is proven. Both times include the check of the answer.
"""

import time

from controllers import BlockProblem, BlockResult, solve
from scenarios.reproduce.experiments.resource_contraction import instance

TARGET = 100


def timed(problem: BlockProblem, method: str, **options: float) -> tuple[float, BlockResult]:
    began = time.process_time()
    result = solve(problem, method, **options)
    cpu_s = time.process_time() - began
    print(
        f"{method:<21} {result.seconds:7.2f} s ({cpu_s:.2f} s of CPU)  cost {result.objective:.4f}, "
        f"bound {result.bound:.4f}, gap {result.gap_percent:.3f} %"
    )
    return cpu_s, result


def main() -> None:
    solve(instance(20, v2g=True), "resource-contraction")  # Compiles the kernels.
    problem = instance(1000, v2g=True)
    runs = sorted((timed(problem, "resource-contraction") for _ in range(3)), key=lambda run: run[1].seconds)
    ours_cpu_s, ours = runs[1]
    cpu_s, central = timed(problem, "central", gap_percent=ours.gap_percent, time_limit_s=1.2 * TARGET * ours.seconds)
    reached = central.status == "optimal"
    print(
        f"HiGHS {'reached that gap after' if reached else 'had not reached that gap after'} "
        f"{central.seconds / ours.seconds:.0f} times our median time, and {cpu_s / ours_cpu_s:.0f} times our CPU time. "
        f"The target is {TARGET}."
    )


if __name__ == "__main__":
    main()
