from datetime import datetime

import pandas as pd

from grid_models.errors import InputError


def parse_time(value: str | datetime, timezone: str) -> pd.Timestamp:
    try:
        time = pd.Timestamp(value)
        return time.tz_convert(timezone) if time.tz else time.tz_localize(timezone, ambiguous=True)
    except Exception as error:
        raise InputError(f"'{value}' is not a time in {timezone}: {error}") from None
