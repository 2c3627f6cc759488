"""Time and memory of the readers at a usual size and at ten times that, beside pandas told the exact format.

Run: python benchmarks/reading.py
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from grid_models.readers import read_columns, read_series, read_sessions

SPELLING = "%d.%m.%Y %H:%M"
ZONE = "Europe/Berlin"
USUAL_ROWS = {"prices": 35_040, "loads": 3_504, "sessions": 20_000}


def write(kind: str, rows: int, path: Path) -> None:
    """A file as a German spreadsheet saves it: local time, semicolons and decimal commas."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2015-01-01", periods=rows + 8, freq="15min", tz=ZONE).tz_localize(None)
    iso = pd.Series(times.to_numpy().astype("datetime64[m]").astype(str)).str
    stamps = (iso[8:10] + "." + iso[5:7] + "." + iso[:4] + " " + iso[11:]).to_numpy()
    names = {"prices": ["Preis [EUR/MWh]"], "loads": [f"Last {n}" for n in range(50)], "sessions": ["kWh"]}[kind]
    frame = pd.DataFrame(rng.uniform(1, 60, (rows, len(names))).round(2), columns=names)
    frame.insert(0, "Start", stamps[:rows])
    if kind == "sessions":
        frame = frame.assign(Ende=stamps[8:], Station=rng.integers(200, size=rows), id=np.arange(rows))
    frame.to_csv(path, sep=";", decimal=",", index=False)


def with_pandas(path: Path, timezone: str) -> None:
    frame = pd.read_csv(path, sep=";", decimal=",")
    for column in {"Start", "Ende"} & set(frame):
        pd.to_datetime(frame[column], format=SPELLING).dt.tz_localize(timezone, ambiguous="NaT")


def peak_mb() -> float:
    """The most memory held so far. Linux's rusage would include what the parent held."""
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(kind: str, path: Path) -> None:
    """Print our CPU seconds, the growth of peak memory and pandas' CPU seconds. Needs a fresh process."""
    reader = {"prices": read_series, "loads": read_columns, "sessions": read_sessions}[kind]
    reader(path.with_name("small.csv"), timezone=ZONE)
    before_mb = peak_mb()
    started = time.process_time()
    reader(path, timezone=ZONE)
    ours_s = time.process_time() - started
    grown_mb = peak_mb() - before_mb
    started = time.process_time()
    with_pandas(path, ZONE)
    print(ours_s, grown_mb, time.process_time() - started)


def main() -> None:
    print(f"{'file':10}{'rows':>9}{'MB':>7}{'CPU s':>8}{'memory MB':>11}{'vs pandas':>11}{'time x':>8}{'memory x':>10}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for kind, usual in USUAL_ROWS.items():
            write(kind, 100, path.with_name("small.csv"))
            results = []
            for rows in (usual, 10 * usual):
                write(kind, rows, path)
                output = subprocess.check_output([sys.executable, __file__, kind, path], text=True)
                seconds, memory_mb, pandas_s = map(float, output.split())
                results.append((seconds, max(memory_mb, 1)))
                print(
                    f"{kind:10}{rows:9,}{path.stat().st_size / 1e6:7.1f}{seconds:8.2f}{memory_mb:11.0f}"
                    f"{seconds / pandas_s:11.1f}{seconds / results[0][0]:8.1f}{results[-1][1] / results[0][1]:10.1f}"
                )


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2])) if len(sys.argv) > 1 else main()
