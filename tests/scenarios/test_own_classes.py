"""Users' own controllers and devices, from files, from the running process and from installed packages."""

import shutil

import pytest
import samples.own
from feeders import crowd, feeder, power, replay, scenario

from controllers import Controller
from scenarios import InputError, RunError, run

HALF = """
from controllers import Controller

class Share(Controller):
    def __init__(self, share):
        self.share = share

    def step(self, view):
        return {car.name: self.share * car.max_kw for car in view.devices if car.name != "car0"}
"""


def with_controller(folder, text, method="Share", **options):
    (folder / "mine.py").write_text(text)
    control = {"method": method, "file": str(folder / "mine.py"), "options": options}
    return scenario(folder, sessions=crowd(3), control=control)


def test_a_class_in_a_file_sets_the_powers_and_the_run_can_be_repeated_without_the_file(tmp_path):
    results = run(with_controller(tmp_path, HALF, share=0.25), tmp_path / "out")
    assert power(results).iloc[0].to_dict() == {"car0": 11.0, "car1": 2.75, "car2": 2.75}
    (tmp_path / "mine.py").unlink()
    assert power(run(tmp_path / "out")).equals(power(results))


def test_the_view_shows_the_last_voltages_and_its_trial_is_pandapowers_flow(tmp_path):
    seen = []

    class Watcher(Controller):
        def step(self, view):
            set_points = {car.name: 11.0 if len(seen) % 2 else 0.5 for car in view.devices}
            seen.append((view.time, view.vm_pu[14], view.power_flow(set_points), view.devices[0]))
            return set_points

    results = run(scenario(tmp_path, sessions=crowd(kwh=40), control={"method": "watcher"}))
    voltages, loadings = replay(feeder(), results, slice(4))
    for step in range(1, 4):
        time, vm_pu, trial, car = seen[step]
        assert (time, car.hours_left) == (voltages.index[step], 4 - step / 4)
        assert vm_pu == pytest.approx(voltages[14].iloc[step - 1], abs=1e-6)
        assert trial.vm_pu == pytest.approx(voltages.iloc[step].to_dict(), abs=1e-6)
        assert trial.max_loading_percent == pytest.approx(loadings.iloc[step], abs=1e-3)
        assert trial.holds == (step == 2)


def test_an_installed_package_registers_a_controller(tmp_path, monkeypatch):
    (tmp_path / "fair_share.py").write_text(HALF)
    (info := tmp_path / "fair_share-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: fair-share\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[gridloop.controllers]\nfair-share = fair_share:Share\n")
    monkeypatch.syspath_prepend(tmp_path)
    results = run(scenario(tmp_path, sessions=crowd(2), control={"method": "fair-share", "options": {"share": 0.5}}))
    assert power(results).car1.iloc[0] == 5.5


@pytest.mark.parametrize(
    ("text", "method", "options", "message"),
    [
        (HALF, "Shares", {"share": 1}, "mine.py: it has no subclass .* Did you mean 'Share'"),
        (HALF, "Share", {"shar": 1}, "options.shar: unknown key. Did you mean 'share'"),
        (HALF, "Share", {}, "options.share: it is missing"),
        (HALF + "1 / 0", "Share", {}, r"ZeroDivisionError.*mine.py, line 10"),
        ("def (", "Share", {}, r"SyntaxError.*line 1"),
        (HALF.replace("def step", "def stop"), "Share", {"share": 1}, "abstract method.*step"),
    ],
)
def test_a_faulty_controller_is_refused_before_the_run(tmp_path, text, method, options, message):
    with pytest.raises(InputError, match=message):
        run(with_controller(tmp_path, text, method, **options), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("car.max_kw", "car.top_kw", "mine.py, line 9"),
        ("{car.name:", "{car.name + 'x':", "no device that is there now is called 'car1x'"),
        ("self.share *", "float('nan') *", "must be kW or"),
    ],
)
def test_a_step_that_fails_falls_back_and_says_why(tmp_path, old, new, message):
    summary = run(with_controller(tmp_path, HALF.replace(old, new), share=1)).summary
    assert message in summary["notices"]["fallback"]["message"]
    assert summary["unserved_kwh"] == pytest.approx(0, abs=1e-3)


def with_tank(folder, old="", new="", **keys):
    file = shutil.copy(samples.own.__file__, folder / "tank.py")
    file.write_text(file.read_text().replace(old, new) if old else file.read_text())
    tank = {"file": str(file), "model": "tank", "name": "boiler", "bus": 14, "parameters": {"max_kw": 30.0}} | keys
    return scenario(folder, sessions=crowd(4), device=[tank], time={"step": "1h", "duration": "3h", "horizon": "3h"})


def test_an_own_device_shares_the_feeder_with_vehicles_and_keeps_its_physics(tmp_path):
    made = with_tank(tmp_path)
    runs = {method: run(made, changes={"control.method": method}) for method in ("uncontrolled", "admm", "central")}
    assert replay(feeder(), runs["uncontrolled"])[0].min().min() < 0.945
    assert replay(feeder(), runs["admm"])[0].min().min() > 0.9499
    assert runs["admm"].steps.objective[0] == pytest.approx(runs["central"].steps.objective[0], rel=1e-3)
    tank = runs["admm"].devices.query("device == 'boiler'")
    assert tank.level_kwh.to_numpy() == pytest.approx(2 + (tank.p_kw - 0.5).cumsum().to_numpy())


@pytest.mark.parametrize(
    ("old", "new", "keys", "error", "message"),
    [
        ("", "", {"parameters": {"size": 3}}, InputError, r"device\[1\]: parameters.size: unknown key"),
        ("", "", {"bus": 99}, InputError, "bus 99"),
        ("1e-3 *", "-1e-3 *", {}, InputError, "boiler is not convex"),
        ("self.use_kw = use_kw", "self.use_kw = {use_kw}", {}, InputError, "numbers, text or lists"),
        ("self.level_kwh += ", "self.level += ", {}, RunError, r"boiler failed at .*tank.py, line 3"),
    ],
)
def test_a_faulty_device_is_named_with_the_cause(tmp_path, old, new, keys, error, message):
    with pytest.raises(error, match=message):
        run(with_tank(tmp_path, old, new, **keys))


def test_an_unknown_attribute_of_a_device_lists_the_ones_that_exist(tmp_path):
    class Guessing(Controller):
        def step(self, view):
            return {car.name: car.needs for car in view.devices}

    results = run(scenario(tmp_path, sessions=crowd(1), control={"method": "Guessing"}, time={"duration": "15min"}))
    message = results.summary["notices"]["fallback"]["message"]
    assert "the ev 'car0' has no attribute 'needs'" in message
    assert all(name in message for name in ("remaining_kwh", "hours_left", "vm_pu"))
