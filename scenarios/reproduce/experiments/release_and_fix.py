"""Feizollahi, "Large-Scale Unit Commitment" (2015), sections 5.1 and 5.2: Tables 2, 4, 5 and 13."""

from typing import Any

from controllers.methods.milp_method import solve
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult
from scenarios.commitment import commitment_problem
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

PUBLISHED = {
    14: {3: "< 0.01 %", 7: "0.17 %", 14: "0.29 %"},
    57: {3: "< 0.01 %", 10: "< 0.01 %"},
    118: {4: "0.14 %", 10: "< 0.01 %", 20: "< 0.01 %"},
}
"""By buses and regions."""
LOSSY_REGIONS = {14: 3, 57: 10, 118: 10}
HARDER = {"min_output": 0.3, "reserves": (0.03, 0.03, 0.05)}
LARGE_LIMIT_S = 900


def run(full: bool) -> Reproduction:
    rows: list[Row] = []
    quick: dict[str, float] = {} if full else {"gap_percent": 0.3, "cycles": 2}
    curves: dict[str, tuple[list[int], list[float]]] = {}

    def compare(case: str, problem: BlockProblem, runs: list[tuple[str, dict[str, Any], str]], **limit: float) -> None:
        central = solve(problem, "central", **limit or {"gap_percent": 0.01, "time_limit_s": 300})
        results = [solve(problem, method, **options, **limit or quick) for method, options, _ in runs]
        # If HiGHS has found no schedule in its time, the best bound is the only reference.
        reference = central.objective if central.solution else max(result.bound for result in (central, *results))
        rows.append(_row("central", case, central, reference, ""))
        for (method, options, published), result in zip(runs, results, strict=True):
            label = f"{case}, {options['regions']} regions"
            label += f", {100 * options['loss']:g} % loss" if "loss" in options else ""
            rows.append(_row(method, label, result, reference, published))
            found = [step for step in result.history if step.objective < float("inf")]
            if method == "release-and-fix" and len(found) > 1:
                curves[label] = [p.round for p in found], [100 * (p.objective / reference - 1) for p in found]

    for buses, published in PUBLISHED.items():
        grid = f"pandapower:case{buses}"
        middle = {"regions": LOSSY_REGIONS[buses]}
        runs: list[tuple[str, dict[str, Any], str]] = [
            ("release-and-fix", {"regions": count}, figure) for count, figure in published.items()
        ]
        runs += [("release-and-fix", {**middle, "loss": loss}, "") for loss in (0.01, 0.05)]
        rivals = [("plain-admm", middle, ""), ("self-commitment", middle, "")]
        compare(f"{buses} buses", commitment_problem(grid), runs + (rivals if full else []))
        if full or buses == 14:
            runs = [("release-and-fix", middle, ""), *rivals]
            compare(f"{buses} buses, minimum outputs and reserves", commitment_problem(grid, **HARDER), runs)
    if full:
        runs = [
            ("release-and-fix", {"regions": 100, "cycles": 2}, "0.11 to 0.22 %"),
            ("self-commitment", {"regions": 100}, "10.1 %"),
        ]
        large = commitment_problem("pandapower:case3120sp")
        compare("3120 buses", large, runs, gap_percent=0.2, time_limit_s=LARGE_LIMIT_S)
    notes = [
        "Each objective is the true cost of a schedule that passed the feasibility check, and the reference is that of "
        "central HiGHS, or the best lower bound if that found none. `proven_gap_percent` is to the method's own bound. "
        "The thesis reports augmented objectives with residuals left over, on other draws of the data.",
        "`seconds` is the wall time in one process. `core_per_region_s` adds up the CPU time of the slowest region in "
        "each exchange and that of the coordinator, and leaves out the delay of a real network.",
        "As saved, the 14-, 57- and 118-bus grids have no minimum outputs, no-load costs or binding lines, which makes "
        "their commitment easy. The harder rows add a minimum output of 30 % and reserves of 3, 3 and 5 % of demand.",
    ]
    charts = [Chart("The best schedule so far", "Rounds", "Above central (%)", dict(curves))] if curves else []
    return Reproduction("Unit commitment by regions (Feizollahi, chapter 5)", rows, notes, charts)


def _row(method: str, case: str, result: BlockResult, reference: float, published: str) -> Row:
    more = {key: result.details.get(key) for key in ("core_per_region_s", "iterations")}
    more |= {"proven_gap_percent": result.gap_percent, "messages": result.messages}
    return Row(method, case, result.objective, reference, result.rounds, result.seconds, published, more)
