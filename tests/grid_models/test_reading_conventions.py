"""What stamps mark and which clock they follow, in the layouts of real publishers. All values are invented."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from grid_models.errors import InputError
from grid_models.readers import read_columns, read_series
from grid_models.timeline import Timeline

BERLIN = "Europe/Berlin"
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def write(tmp_path):
    def save(*lines, encoding="utf-8"):
        (tmp_path / "data.csv").write_text("\n".join(lines), encoding=encoding)
        return tmp_path / "data.csv"

    return save


def line(start, steps, step_s=3600, zone="UTC"):
    return Timeline(pd.Timestamp(start, tz=zone), step_s, steps)


def noted(series, text):
    return any(text in note for note in series.notes)


OPEN_METEO = (
    "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
    "50.0,10.0,200.0,7200,Europe/Berlin,GMT+2\n\ntime,"
)
NSRDB = "Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation\nNSRDB,1,-,-,-,40,-105,-7,1500\n"
SOLARANYWHERE = (
    '0,Town,NA,-5,44.0,-73.0,40,"Type: Timeseries / Averaging Method: {} of Period"\nObservationTime(LST),GHI'
)

# The lines above the data, the hours by which the file's clock is ahead of UTC, and a row from that clock at the start.
HOURLY = {
    "AEMO": ("REGION,SETTLEMENTDATE,RRP,PERIODTYPE", 10, lambda t, v: f"NSW1,{t + HOUR:%Y/%m/%d %T},{v},TRADE"),
    "AEMO's dashboard": ("Settlement Date,Spot Price ($/MWh)", 10, lambda t, v: f"{t + HOUR:%d/%m/%Y %H:%M},{v}"),
    "AEMO's reports": (
        "C,NEMP.WORLD,DVD_TRADINGPRICE,AEMO,PUBLIC,2024/11/08,09:02:27\n"
        "I,TRADING,PRICE,3,SETTLEMENTDATE,RUNNO,REGIONID,RRP,EEP,LASTCHANGED",
        10,
        lambda t, v: f'D,TRADING,PRICE,3,"{t + HOUR:%Y/%m/%d %T}",1,SA1,{v},0,"{t:%Y/%m/%d %H}:55:07"',
    ),
    "Open-Meteo's radiation": (OPEN_METEO + "direct_radiation (W/m²)", 2, lambda t, v: f"{t + HOUR:%FT%H:%M},{v}"),
    "Open-Meteo's instants": (OPEN_METEO + "direct_radiation_instant (W/m²)", 2, lambda t, v: f"{t:%FT%H:%M},{v}"),
    "NSRDB": (NSRDB + "Year,Month,Day,Hour,Minute,GHI", -7, lambda t, v: f"{t:%Y,%m,%d,%H},30,{v}"),
    "NSRDB on the hour": (NSRDB + "Year,Month,Day,Hour,Minute,GHI", -7, lambda t, v: f"{t:%Y,%m,%d,%H},0,{v}"),
    "SolarAnywhere": (SOLARANYWHERE.format("End"), -5, lambda t, v: f"{t + HOUR:%m/%d/%Y %H:%M},{v}"),
    "SolarAnywhere, centred": (SOLARANYWHERE.format("Middle"), -5, lambda t, v: f"{t:%m/%d/%Y %H}:30,{v}"),
    "DWD's temperatures": ("STATIONS_ID;MESS_DATUM;TT_TU;eor", 0, lambda t, v: f"  1;{t:%Y%m%d%H};  {v};eor"),
    "DWD's sun": (
        "STATIONS_ID;MESS_DATUM;FG_LBERG;MESS_DATUM_WOZ;eor",
        0,
        lambda t, v: f"1;{t + HOUR:%Y%m%d%H:%M};{v};{t + 2 * HOUR:%Y%m%d%H:%M};eor",
    ),
    "IESO": ("\\\\Hourly report,,\nDate,Hour,HOEP", -5, lambda t, v: f"{t:%F},{t.hour + 1},{v}"),
    "Enedis": (
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Unite\n"
        "123;Courbe de charge;15/07/2024;17/07/2024;Energie active;W\nHorodate;Valeur",
        2,
        lambda t, v: f"{t + HOUR:%FT%T}+02:00;{v}",
    ),
    "NASA POWER": (
        "-BEGIN HEADER-\nDates (month/day/year): 03/15/2024 through 11/16/2024 in UTC\n"
        "T2M     Temperature at 2 Meters (C)\n-END HEADER-\nYEAR,MO,DY,HR,T2M",
        0,
        lambda t, v: f"{t:%Y,%m,%d,%H},{v}",
    ),
    "a legend": ("Zeit: Stunde (MEZ)\nZeit;Wert", 1, lambda t, v: f"{t:%d.%m.%Y %H:%M};{v}"),
    "a header": ("Time (AEST),Load", 10, lambda t, v: f"{t:%F %T},{v}"),
    "a remark": ("# Timestamps are UTC+3 and mark the end of the interval\nt,x", 3, lambda t, v: f"{t + HOUR},{v}"),
    "no summer time": ("# Time zone: CET (no daylight saving)\ntime,x", 1, lambda t, v: f"{t},{v}"),
    "years first": ("time (UTC),x", 0, lambda t, v: f"{t:%y-%m-%d %H:%M},{v}"),
    "padded years": ("time (UTC),x", 0, lambda t, v: f"00{t:%y-%m-%d %H:%M},{v}"),
}


@pytest.mark.parametrize("start", ["2024-03-29", "2024-07-14", "2024-10-25"])
@pytest.mark.parametrize("layout", HOURLY)
def test_each_value_plays_in_its_own_hour_in_any_season(write, layout, start):
    top, ahead_h, row = HOURLY[layout]
    clocks = pd.date_range(start, periods=120, freq="h")
    values = np.random.default_rng(0).uniform(1, 900, 120).round(1)
    series = read_series(write(top, *map(row, clocks, values)), None, "America/Denver")
    assert series.on(line(clocks[0] - ahead_h * HOUR, 120)) == pytest.approx(values)


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice", "07/01/2024,{:02}:00,HB_WEST,20", "07-01T05"),
        ("SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND", "01-JUL-2024,{},20000", "06-30T23"),
    ],
)
def test_ercot_and_neso_keep_their_own_clocks(write, header, row, first):
    count = 48 if "PERIOD" in header else 24
    series = read_series(write(header, *(row.format(n + 1) for n in range(count))), None, BERLIN)
    assert series.first == pd.Timestamp(f"2024-{first}:00Z")


def test_only_open_meteos_means_belong_to_the_hour_before_also_in_json(write):
    hourly = {"time": [f"2024-06-10T0{hour}:00" for hour in (6, 7, 8)], "temperature_2m": [1, 2, 3]}
    hourly["shortwave_radiation"] = [0, 100, 300]
    units = {"temperature_2m": "°C", "shortwave_radiation": "W/m²"}
    path = write(json.dumps({"utc_offset_seconds": 7200, "hourly_units": units, "hourly": hourly}))
    study = line("2024-06-10 06:00", 2, zone=BERLIN)
    found = read_columns(path)
    assert found["temperature_2m"].on(study) == pytest.approx([1, 2])
    assert read_series(path, "shortwave", quantity="factor").on(study) == pytest.approx([0.1, 0.3])
    assert [series.describe()["stamps"] for series in found.values()] == ["start", "end"]


@pytest.mark.parametrize(("name", "spelling"), [("sunrise", "%FT07:%d"), ("sunrise", "07:%d"), ("peak", "%FT07:%d")])
def test_a_daily_file_is_timed_by_its_days_and_not_by_an_event_in_them(write, name, spelling):
    days = pd.date_range("2024-01-13", periods=4)
    rows = (f"{day:%F},{day.day},{day:{spelling}}" for day in days)
    series = read_series(write(f"{OPEN_METEO}shortwave_radiation_sum (MJ/m²),{name}", *rows), quantity="factor")
    assert series.on(line("2024-01-12 22:00", 4, 86400)) == pytest.approx(days.day * 1e6 / 86400 / 1000)


def test_of_several_tables_in_a_file_the_longest_is_read(write):
    hours = (f"2024-06-10T{hour:02}:00,{hour}" for hour in range(24))
    path = write(OPEN_METEO + "now", "2024-06-10T11:15,7", "", "time,hourly", *hours, "", "time,daily", "2024-06-10,9")
    series = read_series(path)
    assert series.on(line("2024-06-10", 24, zone=BERLIN)) == pytest.approx(range(24))
    assert noted(series, "several tables")


def test_an_assumption_on_stamps_is_noted_and_the_key_overrides_it(write):
    path = write("time,x", "2024-01-16 10:30,1", "2024-01-16 11:30,2")
    assumed = read_series(path)
    assert assumed.describe()["stamps"] == "start"
    assert noted(assumed, "starts of their intervals, which the file leaves open") and noted(assumed, '"middle"')
    for stamps, first in (("start", "10:30"), ("middle", "10:00"), ("end", "09:30")):
        facts = read_series(path, stamps=stamps).describe()
        assert (facts["first"][11:16], facts["stamps"], facts["notes"]) == (first, stamps, [])
    path = write(HOURLY["AEMO"][0], "NSW1,2024/01/16 10:00:00,1,TRADE", "NSW1,2024/01/16 11:00:00,1,TRADE")
    assert read_series(path, stamps="start").first == pd.Timestamp("2024-01-16 00:00Z")
    path = write("date,hour,x", *(f"2024-01-16,{hour},1" for hour in range(24)))
    assert read_series(path, stamps="end").first == pd.Timestamp("2024-01-15 23:00Z")
    with pytest.raises(InputError, match='"middle", "end" or "change"'):
        read_series(path, stamps="centre")


def test_quarter_hours_from_0015_to_midnight_are_ends(write):
    rows = (f"{time},{n}" for n, time in enumerate(pd.date_range("2024-01-16 00:15", periods=96, freq="15min")))
    assert read_series(write("time,x", *rows)).on(line("2024-01-16", 96, 900)) == pytest.approx(range(96))


def test_the_day_of_a_clock_change_tells_whether_cet_includes_summer_time(write):
    study = line("2024-03-29", 120, zone=BERLIN)
    for clocks in (study.times, study.times.tz_convert("Etc/GMT-1")):
        series = read_series(write("time (CET),x", *(f"{time:%F %T},{n}" for n, time in enumerate(clocks))))
        assert series.on(study) == pytest.approx(range(120))
    summer = read_series(write("time (CET),x", "2024-07-01 12:00,1", "2024-07-01 13:00,1"))
    assert summer.first == pd.Timestamp("2024-07-01 10:00Z") and noted(summer, 'timezone = "UTC+01:00"')


def test_a_shift_of_a_markets_winter_time_keeps_the_users_clock(write):
    top, _, row = HOURLY["AEMO"]
    path = write(top, *(row(time, time.hour) for time in pd.date_range("2020-01-13", periods=24 * 8, freq="h")))
    series = read_series(path, None, "Australia/Sydney", shift=True)
    assert series.on(line("2024-01-17 18:00", 1, zone="Australia/Sydney")) == pytest.approx([17])


@pytest.mark.parametrize("zone", ["UTC", BERLIN])
@pytest.mark.parametrize("first", ["RW      HW", "NR     ORT"])
def test_a_test_reference_year_keeps_the_winter_time_of_its_legend(write, zone, first):
    top = [
        "Rechtswert        : 3936500 Meter",
        "Bezugszeitraum    : 1995-2012",
        "Format: (i7,1x,i7,1x,i2,1x,i2,1x,i2,1x,f5.1,1x,i4)",
        "DD Tag                                  {1..28,30,31}",
        "HH Stunde (MEZ)                         {1..24}",
        "t  Lufttemperatur in 2m Hoehe  [GradC]",
        "B  Direkte Strahlung (horiz. Ebene)   [W/m^2]   abwaerts: positiv",
        "",
        f"     {first} MM DD HH     t    B",
        "***",
    ]
    hours = pd.date_range("2001-03-20", "2001-04-05", freq="h", inclusive="left")
    path = write(*top, *(f"3936500 2449500 {t.month:2} {t.day:2} {t.hour + 1:2} {t.hour:5.1f}  500" for t in hours))
    heat = read_series(path, "t", zone, quantity="temperature")
    assert heat.on(line("2025-03-27", 3, zone=BERLIN)) == pytest.approx([0, 1, 2])
    assert heat.on(line("2025-04-02 12:00", 1, zone=BERLIN)) == pytest.approx([11])
    assert read_series(path, "B", zone, quantity="factor").describe()["max"] == 0.5


def test_energy_per_area_becomes_a_mean_irradiance(write):
    rows = ("1;202406101010;3;30.0;eor", "1;202406101020;3;60.0;eor")
    sun = read_series(write("STATIONS_ID;MESS_DATUM;  QN;GS_10;eor", *rows), quantity="factor", column="GS_10")
    assert sun.on(line("2024-06-10 10:00", 2, 600)) == pytest.approx([0.5, 1.0])


def test_a_state_holds_until_the_next_row_and_sensors_stay_apart(write):
    changes = [("a", 0.2, "00:00:00"), ("b", "on", "00:30:00"), ("a", 2, "06:00:00"), ("a", 3, "06:30:00")]
    changes += [("a", 0.2, "06:30:00"), ("a", "unavailable", "20:00:00"), ("a", 1, "22:00:00")]
    records = [{"entity_id": f"sensor.{e}", "state": s, "last_changed": f"2025-01-10T{t}.000Z"} for e, s, t in changes]
    by_sensor = [[record for record in records if record["entity_id"][-1] == sensor] for sensor in "ab"]
    for text in (pd.DataFrame(records).to_csv(index=False), json.dumps(by_sensor)):
        series = read_series(write(text), "sensor.a")
        assert series.on(line("2025-01-10 05:00", 4)) == pytest.approx([0.2, 1.1, 0.2, 0.2])
        facts = series.describe()
        assert (facts["values"], facts["gaps"], facts["gaps_h"], facts["stamps"]) == (4, 1, 2, "change")
        with pytest.raises(InputError, match="2 series"):
            read_series(write(text))


@pytest.mark.parametrize("seed", range(5))
def test_irregular_stamps_are_changes_but_a_poller_that_misses_turns_has_gaps(write, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2025-01-10")
    seconds = np.append(0, np.cumsum(rng.exponential(900, 60).round() + 1))
    values = rng.uniform(0, 5, 61).round(2)
    series = read_series(
        write("time,kW", *(f"{start + pd.Timedelta(seconds=s)},{v}" for s, v in zip(seconds, values, strict=True)))
    )
    mean = series.on(line(start, 1, int(seconds[-1])))
    assert mean == pytest.approx(np.diff(seconds) @ values[:-1] / seconds[-1])
    polled = (start + pd.Timedelta(seconds=60 * n + rng.integers(3)) for n in range(200) if rng.random() < 0.7)
    assert read_series(write("time,kW", *(f"{time},1" for time in polled))).describe()["stamps"] == "start"


def test_a_counter_that_logs_on_change_gives_power(write):
    rows = (f"sensor.energy,{10 + 2 * hour},2025-01-10T{hour:02}:00:00Z" for hour in (0, 1, 5, 6))
    power = read_series(write("entity_id,state,last_changed", *rows), quantity="power", unit="kWh")
    assert power.on(line("2025-01-10", 6)) == pytest.approx([2] * 6)


def test_nem12_channels_keep_their_own_length_unit_and_null_intervals(write):
    lines = [
        "100,NEM12,202401170900,MDP1,RET1",
        "200,NMI0000001,E1B1,1,B1,N1,M1,Wh,15,",
        "300,20240115," + "500," * 96 + "A,,,20240117090000,",
        "200,NMI0000001,E1B1,1,E1,N1,M1,kWh,30,",
        "300,20240115," + "1.250," * 48 + "A,,,20240117090000,",
        "300,20240116," + "1.250," * 10 + "0,0," + "1.250," * 36 + "V,,,20240117090000,",
        "400,1,10,A,,",
        "400,11,12,N,,",
        "400,13,48,A,,",
        "900",
    ]
    facts = read_series(write(*lines), None, "Australia/Sydney").describe()
    assert (facts["values"], facts["gaps_h"], facts["energy_kwh"]) == (94, 1, 117.5)
    assert facts["first"] == "2024-01-14T14:00:00+00:00"
    found = read_columns(write(*lines[1:]), quantity="power")
    assert {name: set(series.on(line("2024-01-14 14:00", 24))) for name, series in found.items()} == {
        "B1": {2},
        "E1": {2.5},
    }
    with pytest.raises(InputError, match="row 3: this 300 record"):
        read_series(write(*lines[:2], lines[4]))


def test_an_aemo_report_gives_its_prices_or_the_table_named(write):
    lines = ["C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2024/01/16,10:00:04"]
    for table, column, value in (("REGIONSUM", "TOTALDEMAND", 7), ("PRICE", "RRP", 80)):
        lines += [f"I,DISPATCH,{table},5,SETTLEMENTDATE,RUNNO,REGIONID,{column}"]
        lines += [
            f'D,DISPATCH,{table},5,"2024/01/16 10:{minute}:00",1,{region},{value + extra}'
            for minute in ("05", "10")
            for extra, region in enumerate(("NSW1", "SA1"))
        ]
    path = write(*lines, 'C,"END OF REPORT",12')
    study = line("2024-01-16", 2, 300)
    assert read_series(path, "SA1", quantity="price").on(study) == pytest.approx([81, 81])
    demand = read_series(path, "NSW1 TOTALDEMAND", quantity="power", sheet="regionsum")
    assert demand.on(study) == pytest.approx([7000, 7000])


@pytest.mark.parametrize(("day", "hours"), [("2024-01-15", 24), ("2024-03-31", 23), ("2025-10-26", 25)])
@pytest.mark.parametrize("per_hour", [1, 4])
def test_omies_three_layouts_agree(write, day, hours, per_hour):
    date = pd.Timestamp(day)
    count = hours * per_hour
    periods = [f"H{n // 4 + 1}Q{n % 4 + 1}" if per_hour == 4 else str(n + 1) for n in range(count)]
    title = f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2024 - 13:00;;{date:%d/%m/%Y};Precio (EUR/MWh);;;;\n"
    spain, portugal = (f"Precio marginal en el sistema {land} (EUR/MWh)" for land in ("español", "portugués"))
    across = [title, f";{';'.join(periods)};", spain + "".join(f";  {n},50" for n in range(count)) + ";"]
    across += [portugal + ";7,00" * count + ";", ";;;;"]
    down = [title, f"Fecha;Periodo;{spain};{portugal};"]
    down += [f"{date:%d/%m/%Y};{period};{n},50;7,00;" for n, period in enumerate(periods)]
    bare = ["MARGINALPDBC;", *(f"{date:%Y;%m;%d};{n + 1};7;{n}.5;" for n in range(count)), "*"]
    study = line(day, count, 3600 // per_hour, "Europe/Madrid")
    for lines in (across, down, bare):
        path = write(*lines, encoding="cp1252")
        assert read_series(path, quantity="price").on(study) == pytest.approx(np.arange(count) + 0.5)
        assert read_series(path, "PT").on(study) == pytest.approx([7] * count)


def test_an_archive_of_days_is_joined_even_where_hours_become_quarter_hours(tmp_path):
    with zipfile.ZipFile(tmp_path / "year.zip", "w") as archive:
        for day, count in (("10;01", 96), ("09;30", 24)):
            rows = "".join(f"2025;{day};{n + 1};0;{n * 24 // count};\n" for n in range(count))
            archive.writestr(f"marginalpdbc_{day}.1", f"MARGINALPDBC;\n{rows}*\n")
    prices = read_series(tmp_path / "year.zip").on(line("2025-09-30", 48, zone="Europe/Madrid"))
    assert prices == pytest.approx([*range(24), *range(24)])


def test_a_stations_archive_is_read_past_its_documentation(tmp_path):
    rows = "".join(f"1;20240715{hour:02};3;4.0;eor\n" for hour in range(24))
    with zipfile.ZipFile(tmp_path / "station.zip", "w") as archive:
        archive.writestr("Metadaten_Geographie_00001.txt", "Stations_id;Stationshoehe\n1;100")
        archive.writestr("Metadaten_Parameter_tu_stunde_00001.html", "<html>")
        archive.writestr("produkt_tu_stunde_00001.txt", "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor\n" + rows)
    series = read_series(tmp_path / "station.zip", None, BERLIN, quantity="temperature")
    assert series.on(line("2024-07-15", 24)) == pytest.approx([4] * 24)
    with zipfile.ZipFile(tmp_path / "station.zip", "a") as archive:
        archive.writestr("other.csv", "time,x\n2024-01-16 00:00,1")
    with pytest.raises(InputError, match="holds 4 files"):
        read_series(tmp_path / "station.zip")


@pytest.mark.parametrize("prefix", ["", "H", "HE "])
def test_a_day_may_stand_in_a_row_under_numbered_hours(write, prefix):
    header = "date," + ",".join(f"{prefix}{hour}" for hour in range(1, 26))
    rows = (f"2024-10-{day}," + ",".join(map(str, range(hours))) for day, hours in ((26, 24), (27, 25)))
    prices = read_series(write(header, *rows), None, BERLIN).on(line("2024-10-26", 49, zone=BERLIN))
    assert prices == pytest.approx([*range(24), *range(25)])


def test_green_button_as_xml_and_as_csv(write):
    def entry(content, **links):
        related = "".join(f'<link rel="{key.rstrip("2")}" href="{href}"/>' for key, href in links.items())
        return f"<entry>{related}<content>{content}</content></entry>"

    study = line("2024-01-16", 3, 900, "America/Los_Angeles")
    entries = []
    for flow, power in ((1, 0), (19, -1)):
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>{time.timestamp():.0f}</e:start>"
            "</e:timePeriod><e:value>500</e:value></e:IntervalReading>"
            for time in study.times
        )
        kind = f"<e:flowDirection>{flow}</e:flowDirection><e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier>"
        entries += [
            entry("<e:MeterReading/>", related=f"M/{flow}/Block", related2=f"Type/{flow}"),
            entry(f"<e:ReadingType>{kind}<e:uom>72</e:uom></e:ReadingType>", self=f"Type/{flow}"),
            entry(f"<e:IntervalBlock>{readings}</e:IntervalBlock>", self=f"M/{flow}/Block/1"),
        ]
    path = write('<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">', *entries, "</feed>")
    assert read_series(path, "delivered", quantity="power").on(study) == pytest.approx([2] * 3)
    assert read_series(path, "received", quantity="power").on(study) == pytest.approx([0.2] * 3)
    rows = (f"Electric usage,{t:%F,%H:%M},{t + 14 * HOUR / 60:%H:%M},0.5,kWh,$0.08," for t in study.times)
    path = write("Name,A B", "Account Number,1234", "", "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES", *rows)
    assert read_series(path, "usage", study.start.tz, quantity="power").on(study) == pytest.approx([2] * 3)
