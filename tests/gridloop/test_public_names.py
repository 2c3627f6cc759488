"""`import gridloop` offers every public name, and says so when a user's file hides one of our packages."""

import ast
import os
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
from feeders import crowd, scenario

import gridloop

ROOT = Path(gridloop.__file__).parents[1]
PACKAGES = ["scenarios", "mosaik_adapters", "controllers", "grid_models"]


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


def test_it_offers_the_public_names_of_every_package():
    modules = map(import_module, [*PACKAGES, "scenarios.labs"])
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    assert sorted(public) == sorted(gridloop.__all__) == dir(gridloop)
    assert all(getattr(gridloop, name) is value for name, value in public.items())
    assert not hasattr(gridloop, "rnu")


def test_type_checkers_see_every_name():
    tree = ast.parse(Path(gridloop.__file__).read_text())
    typed = next(node for node in tree.body if isinstance(node, ast.If))
    assert {alias.name for line in typed.body for alias in line.names} == set(gridloop.__all__)
    assert all((ROOT / package / "py.typed").exists() for package in ["gridloop", *PACKAGES])


def test_importing_it_loads_nothing_else(tmp_path):
    loaded = python(tmp_path, "-c", "import sys, gridloop; print(*sys.modules)").stdout.split()
    assert "gridloop" in loaded
    assert not {*PACKAGES, "numpy"} & set(loaded)


@pytest.mark.parametrize("file", ["{}.py", "{}/__init__.py"])
@pytest.mark.parametrize("package", PACKAGES)
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, package, file):
    path = tmp_path / file.format(package)
    path.parent.mkdir(exist_ok=True)
    path.write_text("print('the file ran')")
    hiding = tmp_path / Path(file.format(package)).parts[0]
    advice = f"{hiding} hides Gridloop's package '{package}'. Rename it, for example to my_{hiding.name}.\n"

    script = python(tmp_path, "-c", "from gridloop import run")
    assert script.stderr.endswith(advice)
    assert not script.stdout

    command = python(tmp_path, "-m", "gridloop", "examples")
    assert (command.returncode, command.stdout, command.stderr) == (2, "", f"Error: {advice}")


def test_the_installed_command_names_it_too(tmp_path):
    (tmp_path / "scenarios.py").touch()
    entry = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["gridloop"]
    command = python(tmp_path, "-c", f"import pkgutil; pkgutil.resolve_name({entry!r})()")
    assert command.returncode == 2
    assert command.stderr.startswith(f"Error: {tmp_path / 'scenarios.py'} hides")


def test_a_hiding_file_that_itself_uses_gridloop_is_named(tmp_path):
    (tmp_path / "controllers.py").write_text("from gridloop import Controller")
    assert f"{tmp_path / 'controllers.py'} hides" in python(tmp_path, "-c", "import controllers").stderr


def test_a_folder_of_scenario_files_hides_nothing(tmp_path):
    (tmp_path / "scenarios").mkdir()
    (tmp_path / "scenarios/night.toml").touch()
    command = python(tmp_path, "-m", "gridloop", "examples")
    assert command.returncode == 0
    assert "ev-charging" in command.stdout


def test_a_control_file_may_be_called_controllers(tmp_path):
    """It is read by its path, so it hides nothing while its folder is not on Python's path."""
    rule = """
from gridloop import Controller

class FromControllersFile(Controller):
    def step(self, view):
        return {"car0": 2.0}
"""
    (tmp_path / "controllers.py").write_text(rule)
    control = {"method": "FromControllersFile", "file": str(tmp_path / "controllers.py")}
    results = gridloop.run(scenario(tmp_path, sessions=crowd(1), control=control, time={"duration": "30min"}))
    assert results.devices.p_kw.tolist() == [2.0, 2.0]
