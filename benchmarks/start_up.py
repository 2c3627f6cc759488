"""The first `gridloop demo` after installing, and the second start, against what pandapower alone takes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DEMO = [sys.executable, "-m", "gridloop", "demo", "--out"]
POWER_FLOW = "import pandapower, pandapower.networks as nets; pandapower.runpp(nets.create_cigre_network_lv())"


def seconds(command: list[str], environment: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def to_first_step(environment: dict[str, str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        quiet = subprocess.DEVNULL
        with subprocess.Popen([*DEMO, folder], env=environment, stdout=quiet, stderr=quiet) as demo:
            while not any(Path(folder).glob("*/grid.parquet/part-*")):
                if demo.poll() is not None:
                    sys.exit("The demo ended without a step.")
                time.sleep(0.01)
            reached_s = time.perf_counter() - began
            demo.kill()
    return reached_s


def with_caches(folder: str) -> dict[str, str]:
    return os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels", "GRIDLOOP_CACHE": f"{folder}/grids"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        # pandapower keeps some of its own kernels on disk, so its second run is the harder baseline.
        flow_s = [seconds([sys.executable, "-c", POWER_FLOW], with_caches(theirs)) for _ in range(2)]
        first_s = seconds([*DEMO, f"{ours}/results"], with_caches(ours))
        second_s = to_first_step(with_caches(ours))
        import_s = seconds([sys.executable, "-c", "import pandapower, mosaik"], with_caches(theirs))
    print(f"a fresh process with one runpp: {flow_s[0]:.1f} s after installing, and then {flow_s[1]:.1f} s")
    print(f"the whole first demo: {first_s:.1f} s, {first_s / min(flow_s):.1f} times the faster (target: at most 4)")
    print(f"the second, to its first step: {second_s:.1f} s, {second_s / import_s:.1f} times the imports alone")
