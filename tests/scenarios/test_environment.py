"""A scenario as a Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from feeders import crowd, scenario
from gymnasium.utils.env_checker import check_env

from gridloop import Controller, InputError, make_env, run


class FullPower(Controller):
    def step(self, view):
        return {car.name: car.max_kw for car in view.devices}


def episode(env, policy, seed=None):
    observation, info = env.reset(seed=seed)
    rewards = []
    truncated = False
    while not truncated:
        observation, reward, _, truncated, info = env.step(policy(observation))
        assert observation in env.observation_space
        rewards.append(reward)
    return sum(rewards), info


def test_it_passes_gymnasiums_checker_with_devices_of_several_kinds(tmp_path):
    devices = {"ev": [{"count": 3}], "battery": [{"bus": 12}], "pv": [{"bus": 14}], "thermal": [{"bus": 13}]}
    with make_env(scenario(tmp_path, **devices)) as env:
        check_env(env, skip_render_check=True)
        assert env.action_space.shape == (7,)


@pytest.mark.parametrize("seed", [None, 3])
def test_full_power_gives_the_figures_of_that_controllers_run_on_the_same_days(tmp_path, seed):
    made = scenario(tmp_path, ev=[{"count": 20}], time={"duration": "30h", "step": "1h"})
    summary = run(made, changes={"control.method": "FullPower", "seed": seed or 0}).summary
    with make_env(made) as env:
        total, info = episode(env, lambda _: np.ones(20), seed)
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(np.ones(20))
    keys = ["total_cost", "violation_steps", "unserved_kwh", "vm_min_pu", "device_kwh"]
    assert [info[key] for key in keys] == pytest.approx([summary[key] for key in keys])
    assert info["violation_steps"] > 0
    assert total == pytest.approx(-summary["total_cost"] - 10 * summary["violation_steps"] - summary["unserved_kwh"])


def test_a_policy_on_the_observations_serves_everyone_within_the_limits(tmp_path):
    def gentle(seen):
        return 2 * seen["remaining_kwh"] / np.maximum(seen["hours_left"] * seen["most_kw"], 1e-9) - 1

    with make_env(scenario(tmp_path, sessions=crowd())) as env:
        _, info = episode(env, gentle)
        assert (info["violation_steps"], info["device_kwh"]) == (0, pytest.approx(72, abs=0.01))
        env.reset()
        with pytest.raises(InputError, match="action"):
            env.step([np.nan] * 8)


def test_an_episode_goes_on_when_a_connection_cannot_be_billed(tmp_path):
    collapse = {"kind": "load", "bus": 12, "p_kw": 1e5, "at": "start + 1h", "until": "start + 2h"}
    tables = {"battery": [{"bus": 12}], "connection": [{"draw": "forecast"}], "event": [collapse]}
    with make_env(scenario(tmp_path, **tables, time={"duration": "3h", "step": "1h"})) as env:
        total, info = episode(env, lambda _: np.zeros(2))
    assert info["unbilled_steps"] == info["violation_steps"] == 1
    assert "total_cost" not in info
    assert total == pytest.approx(-(info["exchange_cost"] + info["imbalance_cost"] + info["wear_cost"]) - 10)
