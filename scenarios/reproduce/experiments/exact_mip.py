"""Feizollahi, "Large-scale unit commitment" (2015): Examples 1 and 2, and the exact methods' cases of section 5.3."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from controllers.methods.milp_method import solve
from controllers.milp.block import Block
from controllers.milp.generator import Generator
from controllers.milp.problem import BlockProblem
from controllers.milp.result import BlockResult
from controllers.milp.unit_commitment.model import CommitmentProblem
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, System
from scenarios.commitment import PERCENT
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

CONSENSUS_STEPS = {"exact-duplication": 10, "exact-auxiliary": 50, "exact-auxiliary-ip": 50}
AS_PUBLISHED = {"tighten": False, "admm_rounds": 50, "start_steps": 100, "steps": 10, "price_step": 0.01}
TYPES = {
    1: (455, 150, 8, 225, 5, (1000, 16.19, 0.00048), 4500, 9000),
    3: (130, 20, 5, 50, 4, (700, 16.60, 0.00200), 550, 1100),
    5: (162, 25, 6, 60, 4, (450, 19.70, 0.00398), 900, 1800),
    6: (80, 20, 3, 60, 2, (370, 22.26, 0.00712), 170, 340),
    7: (85, 25, 3, 60, 2, (480, 27.74, 0.00079), 260, 520),
    8: (55, 10, 1, 135, 0, (660, 25.92, 0.00413), 30, 60),
}
"""Table 8: most and least MW, hours up and down, ramp, hours until cold, cost polynomial, hot and cold start."""
PUBLISHED_ITERATIONS: dict[tuple[int, ...], dict[int, tuple[int | str, int | str]]] = {
    (6, 7, 8): {12: (7, 11), 24: (5, 45)},
    (3, 5, 6, 8): {12: (61, 6), 24: (118, 10)},
    (1, 5, 6, 7, 8): {12: ("over 190", 38), 24: ("over 190", "over 190")},
}
"""Tables 15 and 16, by the generators' types and the hours: of Algorithms 6 and 7."""
LIMIT_S = 30
BRIEF_PERCENT = 0.5


def example_1() -> BlockProblem:
    block = Block("all")
    x = block.variable("x", 2)
    side = block.variable("side", upper=1, integer=True)
    block.require(x[0] <= side, x[1] <= 1 - side)
    block.minimise(-x)
    block.contribute("equal", x[1] - x[0])
    return BlockProblem([block], {"equal": (0, 0)})


def example_2() -> BlockProblem:
    """With the second block's outputs limited by its own binaries, which the thesis misprints."""
    blocks = []
    for name, fixed, price, least, most, ramp in (
        ("1", (70, 70, 110), 2, 30, 100, 35),
        ("2", (48, 48, 52), 3, 20, 80, 30),
    ):
        block = Block(name)
        u = block.variable("u", 3, upper=1, integer=True)
        y = block.variable("y", 2)
        block.require(u[1] <= u[0] + u[2], y >= least * u[:2], y <= most * u[:2], y - y[::-1] <= ramp)
        block.minimise((np.array(fixed) * u).sum() + price * y.sum())
        block.contribute("demand", y)
        blocks.append(block)
    return BlockProblem(blocks, {"demand": ([90, 120], [90, 120])})


def generators(types: Sequence[int], hours: int) -> BlockProblem:
    """Three units start from off, as in Table 8. More start running, as they could not ramp up to the first hour."""
    units = []
    running = len(types) > 3
    for kind in types:
        most, least, held, ramp, cooling, costs, hot, cold = TYPES[kind]
        generator = Generator(
            [(mw, float(np.polyval(costs[::-1], mw))) for mw in np.linspace(least, most, 6).tolist()],
            ramp_up=ramp,
            ramp_down=ramp,
            min_up=held,
            min_down=held,
            start_costs=[(0, hot), (held + cooling + 1, cold)],
            on=running,
            since=held,
            output=running * most * PERCENT[-1] / 100,
        )
        units.append(GeneratingUnit(f"type {kind}", generator))
    demand_mw = np.array([PERCENT[:hours]]) / 100 * sum(TYPES[kind][0] for kind in types)
    return CommitmentProblem(System(units, demand_mw, Rules(np.zeros((3, hours)))))


