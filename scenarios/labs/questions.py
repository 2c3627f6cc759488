"""The labs' questions. Each judges an answer by the student's own runs, so a changed scenario changes what is right."""

import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import pandas as pd

from grid_models.errors import InputError, suggest
from scenarios.labs.judging import (
    NEGLIGIBLE_KWH,
    WrongAnswer,
    everyone_served,
    limits_held,
    missing_kwh,
    number,
    own_controller,
    require,
    same_study,
    settings,
)
from scenarios.results import Results


def check(question: str, answer: Any, *runs: Results) -> None:
    """Say that the answer to a lab's question is right, or raise `WrongAnswer` with a hint.

    Args:
        question: Its number, such as "1.2".
        answer: A figure in the unit that the question asks for, or the results of your own run.
        *runs: The results that the question is about, in the order that the lab gives.
    """
    if question not in QUESTIONS:
        raise InputError(f"There is no question {question!r}. {suggest(str(question), QUESTIONS)}")
    judge = QUESTIONS[question]
    parameters = list(inspect.signature(judge).parameters.values())
    if len(parameters) != 1 + len(runs):
        raise InputError(f"Question {question} is checked with: {', '.join(each.name for each in parameters)}.")
    try:
        for parameter, given in zip(parameters, (answer, *runs), strict=True):
            require(given is not ... and given is not None, "It has no answer yet. Replace the three dots.")
            if parameter.annotation is Results:
                require(isinstance(given, Results), f"`{parameter.name}` must be what gridloop.run returns.")
                require(given.summary["complete"], f"The run `{parameter.name}` did not finish. Run it again.")
        judge(answer, *runs)
    except WrongAnswer as wrong:
        raise WrongAnswer(f"Question {question}: {wrong}") from None
    sys.stdout.write(f"Question {question}: right.\n")


def _hours(run: Results) -> float:
    return float(run.summary["interval_s"]) / 3600


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else float("nan")


def _planned(run: Results) -> pd.DataFrame:
    return run.steps.query("status != 'idle'")


def _kvarh(run: Results) -> float:
    return float(run.devices.q_kvar.abs().sum()) * _hours(run)


def _capped(run: Results) -> pd.Series:
    """The start of each interval under a cap."""
    times = run.steps.dropna(subset="cap_kw").time
    require(len(times), "This run has no power_cap event.")
    return times


def _hours_beyond_limits(answer: float, run: Results) -> None:
    number(answer, run.summary["violation_steps"] * _hours(run), "A row of the table is an interval, not an hour.")


def _first_controller(mine: Results, uncontrolled: Results) -> None:
    own_controller(mine, uncontrolled)
    limits_held(mine, "The cars have all night: does each need its full power?")
    everyone_served(mine, "Each car needs remaining_kwh within hours_left.")


def _coincidence(answer: float, run: Results) -> None:
    scenario = settings(run)
    installed_kw = scenario["ev.1.count"] * scenario.get("ev.1.max_kw", 11)
    number(
        answer, _ratio(run.grid.device_kw.max(), installed_kw), "Count the cars' power alone, and give a share of 1."
    )


def _hosting_capacity(fits: Results, too_many: Results, uncontrolled: Results) -> None:
    for run in (fits, too_many):
        same_study(run, uncontrolled, "ev.1.count")
    count = settings(fits)["ev.1.count"]
    require(settings(too_many)["ev.1.count"] == count + 1, "`too_many` must have exactly one car more than `fits`.")
    limits_held(fits, f"So {count} cars are too many.")
    require(too_many.summary["violation_steps"], f"The grid also takes {count + 1} cars. Try more.")


def _hour_of_the_herd(answer: float, price_only: Results) -> None:
    grid = price_only.grid
    # Intervals that tie for the peak are all right.
    peaks = grid.time[grid.device_kw >= grid.device_kw.max() * 0.999]
    hours = (peaks.dt.hour + peaks.dt.minute / 60).tolist()
    number(answer, answer if isinstance(answer, float | int) and answer in hours else hours[0], "Write 21:30 as 21.5.")


