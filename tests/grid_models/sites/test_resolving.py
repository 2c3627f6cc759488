import numpy as np
import pandas as pd
import pytest
from streets import scenario, street

import gridloop
from grid_models.errors import InputError
from scenarios.scenario import read_scenario
from scenarios.study import prepare

NOON_S = pd.Timestamp("2024-06-03 12:00", tz="UTC").timestamp()
STORE = {"name": "store", "bus": 2}


def study(**tables):
    return prepare(read_scenario(scenario(**tables)))


@pytest.mark.parametrize("unbalanced", [False, True])
def test_each_takes_all_that_stands_at_a_bus_and_is_not_listed_elsewhere(unbalanced):
    made = study(
        grid={"source": street(), "unbalanced": unbalanced},
        battery=[STORE, {"name": "other", "bus": 2}],
        site=[{"each": "load_bus"}, {"name": "shop", "loads": ["house 2"], "devices": ["other"]}],
    )
    for sites in (made.sites, made.controller.horizon.model.sites):
        assert sites.names == ["shop", "bus1", "bus2"]
        assert sites.own_kw(NOON_S, 1)[:, 0] == pytest.approx([3, 1 - 4, 2])
        assert sites.site_of(["store", "other", "new", "new"], [2, 2, 1, 3]).tolist() == [2, 0, 1, -1]
        assert [buses.tolist() for buses in sites.buses] == [[2, 3], [1], [2]]


@pytest.mark.parametrize("each", [{}, {"each": "load_bus"}])
def test_digits_in_quotes_name_a_bus_and_are_not_its_label(each):
    net = street()
    net.bus["name"] = ["source", "3", "1", "2"]
    for bus, kw in (("3", 1 - 4), (3, 3)):
        sites = study(grid={"source": net}, site=[{"buses": [bus]} | each]).sites
        assert sites.own_kw(NOON_S, 1)[0] == pytest.approx([kw])


def test_the_case_of_a_loads_name_counts_only_where_two_need_it():
    net = street()
    net.load["name"] = ["Shop", "flat", "FLAT"]
    sites = study(grid={"source": net}, site=[{"loads": [name]} for name in ("SHOP", "flat", "FLAT")]).sites
    assert sites.own_kw(NOON_S, 1)[:, 0] == pytest.approx([1, 2, 3])


def test_a_listed_load_that_is_out_of_service_gets_a_note():
    net = street()
    net.load.loc[11, "in_service"] = False
    notes = []
    study(grid={"source": net}, site=[{"name": "shop", "loads": [10, 11], "sgens": [0]}]).sites.check(notes)
    (note,) = notes
    assert note.startswith("1 element(s)") and "load 11 of 'shop'" in note


def test_a_device_that_takes_over_an_element_takes_its_place_in_the_site():
    sites = study(pv=[{"sgens": [0]}], site=[{"loads": [10], "sgens": [0]}]).sites
    assert sites.own_kw(NOON_S, 1)[0] == pytest.approx([1])
    assert sites.site_of(["sgen0"], [1]).tolist() == [0]


@pytest.mark.parametrize("entry", [{"devices": ["ev[2]"]}, {"devices": "ev2-*"}, {"buses": [3]}])
def test_a_car_park_takes_every_session_of_its_vehicles(entry):
    time = scenario()["time"] | {"duration": "3d"}
    made = study(time=time, ev=[{"count": 2, "buses": [1]}, {"count": 3, "buses": [3]}], site=[entry])
    (fleet,) = made.devices
    inside = made.sites.site_of(fleet.names, fleet.bus) == 0
    assert inside.sum() == 9
    assert (fleet.bus[inside] == 3).all()


def test_prices_are_numbers_times_of_day_or_files(tmp_path):
    file = tmp_path / "export.csv"
    times = pd.date_range("2024-06-03", periods=72, freq="h")
    pd.DataFrame({"time": times, "price_per_mwh": np.arange(72.0)}).to_csv(file, index=False)
    tables = [
        {"loads": [10], "import_fee_per_mwh": 20, "export_per_mwh": str(file)},
        {"loads": [11], "import_fee_per_mwh": {"00:00": 5, "13:00": 50}, "export_per_mwh": 0},
        {"loads": [12]},
    ]
    sites = gridloop.GridController(scenario(site=tables)).horizon.model.sites
    imports, exports = sites.prices(NOON_S, np.array([100.0, 200.0]))
    assert imports.tolist() == [[120, 220], [105, 250], [100, 200]]
    assert exports.tolist() == [[12, 13], [0, 0], [100, 200]]


def test_a_forecasts_error_is_shared_by_the_size_of_the_loads():
    sites = study(site=[{"loads": [10]}, {"buses": [2]}]).sites
    assert sites.own_kw(NOON_S, 1, np.full((4, 1), 1 + 0j))[:, 0] == pytest.approx([1 + 1 / 5, 2 + 1])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([{"loads": [7]}], r"site\[1\].loads: the grid has no load '7'"),
        ([{"sgens": [7]}], "no sgen 7"),
        ([{"buses": [9]}], "bus 9 is not a supplied bus"),
        ([{"buses": ["garage"]}], "no bus named 'garage'"),
        ([{"buses": [1.5]}], "1.5 is no label or name of a bus"),
        ([{"each": "load_bus", "buses": [0]}], "bus 0 has no load"),
        ([{"loads": ["hous 1"]}], "Did you mean 'house 1'"),
        ([{"devices": ["stor"]}], "no device 'stor'. Did you mean 'store'"),
        ([{"devices": ["x*"]}], "no device's name matches"),
        ([{"devices": ["store"]}, {"devices": ["battery[1]"]}], "'store' is in the sites 'site1' and 'site2'"),
        ([{"devices": ["s*"]}, {"devices": ["*e"]}], "'store' is in the sites"),
        ([{"loads": [10]}, {"loads": ["house 0"]}], "is in the sites"),
        ([{"name": "a", "loads": [10]}, {"name": "a", "loads": [11]}], "used twice"),
        ([{"each": "load_bus"}, {"each": "load_bus"}], "no supplied load is left"),
        ([{"each": "load_bus", "loads": [10]}], "Remove loads"),
        ([{"name": "a"}], "nothing behind its meter"),
        ([{"loads": [10], "export_per_mwh": [1, 2]}], "is no price. Give a number"),
        ([{"loads": [10], "export_per_mwh": {}}], "names no price"),
        ([{"loads": [10], "import_fee_per_mwh": {"25:00": 1}}], "not a time of day"),
        ([{"loads": [10], "export_per_mwh": "missing.csv"}], r"site\[1\].export_per_mwh: .*missing.csv"),
    ],
)
def test_faults_are_named(tables, message):
    with pytest.raises(InputError, match=message):
        study(battery=[STORE], site=tables)


def test_setting_a_sites_price_drops_its_other_source():
    made = scenario(site=[{"loads": [10], "export_per_mwh": {"file": "gone.csv", "column": "price"}}])
    sites = prepare(read_scenario(made, {"site.export_per_mwh.per_mwh": 5})).sites
    assert sites.prices(NOON_S, np.array([100.0]))[1].tolist() == [[5]]
