"""Reading time and memory of each grid format, for a feeder and one ten times its size.

    python benchmarks/grid_files.py [BUSES]

Time is CPU time, OpenDSS's process included. Memory is the peak of Python's own allocations while reading.
"""

import os
import sys
import tempfile
import tracemalloc
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.io_utils import to_dict_of_dfs

from grid_models.grids.files import read_grid_file

SUFFIXES = (".m", ".dss", ".json", ".xlsx")


def write_feeder(stem: Path, count: int) -> None:
    """A binary tree of equal lines that carries 2 MW, in every format."""
    ends = range(2, count + 1)
    kw = 2000 / count
    buses = "".join(f"{bus} 1 {kw / 1e3} 0 0 0 1 1 0 10 1 1.1 0.9;\n" for bus in ends)
    branches = "".join(f"{bus // 2} {bus} 0.001 0.001 0 5 0 0 0 0 1;\n" for bus in ends)
    stem.with_suffix(".m").write_text(
        f"mpc.baseMVA = 1;\nmpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1.1 0.9;\n{buses}];\n"
        f"mpc.gen = [1 0 0 9 -9 1 1 1 9 0];\nmpc.branch = [\n{branches}];\n"
    )
    elements = "".join(
        f"New Line.{bus} {bus // 2} {bus} r1=0.1 x1=0.1 c1=0 c0=0\nNew Load.{bus} bus1={bus} kv=10 kw={kw} kvar=0\n"
        for bus in ends
    )
    stem.with_suffix(".dss").write_text(f"New Circuit.tree bus1=1 basekv=10\n{elements}Set VoltageBases=[10]\nCalcV\n")
    net, _ = read_grid_file(stem.with_suffix(".m"))
    pp.to_json(net, str(stem.with_suffix(".json")))
    with pd.ExcelWriter(stem.with_suffix(".xlsx"), engine="openpyxl") as book:
        for sheet, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(book, sheet_name=sheet)


def measure(path: Path) -> tuple[float, float]:
    start = sum(os.times()[:4])
    read_grid_file(path)
    seconds = sum(os.times()[:4]) - start
    tracemalloc.start()
    read_grid_file(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    with tempfile.TemporaryDirectory() as folder:
        warm, usual, large = (Path(folder, name) for name in ("warm", "usual", "large"))
        for stem, size in ((warm, 3), (usual, count), (large, 10 * count)):
            write_feeder(stem, size)
        print(f"format  {count:,} buses -> {10 * count:,} buses")
        for suffix in SUFFIXES:
            read_grid_file(warm.with_suffix(suffix))
            (time_1, memory_1), (time_10, memory_10) = (measure(stem.with_suffix(suffix)) for stem in (usual, large))
            print(
                f"{suffix:6}  {time_1:.1f} -> {time_10:.1f} s (x{time_10 / time_1:.1f})  "
                f"{memory_1:.0f} -> {memory_10:.0f} MiB (x{memory_10 / memory_1:.1f})"
            )


if __name__ == "__main__":
    main()
