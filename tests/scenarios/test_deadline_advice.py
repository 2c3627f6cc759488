import re
import time

import pytest
from feeders import crowd, scenario

from controllers.methods.admm.method import Admm
from scenarios.deadline_advice import StepTimes, deadline_warning
from scenarios.scenario import read_scenario
from scenarios.study import prepare
from scenarios.warm_up import warm_up

SECONDS = {"time.step": "1s", "time.horizon": "1h", "realtime.speed": 1}
TWO_RATES = SECONDS | {"control.step": "5min", "control.correct_every": "1s"}


@pytest.mark.parametrize(
    ("changes", "times", "words"),
    [
        (SECONDS, StepTimes(2.0, True, None, 0.01), 'set control.step = "30s" and control.correct_every = "1s"'),
        (
            SECONDS | {"control.step": "5min"},
            StepTimes(0.7, True, None, 0.01),
            'loop: set control.correct_every = "1s"',
        ),
        (SECONDS, StepTimes(3.0, False, None, 0.01), "more than 3.0 s, and the run leaves it 630 ms"),
        (SECONDS, StepTimes(0.1, True, None, 1.5), "lengthen time.step."),
        (TWO_RATES | {"control.step": "2s"}, StepTimes(2.0, True, 0.01, 0.01), "lengthen control.step"),
        (TWO_RATES, StepTimes(2.0, True, 0.95, 0.01), "lengthen time.step and control.correct_every"),
    ],
)
def test_the_warning_says_what_to_change_and_its_speed_would_do(tmp_path, changes, times, words):
    warning = deadline_warning(read_scenario(scenario(tmp_path), changes), times)
    assert words in warning
    speed = float(re.search(r"speed to ([\d.]+\d)", warning)[1])
    assert deadline_warning(read_scenario(scenario(tmp_path), changes | {"realtime.speed": speed}), times) is None


def test_a_slow_plan_is_no_fault_beside_the_loop(tmp_path):
    assert deadline_warning(read_scenario(scenario(tmp_path), TWO_RATES), StepTimes(2.0, True, 0.01, 0.01)) is None


@pytest.mark.parametrize(("speed", "warns"), [(4500, True), (1, False)])
def test_the_rehearsal_times_the_step_with_the_most_devices(tmp_path, monkeypatch, caplog, speed, warns):
    plan = Admm.plan

    def slow_in_a_crowd(self, problem):
        time.sleep(0.2 * (len(problem.fleets[0]) > 1))
        return plan(self, problem)

    monkeypatch.setattr(Admm, "plan", slow_in_a_crowd)
    made = scenario(tmp_path, sessions=[*crowd(1), ("late", 12, 2, 4, 5, 11)], realtime={"speed": speed})
    warm_up(prepare(read_scenario(made)))
    assert ("Lower realtime.speed to" in caplog.text) == warns
