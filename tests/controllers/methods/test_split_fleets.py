"""Vehicles in pieces, on threads and on dask workers, give the plan of one process."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from feeders import crowd, power, scenario

from controllers.methods.admm import group, placement, shards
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


def test_workers_return_only_sums_until_the_plan_is_made(mixed, monkeypatch):
    pytest.importorskip("distributed")
    made, whole = mixed
    shapes = []
    call = placement.OnCluster.call

    def watched(*arguments):
        answers = call(*arguments)()
        shapes.append([{key: np.shape(value) for key, value in answer.items()} for answer in answers.values()])
        return lambda: answers

    monkeypatch.setattr(placement.OnCluster, "call", watched)
    spread = run(made, changes={"control.options.workers": 2})
    assert not spread.summary["notices"]
    assert np.allclose(power(spread), power(whole), atol=1e-7)
    assert spread.steps.rounds.tolist() == whole.steps.rounds.tolist()
    assert set(spread.steps.status) == {"optimal"}
    sums = shapes.count([{"totals": (1, 4, 16), "step": (), "drift": ()}] * 2)
    costs = shapes.count([{"private": (), "least": ()}] * 2)
    assert sums + costs == spread.summary["rounds"]
    assert sum("schedules" in answers[0] for answers in shapes) == spread.summary["steps"], "schedules come once a step"
