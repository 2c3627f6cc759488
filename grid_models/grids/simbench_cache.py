"""SimBench grids, kept on disk because building one takes seconds. The cache holds JSON and plain arrays only."""

import json
import os
import re
import sys
import tempfile
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grid_models.errors import InputError, suggest
from grid_models.grids.profiles import Profiles
from grid_models.grids.tap_types import apply_simbench_taps

if TYPE_CHECKING:
    from pandapower import pandapowerNet

FORMAT = 3
# The entry of a net that names the SimBench grid whose profiles it plays.
PROFILE_SOURCE = "gridloop_simbench_profiles"


def cache_folder() -> Path:
    if chosen := os.environ.get("GRIDLOOP_CACHE"):
        return Path(chosen).expanduser()
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")) / "gridloop"


def load_simbench(code: str) -> tuple["pandapowerNet", Profiles | None]:
    """The net of a SimBench code, and its profiles apart from it."""
    import pandapower

    path = None
    # Whatever is wrong with a cache file, building the grid again mends it.
    with suppress(Exception):
        if re.fullmatch(r"[\w.-]+", code):
            key = f"simbench{version('simbench')}-pandapower{pandapower.__version__}-format{FORMAT}"
            path = cache_folder() / f"{code}-{key}.npz"
            return _read(path)
    text, profiles = _build(code)
    if path and profiles:
        with suppress(OSError):
            _write(path, text, profiles)
    # Through JSON here too, so that the first run has the very numbers of all later ones.
    return _parse(text), profiles


def _build(code: str) -> tuple[str, Profiles | None]:
    import simbench
    from pandapower.io_utils import PPJSONEncoder

    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"simbench:{code}: there is no such SimBench code. {suggest(code, codes)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(code)
    apply_simbench_taps(net)
    profiles = Profiles.from_tables(net.pop("profiles"), f"simbench:{code}")
    net[PROFILE_SOURCE] = code
    # As a dict, because `to_json` leaves out the private entries that `runpp` needs.
    return json.dumps(dict(net), cls=PPJSONEncoder), profiles


def _parse(text: str) -> "pandapowerNet":
    """Read what `_build` wrote: plain tables and values. `pandapower.from_json` takes ten times as long."""
    from pandapower import pandapowerNet

    entries = json.loads(text)
    return pandapowerNet(
        {
            key: _table(entry) if isinstance(entry, dict) and "_class" in entry else entry
            for key, entry in entries.items()
        }
    )


def _table(entry: dict[str, Any]) -> pd.DataFrame:
    saved = json.loads(entry["_object"])
    index = pd.Index(saved["index"], None if saved["index"] else np.int64, name=entry.get("index_name"))
    cells = np.array(saved["data"], object).reshape(len(index), len(saved["columns"]))
    columns = {}
    for name, column in zip(saved["columns"], cells.T, strict=True):
        dtype = pd.api.types.pandas_dtype(entry["dtype"][name])
        columns[name] = column.astype(dtype) if isinstance(dtype, np.dtype) else pd.array(column, dtype)
    return pd.DataFrame(columns, index)


def _read(path: Path) -> tuple["pandapowerNet", Profiles]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        profiles = Profiles(tuple(saved["names"].tolist()), saved["clock_s"], saved["values"])
        return _parse(saved["net"].tobytes().decode()), profiles


def _write(path: Path, text: str, profiles: Profiles) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        net = np.frombuffer(text.encode(), np.uint8)
        np.savez(draft, net=net, names=np.array(profiles.names), clock_s=profiles.clock_s, values=profiles.values)
        draft.replace(path)
