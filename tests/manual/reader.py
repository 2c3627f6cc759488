"""A reader who follows a page from top to bottom, in the working directory."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from manual.pages import blocks

from controllers import read_problem
from scenarios.scenario import read_scenario
from scenarios.study import prepare

RUN = ("python", "sh", "toml")
SHOWN = ("", "text", "csv", "json", "math", "mermaid")
TIMEOUT_S = 600


def follow(page, gridloop):
    """Save the named blocks, and run or check the examples. The Python blocks of a page share their variables."""
    found = blocks(page)
    variables = {"__name__": "__main__"}
    for at, block in enumerate(found):
        try:
            assert block.language in RUN + SHOWN, f"nothing would run this block: call it one of {RUN}, or text"
            if block.name:
                Path(block.name).write_text(block.text, encoding="utf-8")
            if block.language == "python":
                code = compile("\n" * (block.line - 1) + block.text, str(page), "exec")
                # A file is left to the example that uses it, which must then find it without this one's help.
                if not (block.name and any(block.name in later.text for later in found[at + 1 :])):
                    exec(code, variables)
            elif block.language == "sh":
                _shell(block.text, gridloop)
            elif block.language == "toml":
                _check(block)
        except (Exception, SystemExit) as error:
            raise AssertionError(f"{page.name}, line {block.line}: {type(error).__name__}: {error}") from error


def _check(block):
    """All that a run does before its first step: the keys, the grid, the input files and the method."""
    file = Path(block.name or f"line-{block.line}.toml")
    file.write_text(block.text, encoding="utf-8")
    if "block" in tomllib.loads(block.text):
        read_problem(file)
    else:
        prepare(read_scenario(file))


def _shell(script, gridloop):
    """Plain gridloop commands run in this process, which has paid for the imports already. All else goes to bash."""
    lines = [line for line in script.replace("\\\n", " ").splitlines() if line.strip()]
    if all(line.startswith("gridloop ") and not re.search(r"[|&;<>$`*?(){}~]", line) for line in lines):
        for line in lines:
            code, _, errors = gridloop(*shlex.split(line, comments=True)[1:])
            assert not code, f"{line} ended with {code}: {errors}"
        return
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryFile("w+") as output:
        shell = subprocess.Popen(
            ["bash", "-euo", "pipefail", "-c", script],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | {"PATH": path},
            start_new_session=True,
        )
        try:
            code = shell.wait(TIMEOUT_S)
        finally:
            # Whatever the example left running in the background.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
        output.seek(0)
        assert not code, f"the shell ended with {code}: {output.read()[-2000:]}"
