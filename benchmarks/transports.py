"""The demo's evening with its agents in groups: time and bytes per round. With --paced, its day at a step a second.

It needs the extra `mqtt`, and mosquitto, which it starts on loopback.
"""

import argparse
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

import gridloop

EVENING = {"time.start": "2016-01-20 18:00", "time.duration": "2h"}
MOST_GROUPS = 50


@contextmanager
def broker_with_agents() -> Iterator[dict[str, str]]:
    """Two agents' processes, which share the groups. Gives the keys that a run needs."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    keys = {"communication.transport": "mqtt", "communication.broker": f"127.0.0.1:{port}"}
    with ExitStack() as stack:

        def start(*command: str) -> subprocess.Popen:
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            process = stack.enter_context(subprocess.Popen(command, **pipes))
            stack.callback(process.kill)
            if not any(line.startswith("Serving") or line.endswith(" running\n") for line in process.stdout):
                sys.exit(f"{command[0]} did not start.")
            return process

        settings = Path(stack.enter_context(tempfile.TemporaryDirectory()), "mosquitto.conf")
        settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
        start(shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or "mosquitto", "-c", str(settings))
        changes = [f"--set={key}={value}" for key, value in (keys | {"communication.groups": MOST_GROUPS}).items()]
        for first in (1, 2):
            groups = [f"--group={name}" for name in range(first, MOST_GROUPS + 1, 2)]
            start(sys.executable, "-m", "gridloop", "agent", "demo", *changes, *groups)
        yield keys


def per_round(results: gridloop.Results) -> tuple[float, float]:
    """Milliseconds and kilobytes, with all else that a step takes. The first step starts processes, and is left out."""
    steps = results.steps[1:]
    return 1e3 * steps.solve_s.sum() / steps.rounds.sum(), steps.wire_bytes.sum() / steps.rounds.sum() / 1e3


def rounds(mqtt: dict[str, str]) -> None:
    whole = gridloop.run("demo", changes=EVENING)
    whole_ms = per_round(whole)[0]
    print(f"one process: {whole_ms:.1f} ms a round, {whole.summary['rounds']} rounds", flush=True)
    for groups in (2, 10, MOST_GROUPS):
        for keys in ({"communication.transport": "processes"}, mqtt):
            apart = gridloop.run("demo", changes=EVENING | keys | {"communication.groups": groups})
            ms, kilobytes = per_round(apart)
            print(
                f"{keys['communication.transport']}, {groups} groups: {ms:.1f} ms ({ms / whole_ms:.1f} times) and "
                f"{kilobytes:.0f} kB a round, {apart.summary['rounds']} rounds, {apart.summary['statuses']}, "
                f"plans {np.abs(apart.devices.p_kw - whole.devices.p_kw).max():.0e} kW apart",
                flush=True,
            )


def paced(mqtt: dict[str, str]) -> None:
    results = gridloop.run("demo", changes=mqtt | {"communication.groups": 2, "realtime.speed": 900})
    figures = {key: results.summary[key] for key in ("steps", "deadline_misses", "violation_steps", "statuses")}
    print(f"{figures}; a plan takes {results.steps.solve_s.median():.2f} s, at most {results.steps.solve_s.max():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paced", action="store_true")
    measure = paced if parser.parse_args().paced else rounds
    with broker_with_agents() as mqtt_keys:
        measure(mqtt_keys)
