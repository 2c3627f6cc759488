"""From launching `gridloop demo` a second time to its first recorded step, against importing pandapower and mosaik."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import fastest


def to_first_step() -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "scenarios", "demo", "--out", folder]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as demo:
            while not any(Path(folder).glob("*/grid.parquet/part-*")):
                if demo.poll() is not None:
                    sys.exit("The demo ended without a step.")
                time.sleep(0.01)
            reached_s = time.perf_counter() - began
            demo.kill()
    return reached_s


if __name__ == "__main__":
    to_first_step()  # The first start compiles the kernels and builds the grid.
    pairs = [
        (to_first_step(), fastest(lambda: subprocess.run([sys.executable, "-c", "import pandapower, mosaik"]), 1)[0])
        for _ in range(5)
    ]
    demo_s, import_s = map(min, zip(*pairs, strict=True))
    print(f"import pandapower, mosaik: {import_s:5.2f} s")
    print(f"demo, to its first step:   {demo_s:5.2f} s, {demo_s / import_s:.2f} times as long")
