"""`cutting-plane`, `peer-admm` and `self-triggered`: against central solves, and by what their messages show."""

from dataclasses import astuple, is_dataclass, replace

import cvxpy as cp
import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from feeders import at, crowd, feeder, power, replay, scenario

from controllers.communication.channel import Channel
from controllers.communication.members import COORDINATOR, Outage
from controllers.fleets.vehicles.charging import EvFleet, presence
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost
from controllers.formulation.problem import Problem
from controllers.methods.central import CentralMethod
from controllers.methods.peers.master import REGULARISER, solve_master
from controllers.methods.peers.self_triggered import trigger_time
from controllers.methods.registry import METHODS
from scenarios import run
from scenarios.reproduce.experiments import cutting_plane, self_triggered
from scenarios.reproduce.peer_night import feeder_links, night
from scenarios.reproduce.reproduction import run_experiment

OBJECTIVE = {"cutting-plane": "cost", "peer-admm": "cost", "self-triggered": "flatten"}
TREE = feeder_links(12, 6, 1)
WIDE = {"vm_min_pu": 0.5, "vm_max_pu": 1.5}


def solve(method, problem, options=None, **conditions):
    channel = Channel(seed=3, **conditions)
    return METHODS[method].load()(channel, options).plan(problem), channel


def excess_kw(problem, plan):
    return problem.limits.excess(problem.totals(plan.schedules)).max(initial=0.0)


