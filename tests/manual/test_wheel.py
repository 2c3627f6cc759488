"""Under .ci/manual, what is tested is the wheel and not the checkout."""

import json
import os
import subprocess
import sys
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

import pytest
from manual.pages import ROOT

PACKAGES = ("gridloop", "scenarios", "mosaik_adapters", "controllers", "grid_models")

pytestmark = pytest.mark.skipif("GRIDLOOP_WHEEL" not in os.environ, reason="only .ci/manual installs the wheel")


def test_the_packages_come_from_the_wheel(tmp_path):
    installed = distribution("gridloop")
    assert json.loads(installed.read_text("direct_url.json"))["url"] == Path(os.environ["GRIDLOOP_WHEEL"]).as_uri()
    expected = [str(installed.locate_file(f"{package}/__init__.py")) for package in PACKAGES]
    assert not any(Path(file).is_relative_to(ROOT) for file in expected)
    assert [import_module(package).__file__ for package in PACKAGES] == expected

    assert all(Path(file).with_name("py.typed").exists() for file in expected)

    # As a kernel or a shell example finds them.
    script = f"from importlib.util import find_spec\nfor name in {PACKAGES}: print(find_spec(name).origin)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).splitlines() == expected


def test_the_installed_command_hands_out_the_labs(tmp_path):
    subprocess.run([Path(sys.executable).with_name("gridloop"), "labs"], cwd=tmp_path, check=True)
    shipped = {file.name: file.read_bytes() for file in (tmp_path / "labs").iterdir()}
    assert shipped == {file.name: file.read_bytes() for file in (ROOT / "scenarios/labs").glob("*.ipynb")}
