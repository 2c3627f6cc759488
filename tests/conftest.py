import logging
import os
import runpy
import sys
from pathlib import Path

import pyarrow  # noqa: F401  # If HELICS's library is loaded first, pyarrow crashes on time zones.
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Which test meets an uncompiled kernel first is chance, so the notice must not be among any test's warnings.
logging.getLogger("gridloop.compiling").disabled = True


def pytest_addoption(parser):
    parser.addoption("--random-scenarios", type=int, default=12, help="how many seeded random scenarios to run")


@pytest.fixture(scope="session")
def shared():
    """Finds a file of the reference data beside the checkout, and skips the test where there is none.

    Under `CI` it fails instead, so that a missing folder cannot silently switch tests off.
    """

    def find(relative):
        path = SHARED / relative
        if path.exists():
            return path
        if os.environ.get("CI"):
            pytest.fail(f"the reference file {relative} is missing from {SHARED}; unset CI to skip such tests")
        pytest.skip(f"needs the reference file {relative}, which is not distributed with the project")

    return find


@pytest.fixture
def gridloop(monkeypatch, capsys):
    """Runs the command line in this process, and gives its exit code, standard output and standard error."""
    from scenarios.cli import main

    def call(*arguments):
        monkeypatch.delenv("GRIDLOOP_DEBUG", raising=False)
        monkeypatch.setattr(sys, "argv", ["gridloop", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main()
        return (ended.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def audit(shared, tmp_path):
    """Runs a reference case, has it replayed by plain pandapower, and gives the results if it passes."""
    from scenarios import run

    def check(case, **changes):
        folder = shared(f"cases/{case}")
        results = run(folder / "scenario.toml", tmp_path / case, changes=changes, overwrite=True)
        assert runpy.run_path(str(shared("audit.py")))["main"](folder, results.folder) == 0
        return results

    return check


@pytest.fixture(autouse=True)
def users_classes_stay_in_their_test():
    """Defining a class lists it by name, so one test's faulty `Tank` would stand in for another test's."""
    from controllers.methods.custom.controller import CONTROLLERS
    from grid_models.devices.custom.device import DEVICES

    before = [dict(classes.defined) for classes in (CONTROLLERS, DEVICES)]
    yield
    for classes, defined in zip((CONTROLLERS, DEVICES), before, strict=True):
        classes.defined.update(defined)
