from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid_models.readers.session_log import SessionLog
from grid_models.readers.text import read_text
from grid_models.readers.zones import parse_time
from grid_models.sessions import Sessions


def read_sessions(source: str | Path | pd.DataFrame, timezone: str = "UTC", **options: Any) -> SessionLog:
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(StringIO(read_text(source)), dtype={"id": str})
    arrival, departure = (
        np.array([parse_time(time, timezone).timestamp() for time in frame[key]]) for key in ("arrival", "departure")
    )
    energy, rating = frame["energy_kwh"].to_numpy(float), frame["max_kw"].to_numpy(float)
    sessions = Sessions(
        frame["id"].to_numpy(object), frame["bus"].to_numpy(np.int64), arrival, departure, energy, rating
    )
    return SessionLog(str(source), sessions, np.arange(len(frame)) + 2, None, True, timezone, len(frame))
