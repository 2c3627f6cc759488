"""Whether the times of a rehearsal fit a paced run's deadline, and what to change if they do not."""

import math
from dataclasses import dataclass

from controllers.mpc.watchdog import PLANNING_SHARE
from grid_models.tables.table import duration_text
from scenarios.scenario import Scenario

ROOM = 2.0
"""A speed that is advised leaves this many times what was needed."""


@dataclass(frozen=True)
class StepTimes:
    """Wall seconds at the busiest step that was rehearsed."""

    plan_s: float
    finished: bool
    """False if the plan was stopped after `plan_s`."""
    correction_s: float | None
    """None with one rate."""
    plant_s: float
    """For the devices and the grid."""


def planning_time_s(scenario: Scenario, two_rates: bool) -> float:
    """The wall time after which a method is told to stop."""
    pace = scenario.pace()
    assert pace is not None
    period_s = (scenario.control.step or scenario.time.step) / pace.speed if two_rates else pace.period_s
    return PLANNING_SHARE * pace.deadline_share * period_s


def deadline_warning(scenario: Scenario, times: StepTimes) -> str | None:
    """None if all fits."""
    pace = scenario.pace()
    assert pace is not None
    two_rates = times.correction_s is not None
    answer_s = times.plan_s if times.correction_s is None else times.correction_s
    planning_s = planning_time_s(scenario, two_rates)
    shares = (times.plan_s / planning_s, max(answer_s / pace.deadline_s, (answer_s + times.plant_s) / pace.period_s))
    if max(shares) <= 1:
        return None
    remedies = [f"lower realtime.speed to {_rounded_down(pace.speed / max(shares) / ROOM):g}"]
    if not times.finished:
        remedies[0] += " or less"
    if shares[0] > 1 and (shares[0] >= shares[1] or not two_rates):
        took = _text(times.plan_s) if times.finished else f"more than {_text(times.plan_s)}"
        cause = f"a plan took {took}, and the run leaves it {_text(planning_s)}"
        remedies.append("shorten time.horizon")
        remedies.append("lengthen control.step" if two_rates else f"plan beside the loop: {_two_rates(scenario)}")
    else:
        cause = (
            f"the set-points took {_text(answer_s)}, against a deadline of {_text(pace.deadline_s)}, and the whole "
            f"step {_text(answer_s + times.plant_s)}, of a period of {_text(pace.period_s)}"
        )
        remedies.append("lengthen time.step" + " and control.correct_every" * two_rates)
    advice = ", or ".join(remedies)
    return f"The deadline cannot be met on this machine: in the rehearsal {cause}. {advice[0].upper()}{advice[1:]}."


def _two_rates(scenario: Scenario) -> str:
    control = scenario.control
    if (control.step or 0) > scenario.time.step and not (control.step or 0) % scenario.time.step:
        return f'set control.correct_every = "{duration_text(scenario.time.step)}"'
    return control.two_rates(scenario.time)


def _rounded_down(number: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(number))
    return unit * math.floor(number / unit)


def _text(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