def run(full: bool) -> Reproduction:
    rows = []
    charts = []
    cases = [("Example 2", example_2(), ["680"] * 3, True)]
    for types, by_hours in list(PUBLISHED_ITERATIONS.items())[: None if full else 1]:
        for hours, counts in by_hours.items():
            published = [*(f"{count} iterations" for count in counts), ""]
            cases.append(
                (f"{len(types)} generators, {hours} h", generators(types, hours), published, full and len(types) == 3)
            )
    for case, problem, published, both in cases:
        optimum = solve(problem, gap_percent=0).objective
        curves: dict[str, tuple[Sequence[float], Sequence[float]]] = {}
        for (method, step), figure in zip(CONSENSUS_STEPS.items(), published, strict=True):
            modes: dict[str, dict[str, Any]] = {method: {}}
            if both:
                modes[f"{method}, as published"] = {**AS_PUBLISHED, "consensus_step": step}
            for name, options in modes.items():
                brief = not full and case.endswith("24 h") and method != "exact-auxiliary-ip"
                limit = {"time_limit_s": LIMIT_S} if full else {}
                result = solve(problem, method, gap_percent=BRIEF_PERCENT if brief else 0, **options, **limit)
                rows.append(_row(name, case, result, optimum, figure))
                if options or not both or full:
                    curves |= _bounds(name, result)
        charts.append(Chart(f"Both bounds: {case}", "Round", "Cost", curves))
    for case, problem, penalties in (
        ("Example 1", example_1(), (0, 0.25, 0.5, 1, 2, 4, 8, 16)),
        ("Example 2", example_2(), (0, 0.1, 1, 2, 4)),
    ):
        more, chart = _augmented(case, problem, penalties)
        rows += more
        charts.append(chart)
    notes = [
        "The reference is the central optimum. `proven` says that the method's own lower bound met its objective.",
        "Rows marked as published use the thesis's constant steps and ADMM, and none of our tightening.",
        "The objectives of Table 14 do not follow from the thesis's data, so the generator cases are rebuilt from "
        "Tables 8 and 9, without reserves, and their iteration counts can be compared only roughly.",
        "In the rows of augmented-lagrangian the objective is the dual bound. With the norm it reaches the optimum at "
        "a finite penalty. With the square it never does on Example 1, although it can on other problems.",
        f"Each run stops after {LIMIT_S} s, with the bounds that it has then."
        if full
        else f"Over 24 h the two slower methods stop at a gap of {BRIEF_PERCENT} %. --full lets them finish the proof.",
    ]
    return Reproduction("Exact decentralised mixed-integer programming (Feizollahi, 2.5 and 5.3)", rows, notes, charts)


def _row(method: str, case: str, result: BlockResult, optimum: float, published: str) -> Row:
    more = {"bound": result.bound, "proven": result.gap_percent < 1e-6}
    more |= {key: result.details[key] for key in ("iterations", "explored")}
    return Row(method, case, result.objective, optimum, result.rounds, result.seconds, published, more)


def _bounds(name: str, result: BlockResult) -> dict[str, tuple[Sequence[float], Sequence[float]]]:
    """From the end of the relaxation, before which the lower bound is far below the rest."""
    start = result.details["relaxation"]
    late = [point for point in result.history if start is not None and point.bound >= start]
    solved = [point for point in late if np.isfinite(point.objective)]
    return {
        f"{name}: upper": ([point.round for point in solved], [point.objective for point in solved]),
        f"{name}: lower": ([point.round for point in late], [point.bound for point in late]),
    }


def _augmented(case: str, problem: BlockProblem, penalties: Sequence[float]) -> tuple[list[Row], Chart]:
    rows = []
    curves: dict[str, tuple[Sequence[float], Sequence[float]]] = {}
    for kind in ("norm", "square"):
        results = [solve(problem, "augmented-lagrangian", penalty=penalty, augmenting=kind) for penalty in penalties]
        curves[kind] = (penalties, [result.objective - result.bound for result in results])
        for penalty, r in list(zip(penalties, results, strict=True))[1::3]:
            published = f"at most {max(-0.5, -0.25 / penalty):g}" if (case, kind) == ("Example 1", "square") else ""
            name = f"{case}, penalty {penalty:g}"
            rows.append(
                Row(f"augmented-lagrangian, {kind}", name, r.bound, r.objective, r.rounds, r.seconds, published)
            )
    return rows, Chart(f"The augmented Lagrangian's duality gap: {case}", "Penalty", "Optimum less bound", curves)
