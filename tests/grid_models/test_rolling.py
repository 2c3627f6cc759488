"""Series by time and window, against the same series resampled in one piece."""

import numpy as np
import pandas as pd
import pytest

from grid_models.errors import InputError
from grid_models.rolling import Rolling
from grid_models.tables.series import PriceTable
from grid_models.timeline import Timeline

STUDY = Timeline(pd.Timestamp("2024-03-30", tz="Europe/Berlin"), 900, 300)
SLOTS = 200


@pytest.fixture
def prices(tmp_path):
    times = pd.date_range("2024-03-28", periods=130, freq="h", tz="UTC")
    values = np.random.default_rng(0).uniform(0, 200, len(times))
    pd.DataFrame({"time": times, "EUR/MWh": values}).to_csv(tmp_path / "prices.csv", index=False)
    return tmp_path / "prices.csv"


@pytest.mark.parametrize("keys", [{}, {"shift": "2024-03-29"}, {"file": None, "tariff": {"06:00": 90, "22:00": 40}}])
@pytest.mark.parametrize("page", [1, 7, 1000])
def test_pages_join_up_across_a_clock_change_and_the_end_of_the_data(prices, keys, page):
    table = PriceTable.parse({"file": prices} | keys, "price")
    whole = table.prices(STUDY, SLOTS, [])
    rolling = Rolling(table.playback(STUDY), Timeline(STUDY.start, 900, page), SLOTS)
    for step in range(0, STUDY.steps, 5):
        np.testing.assert_array_equal(rolling.window(STUDY.edges_s[step], SLOTS), whole[step : step + SLOTS])


def test_a_window_may_start_at_any_time_within_the_data(prices):
    table = PriceTable.parse({"file": prices}, "price")
    rolling = Rolling(table.playback(STUDY), STUDY, 4)
    for minutes in (0, 7, 22, 50):
        start = STUDY.start + pd.Timedelta(minutes=minutes)
        np.testing.assert_allclose(rolling.window(start.timestamp(), 4), table.prices(Timeline(start, 900, 4), 0, []))
    with pytest.raises(InputError, match="the values cover"):
        rolling.window(STUDY.start.timestamp() + 10 * 86_400, 4)
