"""Real downloads, against figures that were computed apart from the readers."""

import pandas as pd
import pytest

from grid_models.errors import InputError
from grid_models.readers import read_series, read_sessions
from grid_models.timeline import Timeline


@pytest.mark.parametrize(
    ("file", "column", "values", "mean", "first", "last"),
    [
        ("prices/entsoe_de_lu_2024.csv", None, 6647, 70.4951, "2023-12-31T23:00", "2024-10-03T21:00"),
        ("prices/smard_2024_hour.csv", "DE/LU", 8784, 78.5120, "2023-12-31T23:00", "2024-12-31T22:00"),
        ("prices/nordpool_2020.csv", "DK1", 6863, 23.9995, "2019-12-31T23:00", "2020-10-12T21:00"),
        ("prices/caiso_dam_2019-03.csv", "NP15SLAK_5_N001", 743, 37.7106, "2019-03-01T08:00", "2019-04-01T06:00"),
        ("profiles/ninja_pv_freiburg_2019.csv", None, 8760, 1333266.1 / 8760, "2019-01-01T00:00", "2019-12-31T23:00"),
        ("profiles/pvgis_tmy_45N_8E.csv", "G(h)", 8760, 1435860 / 8760, "2018-01-01T00:00", "2016-12-31T23:00"),
        ("profiles/pvgis_hourly_sample.csv", "T2m", 14, 4.0393, "2016-01-01T00:10", "2016-01-01T13:10"),
        ("profiles/ausgrid_customer12.csv", "GC", 17568, 5938.37 / 8784, "2011-06-30T14:00", "2012-06-30T13:30"),
        ("profiles/opsd_italy_2016.csv", "IT_load_new", 8712, 32262.21, "2016-01-01T00:00", "2016-12-31T23:00"),
        ("profiles/opsd_greece_2019_2020.csv", "GR_wind", 8785, 761.04, "2019-09-30T22:00", "2020-09-30T22:00"),
    ],
)
def test_series_give_the_reference_figures(shared, file, column, values, mean, first, last):
    # Only the Ausgrid file leaves its zone unsaid, so the others must not be moved by this one.
    facts = read_series(shared(f"data/{file}"), column, "Australia/Sydney").describe()
    assert (facts["values"], facts["first"][:16], facts["last"][:16]) == (values, first, last)
    assert facts["mean"] == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize(
    ("file", "zone", "rows", "energy_kwh", "first", "no_end", "backwards"),
    [
        ("acn_office001.json", "UTC", 1481, 25099.70, "2019-03-25T16:24", 0, 0),
        ("norway_residential.csv", "Europe/Oslo", 6878, 87493.28, "2018-12-21T09:20", 34, 17),
        ("boulder.csv", "America/Denver", 5000, 34310.96, "2018-01-02T00:49", 0, 38),
        ("dundee_2017-12_2018-03.csv", "Europe/London", 1250, 10501.41, "2018-02-22T11:44", 10, 17),
    ],
)
def test_logs_give_the_reference_figures(shared, file, zone, rows, energy_kwh, first, no_end, backwards):
    facts = read_sessions(shared(f"data/sessions/{file}"), zone, dayfirst="dundee" in file or None).describe()
    unusable = facts["unusable"]
    assert (facts["rows"], facts["first"][:16]) == (rows, first)
    assert (unusable.get("no departure", 0), unusable.get("departure not after arrival", 0)) == (no_end, backwards)
    assert facts["used"] + sum(unusable.values()) == rows
    assert facts["energy_kwh_all_rows"] == pytest.approx(energy_kwh, abs=0.01)


def test_dundees_swapped_days_are_named_with_their_setting(shared):
    with pytest.raises(InputError, match=r"day and month swapped.*dayfirst = true"):
        read_sessions(shared("data/sessions/dundee_2017-12_2018-03.csv"), "Europe/London")


def test_a_long_table_lists_the_series_that_fit(shared):
    with pytest.raises(InputError, match="Set column to one of 'NP15SLAK_5_N001/LMP', 'SP26"):
        read_series(shared("data/prices/caiso_dam_2019-03.csv"), "MW")


def test_a_typical_year_plays_in_any_year_and_keeps_its_energy(shared):
    sun = read_series(shared("data/profiles/pvgis_tmy_45N_8E.csv"), "G(h)", quantity="factor")
    year = Timeline(pd.Timestamp("2030-01-01", tz="Europe/Rome"), 900, 35040)
    assert sun.on(year).sum() / 4 == pytest.approx(1435.86, abs=0.01)


def test_a_plants_output_becomes_a_factor_on_its_rating(shared):
    output = read_series(shared("data/profiles/ninja_pv_freiburg_2019.csv"), quantity="factor")
    assert output.describe()["max"] == pytest.approx(0.851577)
