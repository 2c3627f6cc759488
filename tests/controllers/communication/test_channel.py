"""The channel's faults against their own statistics, and its graphs against networkx."""

import networkx as nx
import numpy as np
import pytest
from feeders import feeder

from controllers.communication.channel import Channel
from controllers.communication.members import COORDINATOR, Members, Outage
from grid_models.grids import load_grid


def history(channel, agents=200, rounds=200):
    """`(rounds, agents)`: the round of the newest broadcast that each has heard."""
    box = channel.star(agents).broadcast("round", np.zeros(agents))
    heard = []
    for now in range(1, rounds + 1):
        channel.begin_round()
        heard.append(box.send(now).copy())
    return np.array(heard)


def ages(channel, **sizes):
    heard = history(channel, **sizes)
    return np.arange(1, len(heard) + 1)[:, None] - heard


def graph(peers):
    made = nx.empty_graph(peers.agents, nx.DiGraph)
    made.add_edges_from(np.column_stack([peers.sender, peers.receiver])[peers.active].tolist())
    return made


def on_feeder(*labels):
    network = load_grid(feeder()).network()
    return Members([f"d{k}" for k in range(len(labels))], np.searchsorted(network.buses, labels), network)


@pytest.mark.parametrize(("burst", "run"), [(1, 1 / 0.7), (6, 6)])
def test_loss_has_its_mean_and_its_bursts_their_length(burst, run):
    channel = Channel(loss=0.3, burst=burst, seed=1)
    age = ages(channel)
    assert (age > 0).mean() == pytest.approx(0.3, abs=0.015)
    assert (age > 0).sum() / (age == 1).sum() == pytest.approx(run, rel=0.06)
    assert (channel.traffic.lost, channel.traffic.messages) == ((age > 0).sum(), age.size)


def test_draws_follow_the_seed_and_the_step():
    first, again, other, later = (Channel(loss=0.5, seed=seed) for seed in (1, 1, 2, 1))
    later.begin_step(1)
    first, again, other, later = (history(channel, 20, 20) for channel in (first, again, other, later))
    assert (first == again).all()
    assert (first != other).any()
    assert (first != later).any()


def test_delay_is_in_rounds_and_its_fraction_is_a_share():
    assert (ages(Channel(delay=2), rounds=10)[2:] == 2).all()
    age = ages(Channel(delay=0.1))
    assert (age.max(), age.mean()) == (1, pytest.approx(0.1, abs=0.01))


def test_an_overtaken_value_never_replaces_a_newer_one():
    age = ages(Channel(jitter=5))
    assert age.max() == 5
    assert np.diff(age, axis=0).max() == 1


def test_objects_go_to_neighbours_only_and_arrive_when_due():
    channel = Channel(topology="ring", delay=1, log=True)
    peers = channel.peers(5)
    channel.begin_round()
    peers.tell_neighbours(0, "cuts", {"rows": np.ones((2, 3)), "cost": 1.0})
    with pytest.raises(ValueError, match="no link"):
        peers.send(0, 2, "cuts", 1.0)
    assert not peers.receive(1)
    channel.begin_round()
    assert [len(peers.receive(agent)) for agent in (1, 2, 4, 1)] == [1, 0, 1, 0]
    assert [(m.receiver, m.round, m.fate) for m in channel.log] == [(1, 1, "late"), (4, 1, "late")]
    assert channel.traffic.bytes == 2 * 7 * 8


@pytest.mark.parametrize("agents", [1, 2, 3, 40])
@pytest.mark.parametrize("topology", ["star", "ring", "random", "complete"])
def test_every_topology_is_connected_and_knows_its_diameter(topology, agents):
    peers = Channel(topology=topology, seed=agents).peers(agents)
    assert peers.diameter == nx.diameter(graph(peers))
    assert (peers.sender[peers.reverse] == peers.receiver).all()
    if agents == 40:
        assert len(peers) == {"star": 78, "ring": 80, "random": 160, "complete": 1560}[topology]


def test_the_feeder_tree_follows_the_cables_past_buses_without_an_agent():
    channel = Channel(topology="feeder-tree")
    members = on_feeder(14, 12, 23, 14)
    assert {frozenset(edge) for edge in graph(channel.peers(members)).edges} == {
        frozenset(edge) for edge in [(0, 1), (0, 3), (1, 2)]
    }
    assert channel.star(members).hops()[:4].tolist() == [2, 1, 1, 3]


def test_a_users_graph_may_name_devices_and_buses():
    channel = Channel(links=[["coordinator", 12], [12, 13], [13, "d0"], ["d0", "gone"], ["gone", 23]])
    assert channel.star(on_feeder(14, 12, 23)).hops()[:3].tolist() == [2, 1, np.inf]
    channel.peers(on_feeder(14, 12, 23))
    assert "2 groups" in channel.notices["partition"]


def test_graphs_take_turns():
    channel = Channel(links=[[(0, 1)], [(1, 2)]], change_every=2, directed=True)
    peers = channel.peers(3)
    seen = []
    for _ in range(5):
        channel.begin_round()
        seen += graph(peers).edges
    assert seen == [(0, 1), (0, 1), (1, 2), (1, 2), (0, 1)]


def test_a_relayed_message_risks_every_hop():
    age = ages(Channel(topology="ring", loss=0.2), agents=6, rounds=1500)
    assert (age == 0).mean(axis=0) == pytest.approx(0.8 ** np.array([1, 2, 3, 3, 2, 1]), abs=0.04)


@pytest.mark.parametrize(("partition", "working"), [(False, {(2, 3)}), (True, {(0, 1), (2, 3)})])
def test_an_outage_cuts_links_while_it_lasts(partition, working):
    channel = Channel(topology="complete", outages=[Outage(10, 20, ["0"], [1], partition)], log=True)
    for step, now_s in enumerate((10, 20)):
        channel.begin_step(step, now_s)
        peers = channel.peers(4)
        peers.mailbox("x", np.zeros(len(peers))).send(1.0)
    assert {(m.sender, m.receiver) for m in channel.log if (m.step, m.fate) == (0, "delivered")} == working | {
        (b, a) for a, b in working
    }
    assert {m.fate for m in channel.log if m.step == 1} == {"delivered"}


def test_agents_send_by_their_own_clocks_and_not_before_they_join():
    channel = Channel(slowest_clock=4, log=True)
    star = channel.star(30)
    star.present[0] = False
    box = star.gather("x", np.zeros(30))
    for _ in range(120):
        channel.begin_round()
        box.send(1.0)
    sent = np.bincount([m.sender for m in channel.log])
    assert sent[0] == 0
    assert 30 <= sent[1:].min() < 40 < 80 < sent.max() <= 120


def test_a_call_is_repeated_until_answered_and_reports_what_the_log_shows():
    channel = Channel(loss=0.5, delay=0.5, slowest_clock=2, log=True)
    star = channel.star(60)
    everyone = np.ones(60, bool)
    said = list(range(60))
    reached, answered = star.call("x", everyone, said, said, (1, 1), 3)
    due = {"delivered": 0, "late": 1}
    back = {m.sender for m in channel.log if m.receiver == COORDINATOR and m.round + due.get(m.fate, 9) <= 3}
    assert set(np.flatnonzero(answered)) == back
    assert set(np.flatnonzero(reached)) == {m.sender for m in channel.log} - {COORDINATOR} > back
    assert star.call("x", everyone, said, said, (1, 1), star.patience())[1].all()
