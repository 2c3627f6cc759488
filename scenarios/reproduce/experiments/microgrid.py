"""Cortés, section 5.6: the dual and the projection algorithm, and what Assumption 5.2 costs under the AC flow."""

import copy
import time
from dataclasses import replace

import numpy as np

from controllers.methods.central import CentralMethod
from controllers.methods.microgrid.method import Microgrid, MicrogridDual, MicrogridProjection
from grid_models.grids import Grid, load_grid
from grid_models.operating_limits import VM_TOLERANCE_PU
from scenarios.reproduce.microgrid_case import AGENTS, SLOTS, MicrogridCase
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

WITHIN_PERCENT = 0.1
MOST_ITERATIONS = {False: 30_000, True: 200_000}
Curve = tuple[list[float], list[float]]


def run(full: bool, grid: str = "pandapower:case33bw") -> Reproduction:
    feeder = load_grid(grid)
    free = MicrogridCase.on(feeder)
    case = free.with_binding_band()
    optimum = case.cost(case.optimum())
    most = MOST_ITERATIONS[full]
    contenders = (
        ("microgrid-projection", MicrogridProjection, "auto", "50 to 500 iterations"),
        ("microgrid-dual", MicrogridDual, "thesis", "60,000 to 3,600,000 iterations"),
        ("microgrid-dual", MicrogridDual, "auto", ""),
    )
    rows = []
    curves = {}
    for name, method, rule, published in contenders:
        row, curve = _race(case, method(options={"predictor": "jacobi", "step_rule": rule}), optimum, most)
        steps = "the thesis's step" if rule == "thesis" else "automatic steps"
        rows.append(replace(row, method=name, case=steps, published=published))
        curves[f"{name}, {steps}"] = curve
    fast, slow = rows[:2]
    eager = _race(case, MicrogridProjection(options={"predictor": "jacobi", "step_rule": "thesis"}), optimum, 1000)[0]
    layered = case.flow(case.power_kva(MicrogridProjection().plan(case.problem()).schedules)).vm_pu
    notes = [
        f"{feeder.name}: {len(case.grid)} of its load buses (at most {AGENTS}) get a lossless battery and an inverter, "
        f"for {SLOTS} slots. The thesis's devices and profiles are not published, so these are our own. The reference "
        "is problem (5.5) in cvxpy, and both algorithms use the Jacobi predictor. Iterations are counted until the "
        f"plan stays within {WITHIN_PERCENT} % and {VM_TOLERANCE_PU} pu, or up to {most:,}.",
        f"With the thesis's step the dual algorithm needs {'' if slow.more['reached'] else 'more than '}"
        f"{slow.more['iterations'] / fast.more['iterations']:,.0f} times the iterations of the projection algorithm "
        f"and {slow.rounds / fast.rounds:,.0f} times its rounds. The thesis reports 100 or more.",
        "With the published step of 0.95 the projection algorithm "
        + (f"needs {eager.more['iterations']} iterations." if eager.more["reached"] else "does not settle in 1,000."),
        f"The lower voltage limit is {case.grid_forecast.operating_limits.vm_min_pu:.4f} pu, chosen so "
        "that it binds. With the power-flow layer the lowest AC voltage is "
        f"{layered[case.grid_forecast.node_bus].min():.4f} pu at the agents and "
        f"{np.nanmin(layered):.4f} pu anywhere.",
        _against_ac("Without voltage limits, on the grid as it is", free),
        _against_ac("The same under Assumption 5.2, with all branches at one angle", _at_one_angle(feeder, free)),
    ]
    chart = Chart("Distance from the central optimum", "Iteration", "Percent", dict(curves), log_y=True)
    return Reproduction("Storage and reactive power in a microgrid (Cortés, chapter 5)", rows, notes, [chart])


def _race(case: MicrogridCase, method: Microgrid, optimum: float, most: int) -> tuple[Row, Curve]:
    """Iterate until the plan has been near the optimum for a further quarter of its iterations, and ten more."""
    began = time.process_time()
    run = method.begin(case.problem())
    curve: Curve = ([], [])
    row = None
    due = 1
    traffic = method.channel.traffic
    for iteration in range(1, most + 1):
        run.advance()
        if iteration < min(due, most):
            continue
        due = iteration + 1 + iteration // 50
        power_kva = case.power_kva(run.schedules())
        cost = case.cost(power_kva)
        vm_pu = case.vm_pu(power_kva).min()
        curve[0].append(iteration)
        curve[1].append(100 * abs(cost - optimum) / max(abs(optimum), 1e-12))
        near = bool(
            curve[1][-1] <= WITHIN_PERCENT and vm_pu >= case.grid_forecast.operating_limits.vm_min_pu - VM_TOLERANCE_PU
        )
        if row is None or not (near and row.more["reached"]):
            ac_pu = case.flow(power_kva).vm_pu
            more = {"iterations": iteration, "reached": near, "messages": traffic.messages, "model_vm_min_pu": vm_pu}
            more |= {
                "ac_vm_min_pu": ac_pu[case.grid_forecast.node_bus].min(),
                "ac_vm_min_anywhere_pu": np.nanmin(ac_pu),
            }
            row = Row("", "", cost, optimum, traffic.rounds, time.process_time() - began, more=more)
        elif iteration > 1.25 * row.more["iterations"] + 10:
            break
    assert row is not None
    return row, curve


def _against_ac(title: str, case: MicrogridCase) -> str:
    best = case.cost(case.power_kva(CentralMethod().plan(case.problem(1e-3)).schedules), ac=True)
    gaps = []
    error_pu = 0.0
    for predictor in ("power-flow", "jacobi"):
        plan = MicrogridProjection(options={"predictor": predictor}).plan(case.problem(1e-3))
        power_kva = case.power_kva(plan.schedules)
        gaps.append(100 * (case.cost(power_kva, ac=True) - best) / max(abs(best), 1e-12))
        error_pu = np.abs(case.flow(power_kva).vm_pu[case.grid_forecast.node_bus] - case.vm_pu(power_kva)).max()
    return (
        f"{title}: under the AC flow the projection algorithm misses the optimum of `central` by {gaps[0]:.2f} % with "
        f"the power-flow layer and by {gaps[1]:.2f} % with the Jacobi predictor, whose voltages are off by up to "
        f"{error_pu:.4f} pu."
    )


def _at_one_angle(feeder: Grid, case: MicrogridCase) -> MicrogridCase:
    """The same case on a grid whose lines and transformers keep their impedances' sizes but share one angle."""
    net = copy.deepcopy(feeder.net)
    turn = case.grid.turn
    pairs = [
        ("line", "r_ohm_per_km", "x_ohm_per_km"),
        ("impedance", "rft_pu", "xft_pu"),
        ("impedance", "rtf_pu", "xtf_pu"),
    ]
    for table, r, x in pairs:
        size = np.hypot(net[table][r].to_numpy(float), net[table][x].to_numpy(float))
        net[table][r] = size * turn.real
        net[table][x] = size * turn.imag
    for table, side in (("trafo", ""), ("trafo3w", "_hv"), ("trafo3w", "_mv"), ("trafo3w", "_lv")):
        net[table][f"vkr{side}_percent"] = net[table][f"vk{side}_percent"] * turn.real
    return replace(case, grid_forecast=replace(case.grid_forecast, network=Grid(net, feeder.name).network()))
