"""An interrupted run goes on from its checkpoint, and gives what an unbroken one does."""

import json
import random
import shutil
from collections import defaultdict, deque
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from feeders import at, crowd, scenario, sites_for
from groups_apart import Threaded
from regulated import regulated_feeder
from samples import SAMPLES
from three_phase import village

from controllers import Controller
from controllers.methods.registry import METHODS
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.model import ControllerModel
from grid_models.devices.custom.saving import Belongings
from grid_models.devices.devices import StudyContext
from grid_models.power_flow import BalancedNetwork
from grid_models.power_flow.phases import PhaseNetwork
from scenarios import InputError, Results, RunError, run
from scenarios.resuming import checkpoints
from scenarios.resuming.codec import decode, encode

TIMINGS = ["wall_s", "solve_s"]
MADE_ANEW = {
    "Observer.network",
    "RecedingHorizon.schedules",
    "Observer.estimate",
    "Channel.step",
    "Channel.now_s",
    "Channel.traffic",
    "Channel.outages",
    "Channel.notices",
    "Channel._rng",
    "TwoRates._plan",
    "TwoRates._begun",
    "TwoRates._slot",
    "TwoRates.correction_s",
    "TwoRates._latest",
    "Corrector._standing",
    "PriceLeveling.star",
    "PriceLeveling.loads_kw",
    "StochasticPrimalMethod._prices",
}
"""Attributes that each step sets before it reads them, so that no checkpoint needs them."""
SAVED = {}
"""The run's parts as they were when the last checkpoint was written."""