def _extra_cost_percent(run: Results, reference: Results) -> float:
    return 100 * (_ratio(run.summary["device_cost"], reference.summary["device_cost"]) - 1)


def _price_of_the_limits(answer: float, admm: Results, price_only: Results) -> None:
    same_study(admm, price_only, "control.method")
    number(answer, _extra_cost_percent(admm, price_only), "Give the difference in percent of the price-only cost.")


def _rounds_per_plan(answer: float, admm: Results) -> None:
    number(answer, _planned(admm).rounds.mean(), "Leave out the steps whose status is idle.")


def _own_prices(mine: Results, admm: Results) -> None:
    own_controller(mine, admm)
    limits_held(mine, "The surcharge must rise where the cars ask for more than there is room.")
    everyone_served(mine, "Each car's plan must add up to its remaining_kwh.")
    extra = _extra_cost_percent(mine, admm)
    require(extra <= 10, f"It costs {extra:.0f} % more than admm. A slot with room to spare needs no surcharge.")


def _voltage_per_mvar(answer: float, absorbing: Results, uncontrolled: Results) -> None:
    same_study(absorbing, uncontrolled, "control.")
    change_pu = absorbing.summary["vm_max_pu"] - uncontrolled.summary["vm_max_pu"]
    right = _ratio(change_pu, absorbing.devices.q_kvar.max() / 1000)
    number(answer, right, "Mind the sign, and that the tables are in kvar.")


def _extra_losses(answer: float, volt_var: Results, uncontrolled: Results) -> None:
    same_study(volt_var, uncontrolled, "control.")
    right = volt_var.summary["losses_kwh"] - uncontrolled.summary["losses_kwh"]
    number(answer, right, "The table has kW for each interval, and the question asks for kWh.")


def _reactive_energy(answer: float, volt_var: Results) -> None:
    number(answer, _kvarh(volt_var), "Injected and absorbed power both count, times the interval's length.")


def _own_inverter(mine: Results, volt_var: Results) -> None:
    own_controller(mine, volt_var)
    limits_held(mine, "Positive kvar are absorbed, and lower the voltage.")
    curtailed = mine.summary["curtailed_kwh"]
    require(curtailed < NEGLIGIBLE_KWH, f"It curtails {curtailed:.0f} kWh. Reactive power alone is enough.")
    used = _kvarh(mine)
    allowed = _kvarh(volt_var) / 2
    require(used <= allowed, f"It uses {used:.0f} kvarh, and may use {allowed:.0f}. Absorb only what the limit needs.")


def _shifted_kw(event: Results, baseline: Results) -> pd.Series:
    same_study(event, baseline, "event.")
    return event.grid.set_index("time").device_kw - baseline.grid.set_index("time").device_kw


def _delivered_reduction(answer: float, event: Results, baseline: Results) -> None:
    right = -_shifted_kw(event, baseline)[_capped(event)].mean()
    number(answer, right, "Average over the capped intervals alone. A reduction is positive.")


def _preheating(answer: float, event: Results, baseline: Results) -> None:
    shifted = _shifted_kw(event, baseline)
    right = shifted[shifted.index < _capped(event).min()].sum() * _hours(event)
    number(answer, right, "Sum the difference from the baseline up to the event's start, in kWh.")


def _coldest_room(answer: float, surprised: Results) -> None:
    right = settings(surprised)["thermal.1.min_c"] - surprised.devices.temperature_c.min()
    number(answer, max(right, 0.0), "Take the lowest temperature of any room, and its distance from min_c.")


def _own_aggregator(mine: Results, surprised: Results) -> None:
    own_controller(mine, surprised)
    missed = mine.summary["cap_missed_kwh"]
    require(not mine.summary["cap_missed_steps"], f"It passes the cap by {missed:.1f} kWh. See view.cap_kw[0].")
    limits_held(mine, "Pre-heat more gently.")
    caused = mine.summary["discomfort_kelvin_hours"]
    allowed = surprised.summary["discomfort_kelvin_hours"] / 10
    require(caused <= allowed, f"Discomfort is {caused:.1f} K h, and may be {allowed:.1f}. Pre-heat, but not too far.")
    extra = 100 * (_ratio(mine.summary["device_kwh"], surprised.summary["device_kwh"]) - 1)
    require(extra <= 15, f"It uses {extra:.0f} % more energy. Warm houses lose more heat: pre-heat later, or less.")


