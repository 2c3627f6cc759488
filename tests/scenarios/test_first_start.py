"""Compiling: beside the run, announced, and without a cache."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from scenarios import precompile
from scenarios.scenario import read_scenario

ROOT = Path(__file__).parents[2]
ADD = """
import numpy as np
from controllers.fleets.fleet import _add_by_node
from grid_models.compiling import missing_from_cache
totals = np.zeros((1, 1, 1))
missing = missing_from_cache(_add_by_node)
_add_by_node(np.ones((3, 1, 1)), np.zeros(3, np.int64), totals)
print(missing, totals.item())
"""


def add(cache, before=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", before + ADD]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_only_the_first_start_says_that_it_is_compiling(tmp_path):
    first = add(tmp_path)
    second = add(tmp_path)
    assert (first.stdout, first.stderr.count("Compiling")) == ("True 3.0\n", 1)
    assert (second.stdout, second.stderr) == ("False 3.0\n", "")


def test_kernels_run_where_no_folder_can_be_written(tmp_path):
    # numba tries each folder by making a temporary file in it. Permissions would not stop the superuser.
    read_only = "import tempfile\ndef refuse(**_): raise PermissionError\ntempfile.TemporaryFile = refuse\n"
    ended = add(tmp_path, read_only)
    assert ended.stdout == "False 3.0\n"
    assert "Set NUMBA_CACHE_DIR" in ended.stderr


@pytest.mark.parametrize(
    ("example", "samples"), [("demo", ["stores", "rooms", "vehicles"]), ("ev-charging", ["vehicles"])]
)
def test_another_process_compiles_what_the_scenario_needs(example, samples, monkeypatch):
    monkeypatch.setattr(precompile, "_compilers", [])
    monkeypatch.setattr(precompile, "missing_from_cache", lambda kernel: True)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    precompile.start_compiling(read_scenario(example))
    ended = [(compiler.args[4:], compiler.wait()) for compiler in precompile._compilers]
    assert ended == [(samples, 0)]


def test_every_kernel_goes_through_the_one_decorator():
    packages = ("controllers", "grid_models", "mosaik_adapters", "scenarios")
    direct = [file.name for name in packages for file in (ROOT / name).rglob("*.py") if "njit" in file.read_text()]
    assert direct == ["compiling.py"]