def attributes(thing):
    """A copy of all that can be reached from `thing`, found by reflection and so independently of `state()`."""
    kind = type(thing)
    if isinstance(thing, BalancedNetwork | PhaseNetwork):
        return thing.state
    if isinstance(thing, np.random.Generator):
        return thing.bit_generator.state
    if isinstance(thing, dict):
        return {key: attributes(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple | deque):
        return [attributes(value) for value in thing]
    if isinstance(thing, np.ndarray):
        return thing.copy()
    if isinstance(thing, int | float | complex | str | np.generic):
        return thing
    ours = kind.__module__.startswith(("controllers.", "grid_models.devices.", "grid_models.forecasts"))
    if not ours or isinstance(thing, ControllerModel | StudyContext):
        return None
    defaults = {
        name: value for name in dir(kind) if isinstance(value := getattr(kind, name, ()), int | float | dict | None)
    }
    return {
        name: attributes(value)
        for name, value in (defaults | vars(thing)).items()
        if not name.startswith("__")
        and f"{kind.__name__}.{name}" not in MADE_ANEW
        and not isinstance(getattr(kind, name, None), cached_property)
    }


def stepping_parts(checkpoint):
    return attributes({name: part for name, part in checkpoint._parts.items() if name != "recording"})


@pytest.fixture
def broken_run(monkeypatch, tmp_path):
    """Runs until the controller's step `fails_at`, with the last checkpoint after `saved` intervals."""

    def interrupted(made, changes=None, saved=3, fails_at=6):
        step = RecedingHorizon.step
        write = checkpoints.Checkpoints._write

        def failing(self, number, *rest):
            if number == fails_at:
                raise OSError("power cut")
            return step(self, number, *rest)

        def until_saved(self, now_s):
            write(self, now_s)
            SAVED["parts"] = stepping_parts(self)
            self._due = 0 if now_s < saved * self._step_s else np.inf

        with monkeypatch.context() as patch:
            patch.setattr(RecedingHorizon, "step", failing)
            patch.setattr(checkpoints.Checkpoints, "_write", until_saved)
            patch.setattr(checkpoints, "EVERY_S", 0.0)
            with pytest.raises(RunError, match="power cut"):
                run(made, tmp_path / "out", changes=changes)
        return tmp_path / "out"

    return interrupted


def resumed_like_unbroken(made, folder, changes, monkeypatch):
    """Returns the first step that the resumed run planned."""
    whole = run(made, changes=changes)
    planned = []
    restored = []
    restore = checkpoints.Checkpoints.restore
    monkeypatch.setattr(
        checkpoints.Checkpoints,
        "restore",
        lambda self, old: restore(self, old) or restored.append(stepping_parts(self)),
    )
    step = RecedingHorizon.step
    monkeypatch.setattr(RecedingHorizon, "step", lambda self, k, *rest: planned.append(k) or step(self, k, *rest))
    resumed = run(made, folder, changes=changes, resume=True)
    # A forgotten warm start may leave a short run's tables as they are, so the parts themselves are compared too.
    for parts in restored:
        np.testing.assert_equal(parts, SAVED["parts"])
    assert resumed.summary | {"step_s_median": 0} == whole.summary | {"step_s_median": 0}
    for name in whole.summary["tables"]:
        tables = (results.table(name).drop(columns=TIMINGS, errors="ignore") for results in (resumed, whole))
        pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert not (folder / "checkpoint.npz").exists()
    return planned[0]


@pytest.mark.slow
@pytest.mark.parametrize("agent", SAMPLES)
def test_every_kind_of_device_resumes(tmp_path, monkeypatch, broken_run, agent):
    tables, changes = SAMPLES[agent](np.random.default_rng(0))
    made = scenario(tmp_path, time={"duration": "2h", "horizon": "2h"}, **tables)
    changes = changes | {"control.forecast": "noisy"} | ({"control.method": "central"} if agent == "connection" else {})
    assert resumed_like_unbroken(made, broken_run(made, changes), changes, monkeypatch) == 3


@pytest.mark.parametrize("controls", ["local", "planned"])
def test_moving_taps_resume(tmp_path, monkeypatch, broken_run, controls):
    grid = {"controls": controls, "tap_move_cost": 0.01}
    made = scenario(tmp_path, regulated_feeder(0.99, 1.01), crowd(leave=1), grid=grid, time={"duration": "2h"})
    assert resumed_like_unbroken(made, broken_run(made), {}, monkeypatch) == 3
    assert Results(tmp_path / "out").table("taps").position[:3].any()


def test_an_unbalanced_run_resumes(tmp_path, monkeypatch, broken_run):
    grid = {"unbalanced": True, "max_unbalance_percent": 1.0}
    made = scenario(tmp_path, village(), crowd(kwh=3.0), grid=grid, time={"duration": "2h", "horizon": "2h"})
    changes = {"control.forecast": "noisy", "ev.1.phases": "a"}
    assert resumed_like_unbroken(made, broken_run(made, changes), changes, monkeypatch) == 3


@pytest.mark.parametrize("method", ["uncontrolled", "admm"])
def test_bills_resume_with_their_peak(tmp_path, monkeypatch, broken_run, method):
    sites = [{"each": "load_bus", "demand_charge_per_kw": 2, "max_import_kw": 12}]
    made = scenario(tmp_path, sessions=crowd(kwh=3.0), site=sites, time={"duration": "2h"})
    changes = {"control.method": method}
    assert resumed_like_unbroken(made, broken_run(made, changes), changes, monkeypatch) == 3


def test_corrections_between_plans_resume(tmp_path, monkeypatch, broken_run):
    load = {"kind": "load", "bus": 14, "p_kw": 8, "at": at(0.4), "until": at(0.9)}
    time = {"duration": "105min", "step": "5min"}
    made = scenario(tmp_path, sessions=crowd(leave=1.75), event=[load], time=time, communication={"loss": 0.3})
    changes = {"control.step": "15min", "control.correct_every": "5min", "metering.power_noise": 0.01}
    assert resumed_like_unbroken(made, broken_run(made, changes, saved=6), changes, monkeypatch) == 2
    assert Results(tmp_path / "out").summary["corrected_steps"]


def method_cases():
    for name, entry in METHODS.items():
        objective = (entry.objectives or ["cost"])[0]
        agents = [agent for agent in entry.devices or ["ev"] if entry.supports([agent], objective)]
        yield pytest.param(name, agents[0], objective, {}, id=name)
    yield pytest.param("adal-threshold", METHODS["adal-threshold"].devices[0], "cost", {"open_loop": True}, id="replay")


@pytest.mark.parametrize(("method", "agent", "objective", "options"), list(method_cases()))
def test_every_method_resumes(tmp_path, monkeypatch, broken_run, method, agent, objective, options):
    tables, changes = SAMPLES[agent](np.random.default_rng(0))
    tables |= sites_for(METHODS[method])
    made = scenario(tmp_path, time={"duration": "75min", "horizon": "2h"}, **tables)
    changes = changes | {"control.method": method, "control.objective": objective, "control.options": options}
    if method != "release-and-fix":  # It has no plan until it has finished.
        changes["communication.rounds"] = 300
    assert resumed_like_unbroken(made, broken_run(made, changes, fails_at=4), changes, monkeypatch) == 3
    assert "fallback" not in Results(tmp_path / "out").summary["statuses"]


@pytest.mark.parametrize(
    ("changes", "first"),
    [
        ({"control.forecast": "persistence", "control.objective": "losses"}, 3),
        ({"communication.loss": 0.3, "communication.burst": 3, "communication.delay": 0.5}, 3),
        ({"control.method": "central"}, 3),
        ({"metering": {"share": 0.5, "voltage_noise": 0.002, "delay": "30min"}, "control.forecast": "persistence"}, 3),
        ({"control.step": "30min"}, 2),
        ({"control.step": "5min"}, 0),
    ],
)
def test_events_losses_and_other_rates_resume_in_a_moved_folder(tmp_path, monkeypatch, broken_run, changes, first):
    events = [
        {"kind": "line_out", "line": 4, "at": at(0.25), "until": at(1.25)},
        {"kind": "power_cap", "p_kw": 9, "at": at(0.5), "until": at(1)},
    ]
    made = scenario(tmp_path, sessions=crowd(leave=1.5), event=events, pv=[{"bus": 14}])
    folder = shutil.move(broken_run(made, changes), tmp_path / "moved")
    assert resumed_like_unbroken(made, folder, changes, monkeypatch) == first
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("leave", [0.25, 1.25])
def test_a_table_that_began_during_the_run_resumes(tmp_path, monkeypatch, broken_run, leave):
    made = scenario(tmp_path, sessions=crowd(kwh=1.0, leave=leave))
    folder = broken_run(made)
    assert (folder / "vehicles.parquet").exists()
    assert resumed_like_unbroken(made, folder, None, monkeypatch) == 3


def test_an_own_controller_keeps_its_memory(tmp_path, monkeypatch, broken_run):
    class Ramp(Controller):
        def __init__(self):
            self.seen = deque(maxlen=4)
            self.rng = np.random.default_rng(1)
            self.rule = lambda values: sum(values) / 4

        def step(self, view):
            self.seen.append(view.vm_pu[14])
            return {car.name: self.rule(self.seen) + self.rng.random() for car in view.devices}

    made = scenario(tmp_path, sessions=crowd(2), control={"method": "ramp"})
    assert resumed_like_unbroken(made, broken_run(made), None, monkeypatch) == 3


def test_an_own_controller_keeps_the_memory_of_its_helpers(tmp_path, monkeypatch, broken_run):
    class Integrator:
        def __init__(self, owner):
            self.owner = owner
            self.total = 0.0

        def add(self, value):
            self.total += self.owner.gain * value

    class Helped(Controller):
        def __init__(self):
            self.gain = 0.5
            self.parts = {"slow": [Integrator(self)]}
            self.add = self.parts["slow"][0].add

        def step(self, view):
            self.add(view.vm_pu[14])
            self.gain *= 0.9
            return {car.name: self.parts["slow"][0].total for car in view.devices}

    made = scenario(tmp_path, sessions=crowd(2), control={"method": "helped"})
    assert resumed_like_unbroken(made, broken_run(made), None, monkeypatch) == 3


class Slotted:
    __slots__ = ("__dict__", "hidden")


@pytest.mark.parametrize("held", [random.Random(1), Slotted(), defaultdict(list), pd.DataFrame({"a": [1.0]})])
def test_a_helper_with_state_outside_its_attributes_is_not_saved(held):
    with pytest.raises(TypeError, match="cannot be saved"):
        Belongings(SimpleNamespace(held=held)).packed()


class Opaque(Controller):
    def __init__(self, from_start: bool = True):
        self.model = object() if from_start else None

    def step(self, view):
        self.model = object()
        return {}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, None),
        ({"control.step": "5min"}, "control.step is shorter than time.step"),
        ({"realtime.speed": 9000}, "wall clock"),
        ({"control.method": "opaque"}, "the method opaque is unknown (an attribute of the type object"),
        ({"control.method": "opaque", "control.options.from_start": False}, "no further checkpoints: an attribute"),
    ],
)
def test_a_run_without_checkpoints_says_so_once(tmp_path, monkeypatch, caplog, changes, reason):
    monkeypatch.setattr(checkpoints, "EVERY_S", 0.0)
    made = scenario(tmp_path, time={"duration": "45min"}, sessions=crowd(2, leave=0.75))
    run(made, changes=changes)
    assert "checkpoints" not in caplog.text, "a temporary folder cannot be resumed anyway"
    results = run(made, tmp_path / "out", changes=changes)
    said = [message for message in caplog.messages if "checkpoints" in message]
    assert [reason in message for message in said] == [True] * (reason is not None)
    assert "checkpoints" not in json.dumps(results.summary)