def _share_lost(answer: float, lossy: Results) -> None:
    number(answer, _ratio(lossy.steps.lost.sum(), lossy.summary["messages"]), "Give a share of 1, over the whole run.")


def _cost_in_rounds(answer: float, lossy: Results, perfect: Results) -> None:
    same_study(lossy, perfect, "communication.")
    number(answer, _ratio(lossy.summary["rounds"], perfect.summary["rounds"]), "Count rounds, not messages.")


def _enough_rounds(enough: Results, too_few: Results, rushed: Results, perfect: Results) -> None:
    def good(run: Results) -> bool:
        kept = not run.summary["violation_steps"] and missing_kwh(run) < NEGLIGIBLE_KWH
        return kept and _extra_cost_percent(run, perfect) <= 1

    for run in (enough, too_few):
        same_study(run, rushed, "communication.rounds")
    same_study(rushed, perfect, "communication.")
    more, fewer = (settings(run).get("communication.rounds") for run in (enough, too_few))
    require(
        more and fewer and fewer < more <= 2 * fewer,
        "`too_few` needs a smaller budget than `enough`, but half or more.",
    )
    require(good(enough), f"{more} rounds are not enough: look at unserved_kwh and device_cost.")
    require(not good(too_few), f"{fewer} rounds are enough too. Try fewer.")


def _least_spare_time(answer: float, paced: Results) -> None:
    require("spare_s" in paced.steps, "This run was not paced. Set realtime.speed.")
    number(answer, 1000 * paced.steps.spare_s.min(), "Take the deadline minus the longest latency, in milliseconds.")


def _overestimate_pu(run: Results) -> "pd.Series[float]":
    return run.steps.planned_vm_min_pu - run.grid.vm_min_pu


def _closed_loop(steered: Results) -> None:
    require(not steered.summary["violation_steps"], "A limit is broken. Do the vans get their set-points?")
    require(
        _overestimate_pu(steered).abs().max() < 1e-3,
        "The controller expects power that the vans do not draw. Does it hear what they still need?",
    )


def _error_of_the_model(answer: float, blind: Results) -> None:
    number(answer, _overestimate_pu(blind).max(), "Take the largest difference, planned minus real.")


def _one_meter(metered: Results, blind: Results) -> None:
    require(blind.summary["violation_steps"], "`blind` keeps the limits, so no meter is needed. Raise NEED_KWH.")
    require(
        metered.summary["vm_min_pu"] > metered.summary["limits"]["vm_min_pu"] - 1e-3,
        "The voltage is still too low. Link the bus's readings to the meter.",
    )


def _price_of_knowing(answer: float, metered: Results, blind: Results) -> None:
    extra = _ratio(metered.summary["device_cost"], blind.summary["device_cost"]) - 1
    number(answer, 100 * extra, "Give the difference in percent of the cost of `blind`.")


def _own_decomposition(mine: Results, central: Results) -> None:
    own_controller(mine, central)
    _converges(mine, "A multiplier must rise with its excess, and the cars must answer smoothly.")


def _converges(run: Results, hint: str) -> None:
    require("cut-back" not in run.summary["notices"], f"Its plans had to be cut back to keep the limits. {hint}")
    require((_planned(run).status == "converged").all(), f"Some plans ran out of rounds. {hint}")
    everyone_served(run, hint)


def _price_of_smoothing(answer: float, blunt: Results, central: Results) -> None:
    same_study(blunt, central, "control.")
    number(answer, _extra_cost_percent(blunt, central), "Give the difference in percent of the central cost.")


def _less_patient(impatient: Results, lossy: Results) -> None:
    own_controller(impatient, lossy)
    _converges(impatient, "The coordinator must go on at the latest when all have answered.")
    share = _ratio(impatient.summary["rounds"], lossy.summary["rounds"])
    require(share <= 2 / 3, f"It takes {100 * share:.0f} % of the rounds. Wait for fewer answers.")


