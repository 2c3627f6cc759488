"""Studies that cannot fit are refused, and long ones take no more memory than short ones."""

import tracemalloc

import numpy as np
import pytest

from grid_models import rolling
from grid_models.errors import InputError
from scenarios import memory, run
from scenarios.scenario import read_scenario
from scenarios.study import prepare

STUDY = {"grid": {"source": "simbench:1-LV-rural2--0-sw"}, "time": {"start": "2016-01-20 22:00", "duration": "30min"}}


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_study_beyond_the_machine_is_refused_with_the_estimate(tmp_path):
    huge = STUDY | {"thermal": [{"count": 2_000_000}], "time": {"step": "1min", "horizon": "80h"}}
    with pytest.raises(InputError, match=r"needs about 1,9\d\d.\d GB more memory.*Lower the devices' count"):
        run(huge, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"])
def test_a_container_has_its_own_limit(file, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory.max").write_text("max\n")
    scenario = read_scenario(STUDY | {"ev": [{"count": 200_000}]})
    memory.check_memory(scenario)
    (tmp_path / file).write_text("500000000\n")
    with pytest.raises(InputError, match="the container's memory limit"):
        memory.check_memory(scenario)


@pytest.mark.parametrize("kind", ["ev", "battery"])
def test_the_estimate_is_near_what_a_run_takes(kind):
    run(STUDY | {kind: [{"count": 2, "max_kw": 0.01}]})
    study = STUDY | {kind: [{"count": 10_000, "max_kw": 0.01}]}
    assert 0.6 < memory.needed_bytes(read_scenario(study), 97) / peak_bytes(lambda: run(study)) < 1.3


def test_more_steps_take_no_more_memory():
    def peak(step):
        time = {"duration": "2000h", "step": step, "horizon": "10min"}
        return peak_bytes(lambda: prepare(read_scenario(STUDY | {"time": time, "ev": [{"count": 5}]})))

    peak("2min")
    assert peak("2s") < 1.1 * peak("2min")


def test_pages_hold_the_values_of_the_whole_series(monkeypatch):
    monkeypatch.setattr(rolling, "MOST_PAGE_STEPS", 7)
    scenario = read_scenario("demo", {"time.start": "2016-10-29 20:00", "time.step": "10min"})
    study = prepare(scenario)
    timeline = study.plant.timeline
    steps = range(timeline.steps)
    whole = study.plant.grid.background(timeline, without=study.without).window(0, timeline.steps)
    assert np.transpose([study.plant.background.at(step) for step in steps]) == pytest.approx(whole)
    assert [study.price_per_mwh.at(step) for step in steps] == pytest.approx(scenario.price.prices(timeline, 0, []))