def unmet(problem, plan):
    return max((f.need - x.sum(axis=(1, 2))).max() for f, x in zip(problem.fleets, plan.schedules, strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_the_agents_programme_matches_cvxpy_from_cold_and_from_a_subset(seed):
    rng = np.random.default_rng(seed)
    owners = 5
    slots = 6
    cuts = 40
    owner = np.r_[np.arange(owners), rng.integers(owners, size=cuts - owners)]
    slope = rng.random((cuts, slots)) if seed % 2 else rng.integers(2, size=(cuts, slots)).astype(float)
    slope[:owners] = 0.0
    intercept = np.where(np.arange(cuts) < owners, 30.0, slope @ rng.integers(1, 4, slots))
    room = rng.uniform(0.2, 2.5, slots)
    d = cp.Variable(owners)
    pi = cp.Variable(slots, nonneg=True)
    gain = cp.sum(d) - room @ pi - REGULARISER / 2 * cp.sum_squares(pi)
    optimum = cp.Problem(cp.Maximize(gain), [d[owner] <= intercept + slope @ pi]).solve(solver="CLARABEL")
    for stages in ([cuts], [3, 15, cuts]):
        weight = np.zeros(cuts)
        price = np.zeros(slots)
        priced = np.zeros(slots, bool)
        for k in stages:
            solve_master(owner[:k], intercept[:k], slope[:k], room, weight[:k], price, priced, 1e-7)
        lowest = [(intercept + slope @ price)[owner == o].min() for o in range(owners)]
        assert sum(lowest) - room @ price == pytest.approx(optimum, abs=1e-3)
        assert weight @ intercept == pytest.approx(optimum, abs=1e-3)
        assert np.bincount(owner, weight) == pytest.approx(1.0)
        assert (weight @ slope <= room + 1e-4).all()
        assert solve_master(owner, intercept, slope, room, weight, price, priced, 1e-7) == 0


@pytest.mark.parametrize("seed", range(15))
def test_cutting_planes_agree_despite_ties_twins_closed_slots_and_too_little_room(seed):
    rng = np.random.default_rng(seed)
    count, slots = rng.integers(1, 9, 2)
    arrival = rng.uniform(0, slots - 0.5, count) * (seed % 3 > 0)
    upper_kw = (rng.choice([3.7, 22, 150], (count, 1)) if seed % 3 else 11) * presence(
        arrival, np.full(count, slots), slots
    )
    need = upper_kw.sum(axis=1) * (rng.uniform(0, 1.1, count) if seed % 3 else 0.3)
    room = rng.choice([0, 0.3, 0.6, np.inf], slots) * upper_kw.max(axis=1).sum()
    fleet = EvFleet(list(map(str, range(count))), np.zeros(count, int), upper_kw, need, 1.0)
    limits = Limits(np.ones((1, 1)), room[None], np.full((1, 1), 1e-3))
    problem = Problem([fleet], 1, energy_cost(rng.choice([-20.0, 80, 90], slots), 1.0, 1), limits)
    plan, _ = solve("cutting-plane", problem, loss=0.2, jitter=1, topology="ring")
    assert plan.status == "unchecked"
    assert excess_kw(problem, plan) < 0.01
    assert plan.objective == pytest.approx(CentralMethod().plan(problem).objective, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("method", OBJECTIVE)
@pytest.mark.parametrize(
    "conditions",
    [
        {"links": TREE},
        {"loss": 0.3, "burst": 3, "delay": 1.2, "jitter": 2, "slowest_clock": 3},
        {"topology": ["ring", "random"], "change_every": 2, "loss": 0.1},
    ],
)
def test_the_optimum_is_reached_on_a_faulty_network(method, conditions):
    problem = night(12, 1, OBJECTIVE[method])
    if method == "self-triggered" and "links" in conditions:
        conditions = {"links": [*TREE, ("coordinator", "ev0")]}
    plan, _ = solve(method, problem, **conditions)
    optimum = CentralMethod().plan(problem).objective
    assert plan.status == "unchecked"
    assert plan.objective == pytest.approx(optimum, rel=1e-3)
    assert plan.bound <= optimum * (1 + 1e-6)
    assert excess_kw(problem, plan) < 0.02


@pytest.mark.parametrize("method", ["cutting-plane", "peer-admm"])
def test_late_joiners_are_silent_until_they_join_even_if_the_rest_have_stopped(method):
    problem = night(12, 1)
    plan, channel = solve(method, problem, {"late_share": 0.25, "late_round": 60}, links=TREE, log=True)
    assert min(m.round for m in channel.log if max(m.sender, m.receiver) >= 9) == 60
    assert plan.objective == pytest.approx(CentralMethod().plan(problem).objective, rel=1e-3)


def test_one_way_links_serve_cutting_planes_and_are_reported_by_admm():
    problem = night(12, 1)
    plan, _ = solve("cutting-plane", problem, topology="ring", directed=True)
    assert plan.objective == pytest.approx(CentralMethod().plan(problem).objective, rel=1e-3)
    plan, channel = solve("peer-admm", problem, topology="ring", directed=True)
    assert "both ways" in channel.notices["topology"]
    assert "no-agreement" in plan.notices


@pytest.mark.parametrize("method", OBJECTIVE)
@pytest.mark.parametrize("conditions", [{"loss": 1}, {"outages": [Outage(devices=["ev0", "ev5"])]}, {"rounds": 1}])
def test_without_talk_every_vehicle_is_served_and_no_small_gap_is_claimed(method, conditions):
    problem = night(12, 1, OBJECTIVE[method])
    plan, channel = solve(method, problem, **conditions)
    assert unmet(problem, plan) < 1e-4
    assert not plan.gap_percent < 0.1
    assert ("no-agreement" in plan.notices) == (excess_kw(problem, plan) > 0.1)
    assert (plan.status == "round limit") == ("rounds" in conditions) == (channel.traffic.rounds == 1)


@pytest.mark.parametrize("method", OBJECTIVE)
def test_a_passed_deadline_ends_the_talk(method):
    plan, channel = solve(method, replace(night(12, 1, OBJECTIVE[method]), deadline=0.0))
    assert (plan.status, channel.traffic.rounds) == ("deadline", 1)


@pytest.mark.parametrize("method", ["cutting-plane", "peer-admm"])
def test_only_neighbours_talk(method):
    _, channel = solve(method, night(12, 1), links=TREE, loss=0.1, log=True, rounds=60)
    assert {frozenset((f"ev{m.sender}", f"ev{m.receiver}")) for m in channel.log} == set(map(frozenset, TREE))
    assert len(channel.log) == channel.traffic.messages


def test_cuts_and_the_room_travel_one_link_a_round():
    _, channel = solve("cutting-plane", night(12, 1), links=TREE, log=True)
    hops = dict(nx.shortest_path_length(nx.Graph((int(a[2:]), int(b[2:])) for a, b in TREE)))
    for m in channel.log:
        cuts = m.payload
        assert all(made + hops[o][m.sender] <= m.round for o, made in zip(cuts.owner, cuts.serial, strict=True))
        assert (cuts.room is not None) == (hops[0][m.sender] < m.round)


def test_players_talk_only_to_the_meter_which_tells_them_sums_when_their_time_is_up():
    problem = night(12, 1, "flatten")
    _, channel = solve("self-triggered", problem, log=True)
    due = {}
    energy = problem.fleets[0].need
    for m in channel.log:
        if m.topic == "leg":
            assert m.receiver == COORDINATOR
            due[m.sender] = m.round + m.payload[-1]
        else:
            assert (m.sender, m.round) == (COORDINATOR, due[m.receiver])
            assert m.payload[:-1].sum() == pytest.approx(energy.sum() - energy[m.receiver])
    assert len({m.payload[-1] for m in channel.log if m.topic == "leg"}) > 1


@pytest.mark.parametrize("method", OBJECTIVE)
def test_no_message_carries_private_parameters(method):
    """Two fleets that differ in who has which charger, but act alike, cannot be told apart by all that is said."""

    def numbers_said(ratings, need_scale=1.0):
        problem = night(12, 1, OBJECTIVE[method])
        old = problem.fleets[0]
        upper_kw = old.upper_kw.copy()
        upper_kw[:2] *= np.array(ratings)[:, None] / 3.3
        fleet = EvFleet(old.names, old.node, upper_kw, old.need * need_scale, 1.0)
        _, channel = solve(method, replace(problem, fleets=[fleet]), log=True, rounds=40)
        parts = [astuple(m.payload) if is_dataclass(m.payload) else [m.payload] for m in channel.log]
        return np.concatenate([np.ravel(part) for payload in parts for part in payload if part is not None])

    said = numbers_said([32.0, 64.0])
    assert np.allclose(said, numbers_said([64.0, 32.0]), atol=1e-6)
    assert not np.array_equal(said, numbers_said([32.0, 64.0], 0.9))


def test_the_trigger_time_solves_the_rule():
    linear, square, threat = np.random.default_rng(0).uniform(0.1, 9, (3, 50))
    threat[0] = 0.0
    left = np.exp(-trigger_time(linear, square, threat, np.full(50, 0.05)))
    assert ((left > 0) & (left < 1)).all()
    assert linear * left + square * left**2 - threat * (1 - left) == pytest.approx(0.05)


def test_the_potential_never_rises_and_a_finer_clock_lets_the_rule_set_the_waits():
    problem = night(6, 1, "flatten")
    options = {"min_wait": 1e-3}
    costs = [solve("self-triggered", problem, options, rounds=k)[0].objective for k in (1, 20, 60, 200, 500)]
    assert (np.diff(costs) < 0).all()
    _, channel = solve("self-triggered", problem, options, rounds=100, log=True)
    assert max(m.payload[-2] for m in channel.log if m.topic == "leg") > 3


@pytest.mark.parametrize("method", ["cutting-plane", "peer-admm"])
def test_in_closed_loop_the_transformer_and_a_cap_hold(tmp_path, method):
    """Behind a medium-voltage line, so that the transformer is not the first branch."""
    net = feeder()
    net.ext_grid["bus"] = pp.create_bus(net, 20.0, index=1)
    pp.create_line(net, 1, 5, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    sessions = [*crowd(10, buses=(11, 12, 22)), ("late", 12, 1, 4, 9.0, 11.0)]
    tables = {
        "time": {"step": "1h"},
        "control": {"method": method},
        "communication": {"loss": 0.1, "topology": "feeder-tree"},
        "event": [{"kind": "power_cap", "at": at(3), "until": at(4), "p_kw": 12}],
    }
    results = run(scenario(tmp_path, net, sessions, grid=WIDE, **tables), tmp_path / "out")
    assert results.summary["unserved_kwh"] < 0.01
    assert 97 < replay(net, results)[1].max() < 100.1
    assert power(results).sum(axis=1).iloc[3] == pytest.approx(12, abs=0.02)


def test_in_closed_loop_self_triggered_fills_the_valley_like_central(tmp_path):
    totals = {}
    for method in ("self-triggered", "central"):
        tables = {"time": {"step": "1h"}, "control": {"method": method, "objective": "flatten"}}
        sessions = [*crowd(4), ("brief", 12, 0, 1, 9.0, 11.0), ("late", 12, 2, 4, 9.0, 11.0)]
        made = scenario(tmp_path, sessions=sessions, grid=WIDE, communication={"loss": 0.2}, **tables)
        totals[method] = power(run(made, tmp_path / method)).sum(axis=1).to_numpy()
    assert totals["self-triggered"] == pytest.approx(totals["central"], abs=0.4)


def test_the_experiments_reach_the_optimum(monkeypatch):
    monkeypatch.setattr(cutting_plane, "CASES", cutting_plane.CASES[:2])
    cuts, admm = run_experiment("cutting-plane").rows
    assert cuts.rounds < cuts.more["stops_at"] < admm.rounds
    assert cuts.more["excess_kw"] < 1e-3 < cuts.more["excess_by_11_kw"]
    triggered, periodic = self_triggered._pair(36, "", {}, {})
    assert triggered.more["messages"] < 0.9 * periodic.more["messages"]
    assert max(abs(row.gap_percent) for row in (cuts, admm, triggered, periodic)) < 0.1