def _hidden_voltage(answer: float, balanced: Results) -> None:
    right = balanced.steps.planned_vm_min_pu.min() - balanced.summary["vm_min_pu"]
    number(answer, right, "The real voltage is that of the worst phase. The table of buses has the mean of all three.")


def _busiest_phase(answer: float, by_phase: Results) -> None:
    devices = by_phase.devices
    require("phases" in devices, "This run's grid was balanced. Set grid.unbalanced.")
    right = _ratio(devices.groupby("phases").p_kw.sum().max(), devices.p_kw.sum())
    number(answer, right, "Count energy, not chargers.")


def _losses_of_one_phase(answer: float, by_phase: Results, three_phase: Results) -> None:
    same_study(by_phase, three_phase, "ev.1.phases")
    right = by_phase.summary["losses_kwh"] - three_phase.summary["losses_kwh"]
    number(answer, right, "The table has kW for each interval, and the question asks for kWh.")


def _own_phases(mine: Results, by_phase: Results) -> None:
    own_controller(mine, by_phase)
    limits_held(mine, "Too many cars on one phase charge at once.")
    everyone_served(mine, "Some cars leave before 06:00.")
    extra = _extra_cost_percent(mine, by_phase)
    require(extra <= 15, f"It costs {extra:.0f} % more than admm. Wait for the cheap hours.")


def _on_a_plant(run: Results) -> None:
    require("lost_samples" in run.summary, "This run's grid was simulated. Use the example outside-plant.")


def _error_at_the_meters(answer: float, run: Results) -> None:
    _on_a_plant(run)
    right = run.summary["model_error_pu"]
    number(answer, math.nan if right is None else right, "Take the size of the difference, and only of voltages.")


def _number_on_the_wire(answer: float, run: Results) -> None:
    _on_a_plant(run)
    right = -1e3 * run.devices.query("device == 'store'").set_kw.max()
    number(answer, right, "Divide by the scale, with its sign.")


def _samples_lost(answer: float, run: Results) -> None:
    _on_a_plant(run)
    lost = run.summary["lost_samples"]
    number(answer, _ratio(lost, lost + run.summary["samples"]), "The accepted samples do not include the lost ones.")


def _own_patience(mine: Results, patient: Results) -> None:
    _on_a_plant(mine)
    same_study(mine, patient, "hardware.stale_after")
    stale = mine.grid.stale
    require(not stale[: len(stale) // 3].any(), "The plant counted as stale before its outage. Wait longer.")
    require(stale.any(), "The safe rule never acted. The outage lasts a third of the run.")


QUESTIONS: dict[str, Callable[..., None]] = {
    "1.1": _hours_beyond_limits,
    "1.2": _first_controller,
    "1.3": _coincidence,
    "1.4": _hosting_capacity,
    "2.1": _hour_of_the_herd,
    "2.2": _price_of_the_limits,
    "2.3": _rounds_per_plan,
    "2.4": _own_prices,
    "3.1": _voltage_per_mvar,
    "3.2": _extra_losses,
    "3.3": _reactive_energy,
    "3.4": _own_inverter,
    "4.1": _delivered_reduction,
    "4.2": _preheating,
    "4.3": _coldest_room,
    "4.4": _own_aggregator,
    "5.1": _share_lost,
    "5.2": _cost_in_rounds,
    "5.3": _enough_rounds,
    "5.4": _least_spare_time,
    "6.1": _closed_loop,
    "6.2": _error_of_the_model,
    "6.3": _one_meter,
    "6.4": _price_of_knowing,
    "7.1": _own_decomposition,
    "7.2": _price_of_smoothing,
    "7.3": _cost_in_rounds,
    "7.4": _less_patient,
    "8.1": _hidden_voltage,
    "8.2": _busiest_phase,
    "8.3": _losses_of_one_phase,
    "8.4": _own_phases,
    "9.1": _error_at_the_meters,
    "9.2": _number_on_the_wire,
    "9.3": _samples_lost,
    "9.4": _own_patience,
}
