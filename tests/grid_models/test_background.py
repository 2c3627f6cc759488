"""Background power: factors, elements left out, and profiles on the local clock."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import element_kw

from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.timeline import Timeline

STAMPS = pd.date_range("2016-01-01", "2017-01-01", freq="15min", tz="Europe/Berlin", inclusive="left")


@pytest.fixture(scope="module")
def grid():
    """The load at bus 1 draws, in kW, the number of the profile's row."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2], [1, 2, 3], 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2, 4], 0.001, 0.002, index=[10, 20, 30], profile=["ramp", None, None])
    pp.create_sgen(net, 3, 0.01, 0.001, scaling=0.5, index=4, profile="sun")
    time = STAMPS.strftime("%d.%m.%Y %H:%M")
    net["profiles"] = {
        "load": pd.DataFrame({"time": time, "ramp_pload": np.arange(len(time)), "ramp_qload": 3.0}),
        "renewables": pd.DataFrame({"time": time, "sun": 0.4}),
    }
    return load_grid(net)


def timeline(start, steps=4, step_s=900, zone="Europe/Berlin"):
    return Timeline(pd.Timestamp(start, tz=zone), step_s, steps)


def rows(grid, times):
    return grid.background(times).window(0, times.steps)[1].real


def played(grid, times):
    return STAMPS[np.rint(rows(grid, times)).astype(int)]


def test_2016_plays_row_by_row_through_both_clock_changes(grid):
    np.testing.assert_allclose(rows(grid, timeline("2016-01-01", len(STAMPS))), np.arange(len(STAMPS)))


def test_a_study_may_start_in_the_repeated_hour(grid):
    times = Timeline(pd.Timestamp("2016-10-30 01:15", tz="UTC").tz_convert("Europe/Berlin"), 900, 6)
    assert list(played(grid, times)) == list(times.times)


@pytest.mark.parametrize(("year", "zone"), [(2023, "Europe/Berlin"), (2024, "America/Denver"), (2016, "Asia/Kolkata")])
def test_other_years_and_zones_keep_weekday_season_and_clock(grid, year, zone):
    times = timeline(f"{year}-01-01", 370 * 24, 3600, zone)
    wanted = times.times
    found = played(grid, timeline(f"{year}-01-01", 370 * 96, 900, zone))[::4]
    assert (found.weekday == wanted.weekday).all()
    apart = np.abs(found.dayofyear - wanted.dayofyear)
    assert np.minimum(apart, 366 - apart).max() <= 6
    skipped = (found.strftime("%m-%d") == "03-27") & (wanted.hour == 2)
    assert (found.hour == wanted.hour)[~skipped].all()


def test_a_horizon_wraps_past_the_end_of_the_year(grid):
    found = played(grid, timeline("2016-12-31 23:45", 2))
    assert list(found.strftime("%a %d.%m. %H:%M")) == ["Sat 31.12. 23:45", "Sun 03.01. 00:00"]


@pytest.mark.parametrize("step_s", [60, 420, 3600, 6300])
def test_any_step_keeps_the_energy(grid, step_s):
    found = rows(grid, timeline("2016-01-01 00:05", 25200 // step_s, step_s))
    assert found.sum() * step_s == pytest.approx(900 * sum(range(28)) + 300 * 28)


def test_signs_scaling_and_reactive_profiles(grid):
    kva = grid.background(timeline("2016-01-01")).window(2, 2)
    np.testing.assert_allclose(kva, [[0, 0], [2 + 6j, 3 + 6j], [1 + 2j] * 2, [-2 - 0.5j] * 2, [0, 0]])
    np.testing.assert_allclose(element_kw(grid, "sgen", [4], timeline("2016-01-01", 2)), [[2, 2]])
    np.testing.assert_allclose(element_kw(grid, "load", [20, 10], timeline("2016-01-01", 2)), [[1, 1], [0, 1]])
    assert element_kw(grid, "storage", [], timeline("2016-01-01", 2)).shape == (0, 2)


def test_factors_replace_load_profiles_and_elements_can_be_left_out(grid):
    times = timeline("2016-06-01", 2)
    kva = grid.background(times, np.array([2.0, 3.0]), {20: np.array([5.0, 0.0])}).window(0, 2)
    np.testing.assert_allclose(kva[1:4], [[2 + 4j, 3 + 6j], [5 + 10j, 0], [-2 - 0.5j] * 2])
    assert not grid.background(times, without={"sgen": [4], "load": [10, 20, 30]}).window(0, 2).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"per_load": {11: np.ones(4)}}, "there is no load 11"),
        ({"without": {"sgens": [4]}}, "Did you mean 'sgen'"),
        ({"load_factor": np.ones(3)}, "must be 4 finite numbers"),
        ({"per_load": {10: np.full(4, np.nan)}}, "load 10 must be 4 finite numbers"),
    ],
)
def test_bad_factors_and_labels_are_refused(grid, arguments, message):
    with pytest.raises(InputError, match=message):
        grid.background(timeline("2016-01-01"), **arguments)


