"""Vehicles in pieces, on threads and on dask workers, give the plan of one process."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from feeders import crowd, power, scenario
from groups_apart import Loop, assert_partial

from controllers.communication.transport.cluster import ClusterTransport
from controllers.methods.admm import group, shards
from scenarios import run


@pytest.fixture
def mixed(tmp_path):
    sessions = [(name, bus, 0, 2 + k % 3, kwh, kw) for k, (name, bus, *_, kwh, kw) in enumerate(crowd(23, kwh=3.0))]
    made = scenario(
        tmp_path,
        sessions=sessions,
        battery=[{"bus": 14}],
        time={"duration": "1h"},
        price={"tariff": {"18:00": 50, "19:00": 120}},
    )
    whole = run(made)
    assert whole.summary["vm_min_pu"] < 0.9502, "a limit must bind"
    return made, whole


def test_the_number_of_threads_changes_no_bit(mixed, monkeypatch):
    made, whole = mixed
    powers = []
    monkeypatch.setattr(shards, "SHARD_DEVICES", 4)
    for count in (1, 3):
        with ThreadPoolExecutor(count) as threads:
            monkeypatch.setattr(group, "threads", lambda threads=threads: threads)
            powers.append(power(run(made)))
            assert threads._threads
    assert powers[0].equals(powers[1])
    assert np.allclose(powers[0], power(whole), atol=1e-7)


def test_fleets_side_by_side_change_no_bit(mixed, monkeypatch):
    made, whole = mixed
    monkeypatch.setattr(group, "THREAD_DEVICES", 1)
    with ThreadPoolExecutor(2) as threads:
        monkeypatch.setattr("controllers.methods.admm.threads.threads", lambda: threads)
        assert power(run(made)).equals(power(whole))
        assert threads._threads


@pytest.mark.slow
def test_workers_keep_their_vehicles_and_return_sums(mixed, monkeypatch):
    pytest.importorskip("distributed")
    made, whole = mixed
    calls = []
    call = ClusterTransport.call
    monkeypatch.setattr(ClusterTransport, "call", lambda *arguments: calls.append(arguments[1:3]) or call(*arguments))
    spread = run(made, changes={"control.options.workers": 2})
    assert not spread.summary["notices"]
    assert np.allclose(power(spread), power(whole), atol=1e-7)
    assert spread.steps.rounds.tolist() == whole.steps.rounds.tolist()
    assert set(spread.steps.status) == {"optimal"}
    assert [len(bodies) for kind, bodies in calls if kind in ("prox", "costs")] == [2] * spread.summary["rounds"]
    sent = [bodies["1"]["devices"]["states"] for kind, bodies in calls if kind == "open"]
    assert [len(states) for states in sent] == [1] * 4, "the battery stays with the controller"
    assert ["departure_s" in state for states in sent for state in states.values()] == [True, False, False, False]


@pytest.mark.slow
def test_the_groups_of_a_lost_worker_move_to_another(tmp_path):
    pytest.importorskip("distributed")
    loop = Loop(scenario(tmp_path, communication={"transport": "dask"}, control={"options": {"workers": 2}}))

    def kill():
        process_ids = loop.transport.client.run(os.getpid)
        os.kill(process_ids[loop.transport._placed["1"]], signal.SIGKILL)

    with loop.controller:
        assert loop.step().status == "optimal"
        assert_partial(loop.step(kill), "1")
        assert loop.step().status == "optimal"
