"""The hierarchical V2G algorithm, against cvxpy, plain pandapower and its own message log."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pytest
from feeders import at, crowd, feeder, power, replay, scenario

from controllers.communication.channel import Channel
from controllers.communication.members import Outage
from controllers.fleets.vehicles.bidirectional import BidirectionalVehicles
from controllers.methods.v2g_hierarchical.method import Hierarchical
from controllers.methods.v2g_hierarchical.penalties import Penalties, theorem_step
from controllers.methods.v2g_hierarchical.tree import _radial
from grid_models.grids import load_grid
from scenarios import run
from scenarios.reproduce.experiments.v2g_hierarchical import PARENT, central_optimum, instance


def flows_kw(problem, tree, plan):
    return tree.base_kw + tree.below[:, tree.bus_of_node] @ problem.totals(plan.schedules)


def gap_percent(problem, tree, plan, optimum):
    return 100 * ((problem.cost(plan.schedules) + np.square(tree.base_kw[0]).sum()) / optimum - 1)


@cache
def optimum():
    return central_optimum(*instance(20, 0))


def evening(folder, net=None, sessions=None, changes=None, **tables):
    tables = {"grid": {"vm_min_pu": 0.9}, "time": {"step": "1h"}, "control": {"method": "v2g-hierarchical"}, **tables}
    made = scenario(folder, net or feeder(8), sessions or crowd(12, 12.0), **tables)
    return run(made, folder / "out", changes=changes or {}, overwrite=True)


@pytest.mark.parametrize(
    ("options", "faults"),
    [({}, {}), ({"step_rule": "thesis"}, {}), ({}, {"loss": 0.3, "delay": 0.2}), ({}, {"loss": 0.2, "burst": 5})],
)
def test_it_reaches_the_optimum_of_problem_1_with_the_lines_full(options, faults):
    problem, tree = instance(20, 0)
    plan = Hierarchical(Channel(**faults), options).plan_on(problem, tree)
    assert plan.status == "converged"
    assert 0 <= gap_percent(problem, tree, plan, optimum()) <= min(0.1, plan.gap_percent)
    assert 0.98 < (flows_kw(problem, tree, plan) / tree.most_kw).max() <= 1.001


def test_a_line_is_also_kept_from_feeding_back_too_much():
    problem, tree = instance(20, 0)
    free = flows_kw(problem, tree, Hierarchical().plan_on(problem, tree))[2].min()
    load_kw = tree.load_kw.copy()
    least_kw = tree.least_kw.copy()
    load_kw[0] = load_kw[2]
    load_kw[2] = 0.0
    least_kw[2] = -1.5
    assert free - tree.load_kw[2].max() < -3
    tree = replace(tree, load_kw=load_kw, least_kw=least_kw)
    plan = Hierarchical().plan_on(problem, tree)
    assert flows_kw(problem, tree, plan)[2].min() == pytest.approx(-1.5, abs=0.02)
    assert abs(gap_percent(problem, tree, plan, central_optimum(problem, tree))) < 0.1


def test_the_bounds_are_those_of_theorem_3_1_and_proposition_3_1():
    problem, tree = instance(20, 0)
    vehicles = np.array([20, 15, 5, 5, 5])
    # The deepest vehicles have three ancestors.
    assert theorem_step(tree, vehicles, np.zeros(5), 2.0) == pytest.approx(0.99 / (20 * 2 * 4))
    assert theorem_step(tree, vehicles, np.array([0, 0, 90, 50, 0]), 2.0) == pytest.approx(0.99 / (2 * 90 * 5 * 3))
    margin_kw = 8.5 - 8.5 / 1.01
    assert Penalties(tree, vehicles, 0.01).proposition_weight(7.0) == pytest.approx(120**0.5 * 7 / margin_kw**2)
    plan = Hierarchical(options={"penalty_rule": "thesis", "iterations": 300}).plan_on(problem, tree)
    assert (np.abs(flows_kw(problem, tree, plan)) <= tree.most_kw).all()
    assert problem.fleets[0].cost(plan.schedules[0], 1.0) < 1e-3


def test_only_parents_and_children_talk_and_counting_messages_equals_sending_them():
    logged = Channel(log=True)
    counted = Channel()
    plans = [Hierarchical(channel, {"iterations": 25}).plan_on(*instance(20, 0)) for channel in (logged, counted)]
    assert plans[0].schedules[0] == pytest.approx(plans[1].schedules[0], abs=1e-7)
    assert logged.traffic == counted.traffic
    parent = [*PARENT, *(1 + np.arange(20) % 4)]
    edges = {(child, parent[child]) for child in range(1, 25)}
    assert {(m.sender, m.receiver) for m in logged.log if m.topic == "demand"} == edges
    assert {(m.receiver, m.sender) for m in logged.log if m.topic != "demand"} == edges


def test_no_message_depends_on_a_batterys_size_or_charge():
    logs = []
    for more_kwh in (100.0, 300.0):
        problem, tree = instance(20, 0)
        (fleet,) = problem.fleets
        fleet = BidirectionalVehicles(fleet.charging, fleet.stored_kwh + more_kwh, 3 * more_kwh, fleet.efficiency)
        channel = Channel(log=True)
        Hierarchical(channel, {"iterations": 5}).plan_on(replace(problem, fleets=[fleet]), tree)
        logs.append(np.array([message.payload for message in channel.log]))
    assert logs[0].shape == (5 * 48, 24 + 2)
    assert logs[0] == pytest.approx(logs[1], abs=1e-6)


def test_vehicles_behind_a_dead_link_keep_their_safe_rule_and_the_others_go_on():
    problem, tree = instance(20, 0)
    plan = Hierarchical(Channel(outages=[Outage(buses=[2])]), {"iterations": 30}).plan_on(problem, tree)
    (fleet,) = problem.fleets
    (schedule,) = plan.schedules
    moved = np.abs(schedule - fleet.safe()).max(axis=(1, 2)) > 1e-3
    assert not moved[tree.bus_of_node[fleet.node] == 2].any()
    assert moved[fleet.node == 0].all()


@pytest.mark.parametrize("v2g", [False, True])
def test_in_closed_loop_the_transformer_holds_and_all_are_served(tmp_path, v2g):
    results = evening(tmp_path, changes={"ev.1.v2g": v2g})
    assert set(results.steps.status) == {"converged"}
    assert 90 < replay(feeder(8), results)[1].max() <= 100
    assert results.summary["unserved_kwh"] < 0.01


def test_when_not_all_can_be_served_the_limit_wins(tmp_path):
    results = evening(tmp_path, sessions=crowd(12, 30.0))
    assert results.branches.loading_percent.max() <= 100
    served_kwh = power(results).sum()
    assert 25 > served_kwh.min() > 0.9 * served_kwh.max() > 10


def test_a_power_cap_is_the_roots_limit(tmp_path):
    results = evening(tmp_path, sessions=crowd(), event=[{"kind": "power_cap", "at": at(2), "until": at(3), "p_kw": 9}])
    assert 8.5 < power(results).sum(axis=1).iloc[2] <= 9.001
    assert results.summary["unserved_kwh"] < 0.01


def test_vehicles_believed_to_be_cut_off_rest_when_their_line_comes_back(tmp_path):
    event = [{"kind": "line_out", "at": at(1), "until": at(2), "line": 2}]
    assert power(evening(tmp_path, event=event))["car0"].iloc[2:].tolist() == pytest.approx([0, 11])


def test_a_mesh_is_one_bus_and_the_lines_outside_it_are_kept(tmp_path):
    net = feeder(8)
    pp.create_line(net, 14, 23, 0.2, "NAYY 4x50 SE")
    results = evening(tmp_path, net)
    assert "meshed" in results.summary["notices"]
    assert 90 < results.branches.loading_percent.max() <= 100


def test_parallel_lines_are_full_when_the_shorter_one_is():
    net = feeder()
    pp.create_line(net, 13, 14, 0.2, "NAYY 4x50 SE")
    _, place, rating_kva, meshed = _radial(load_grid(net).network())
    one_kva = 3**0.5 * 400 * net.line.max_i_ka[0]
    assert not meshed
    assert rating_kva[place[[1, 3, 4]]] == pytest.approx([100, one_kva, 1.5 * one_kva], rel=1e-3)
