"""A year at 15 minutes on the demo grid: memory and step time by month, and an interrupted run that is resumed.

Usage: year.py [EXAMPLE] [--resume]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

YEAR = ["--set", "time.start=2016-01-01 00:00", "--set", "time.duration=366d"]
STEPS = 366 * 96


def watch(example: str, folder: Path, *flags: str, kill_at: int = 2 * STEPS) -> pd.Series:
    """Run the year, and give the resident megabytes by the number of steps done."""
    command = [sys.executable, "-m", "scenarios", "run", example, "--out", str(folder), "--json", *YEAR, *flags]
    memory = {}
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            if (folder / "summary.json").exists():
                steps = json.loads((folder / "summary.json").read_text())["steps"]
                memory.setdefault(steps, run.memory_info().rss / 1e6)
                if steps >= kill_at:
                    run.kill()
            time.sleep(0.5)
    return pd.Series(memory)


def by_month(folder: Path, memory: pd.Series) -> None:
    grid, steps = (pd.read_parquet(folder / f"{name}.parquet") for name in ("grid", "steps"))
    month = grid.time.dt.month
    table = pd.DataFrame(
        {
            "steps": month.value_counts(),
            "violations": grid.violated.groupby(month).sum(),
            "rounds": steps.rounds.groupby(month).mean(),
            "median ms": 1e3 * grid.wall_s.groupby(month).median(),
            "ms outside the plan": 1e3 * (grid.wall_s - steps.solve_s).groupby(month).median(),
            "MB": memory.drop([0, STEPS], errors="ignore").groupby(month).max(),
        }
    )
    print(table.round(2).to_string())
    print(f"{len(grid):,} steps, evenly spaced: {grid.time.diff().nunique() == 1}")
    print("December over January:", (table.loc[12] / table.loc[1])[["median ms", "MB"]].round(2).to_dict())


if __name__ == "__main__":
    example = next((word for word in sys.argv[1:] if word != "--resume"), "ev-charging")
    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "whole")
        resumed = Path(scratch, "resumed")
        by_month(whole, watch(example, whole))
        if "--resume" in sys.argv:
            watch(example, resumed, kill_at=STEPS // 2)
            rest = watch(example, resumed, "--resume")
            for name in ("devices", "buses"):
                same = pd.read_parquet(whole / f"{name}.parquet").equals(pd.read_parquet(resumed / f"{name}.parquet"))
                print(f"Killed halfway and resumed from step {rest.index.min():,}: {name} identical: {same}")