@pytest.mark.parametrize(("first", "count"), [(-1, 2), (3, 2), (2, -1)])
def test_a_window_outside_the_study_is_an_error(grid, first, count):
    with pytest.raises(IndexError):
        grid.background(timeline("2016-01-01")).window(first, count)


def test_a_week_of_profiles_in_a_file_plays_by_weekday(grid, tmp_path):
    net = copy.deepcopy(grid.net)
    net.profiles = {key: table[: 7 * 96] for key, table in net.profiles.items()}
    load_grid(net).to_json(tmp_path / "week.json")
    found = played(load_grid(tmp_path / "week.json"), timeline("2024-07-09 18:00", 1))
    assert found[0] == pd.Timestamp("2016-01-05 18:00", tz="Europe/Berlin")


def test_faults_in_profiles_are_named(grid):
    net = copy.deepcopy(grid.net)
    net.profiles = {"load": net.profiles["load"][:96].copy()}
    assert any("sgen 4: the profile is not in the grid" in note for note in load_grid(net).notes)
    net.profiles["load"].loc[5, "ramp_qload"] = np.nan
    with pytest.raises(InputError, match="load/ramp_qload holds values that are not numbers"):
        load_grid(net)
    net.profiles["load"].loc[5, "time"] = "noon"
    with pytest.raises(InputError, match="row 5 of the profiles has the time 'noon'"):
        load_grid(net)


def test_the_plant_of_a_simbench_storage_stays_when_its_battery_is_taken_over():
    import simbench

    grid = load_grid("simbench:1-LV-rural1--2-sw")
    day = Timeline(pd.Timestamp("2016-05-27", tz="Europe/Berlin"), 900, 96)
    sun = pd.read_csv(Path(simbench.complete_data_path(2)) / "RESProfile.csv", sep=";")
    sun = sun[sun.time.str.startswith("27.05.")]
    net = copy.deepcopy(grid.net)
    # No sgen of this grid follows PV2, so that profile has to be fetched. The last one names no plant.
    own = {"time": sun.time, "Storage_PV2_H0-A": 0.1, "Storage_PV8_L1-A": 0.2, "lv_rural1": 0.3, "mine": -0.5}
    net.storage["profile"] = ["Storage_PV2_H0-A", "Storage_PV8_L1-A", "lv_rural1", "mine", "lv_rural1"]
    net["profiles"] = {"storage": pd.DataFrame(own), "renewables": sun[["time", "PV8"]]}
    without = {"storage": [0, 1, 2, 3], "sgen": net.sgen.index, "load": net.load.index}
    drawn_kw = load_grid(net).background(day, without=without).window(0, 96).real
    rating_kw = 1e3 * net.storage.p_mw
    for label, factor in enumerate([sun.PV2.to_numpy(), sun.PV8.to_numpy(), 0.3, 0.0, 0.3]):
        at = net.bus.index.get_loc(net.storage.bus[label])
        assert drawn_kw[at] == pytest.approx(rating_kw[label] * factor * np.ones(96))