def test_the_codec_keeps_values_and_arrays_and_refuses_objects():
    state = {"a": [1, 2.0, None, (np.arange(3) * 1j, "x")], "b": {"c": np.float32(0.5), "d": -np.inf, "e": 2**100}}
    back = decode(encode(state))
    np.testing.assert_equal(back, state)
    assert list(map(type, back["a"])) == [int, float, type(None), list]
    for value in (object(), {1: 2}, np.array([None])):
        with pytest.raises(TypeError, match=r"at a\.0 cannot be saved"):
            encode({"a": [value]})


def test_other_inputs_and_damaged_checkpoints_are_refused_and_nothing_is_lost(tmp_path, broken_run):
    made = scenario(tmp_path, sessions=crowd())
    folder = broken_run(made)
    with pytest.raises(InputError, match="ask for --resume"):
        run(made, folder)
    with pytest.raises(InputError, match="other settings"):
        run(made, folder, changes={"seed": 5}, resume=True)
    with np.load(folder / "checkpoint.npz") as saved:
        arrays = dict(saved)
    incomplete = json.loads(arrays["state"].tobytes())
    del incomplete["state"]["recording"]["counts"]
    foreign = incomplete | {"state": ["instance", "pathlib", "Path", [], []]}
    for damage in (b"{", json.dumps(incomplete).encode(), json.dumps(foreign).encode()):
        np.savez(folder / "checkpoint.npz", **arrays | {"state": np.frombuffer(damage, np.uint8)})
        with pytest.raises(InputError, match=r"checkpoint\.npz: it is damaged"):
            run(made, folder, resume=True)
    assert Results(folder).summary["steps"] == len(Results(folder).grid) == 6
    (folder / "checkpoint.npz").unlink()
    finished = run(made, folder, resume=True).grid
    assert len(finished) == 16
    assert run(made, folder, resume=True).grid.equals(finished), "a finished run is left as it is"
    (tmp_path / "sessions.csv").write_text((tmp_path / "sessions.csv").read_text().replace("9.0", "8.0"))
    with pytest.raises(InputError, match="input files"):
        run(made, folder, resume=True)


def test_groups_apart_get_their_devices_last_plans_back(tmp_path, broken_run, monkeypatch):
    monkeypatch.setattr("controllers.communication.transport.processes.Worker", Threaded)
    outage = {"devices": ["car0", "car1"], "at": "2024-01-16 18:45"}
    communication = {"transport": "processes", "outage": [outage]}
    made = scenario(tmp_path, sessions=crowd(), time={"duration": "75min"}, communication=communication)
    resumed = run(made, broken_run(made, fails_at=4), resume=True)
    assert resumed.devices.equals(run(made).devices)
