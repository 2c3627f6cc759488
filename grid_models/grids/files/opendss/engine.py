"""Asks OpenDSS, in a process and an empty folder of its own."""

import json
import subprocess
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from grid_models.grids.files.opendss.script import Script, Vocabulary

MOST_SECONDS = 120


@cache
def vocabulary() -> Vocabulary:
    return Vocabulary(**_ask(None, "OpenDSS"))


def require_opendss(name: str) -> None:
    if find_spec("dss") is None:
        raise InputError(f"{name}: reading an OpenDSS feeder needs an extra: pip install 'gridloop[opendss]'")


def solve(script: Script, name: str) -> dict[str, Any]:
    """The feeder's buses and elements, as `worker.describe` gives them after a snapshot."""
    answer = _ask(script.commands, name)
    if "errors" in answer:
        raise InputError(
            *(
                f"{name if at is None else script.places[at]}: OpenDSS says: {' '.join(message.split())[:300]}"
                for at, message in answer["errors"]
            )
        )
    if not answer["converged"]:
        raise InputError(f"{name}: OpenDSS's own power flow does not converge. Check the loads and voltage ratings.")
    return answer


def _ask(commands: list[str] | None, name: str) -> dict[str, Any]:
    program = [sys.executable, "-P", "-B", str(Path(__file__).resolve().with_name("worker.py"))]
    with tempfile.TemporaryDirectory(prefix="gridloop-") as folder:
        try:
            done = subprocess.run(
                program, input=json.dumps(commands).encode(), capture_output=True, cwd=folder, timeout=MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{name}: OpenDSS exceeded the limit of {MOST_SECONDS} s. Keep only the feeder and one 'Solve'."
            ) from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300] or f"status {done.returncode}"
        raise InputError(f"{name}: OpenDSS stopped ({reason}). Check that the script runs in OpenDSS itself.")
    answer: dict[str, Any] = json.loads(done.stdout.splitlines()[-1])
    return answer
