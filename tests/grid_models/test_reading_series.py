import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from grid_models.errors import InputError
from grid_models.readers import parse_time, read_columns, read_series
from grid_models.series import Pieces, Series
from grid_models.timeline import Timeline

BERLIN = "Europe/Berlin"
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def write(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


def from_pandas(series):
    return Series("the series", Pieces.from_starts(series.index.as_unit("ms").asi8 / 1000, series.to_numpy(float)))


def line(start, steps, step_s=3600, zone=BERLIN):
    return Timeline(pd.Timestamp(start, tz=zone), step_s, steps)


def comma(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


# Header, and a row from its start, its end and its value. The bool says whether the file reveals its zone.
LAYOUTS = {
    "old ENTSO-E": (
        True,
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FR"',
        lambda a, b, v: f'"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}","{v}","EUR"',
    ),
    "new ENTSO-E": (
        True,
        "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Period (CET/CEST),Intraday Price (EUR/MWh)",
        lambda a, b, v: "\n".join(
            f"{a:%d/%m/%Y %T}{f' ({a:%Z})' * (a.hour == 2)} - {b:%d/%m/%Y %T},BZN|DE-LU,Sequence {n},{v + n - 1},,"
            for n in (2, 1)
        ),
    ),
    "English SMARD": (
        True,
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions",
        lambda a, b, v: f"{a:%b %d, %Y %I:%M %p};{b:%b %d, %Y %I:%M %p};{v:,.2f}",
    ),
    "old German SMARD": (
        True,
        "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh] Originalauflösungen",
        lambda a, b, v: f"{a:%d.%m.%Y;%H:%M};{b:%H:%M};{comma(v)}",
    ),
    "Nord Pool portal": (
        True,
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)",
        lambda a, b, v: f"{a:%d.%m.%Y %T};{b:%d.%m.%Y %T};{v}",
    ),
    "web table": (
        True,
        "<html><table><tr><td>Elspot Prices in EUR/MWh</td></tr><tr><td></td><td>Hours</td><td>SYS</td></tr>",
        lambda a, b, v: f"<tr><td>{a:%d-%m-%Y}</td><td>{a:%H}&nbsp;-&nbsp;{b:%H}</td><td>{comma(v)}</td></tr>",
    ),
    "details as a table": (
        True,
        "latitude,longitude,elevation,utc_offset_seconds,timezone,source\n52.5,13.4,38.0,0,GMT,x\n\ntime,price",
        lambda a, b, v: f"{a.tz_convert('UTC'):%FT%H:%M},{v}",
    ),
    "Unix time": (True, "timestamp,price", lambda a, b, v: f"{a.timestamp() * 1000:.0f},{v}"),
    "cents": (False, "Tarif\n\nZeit;Preis\n;ct/kWh", lambda a, b, v: f"{a:%d.%m.%y %H:%M} Uhr;{v / 10:.4f}"),
    "ends by the clock": (False, "Interval End,price", lambda a, b, v: f"{b:%m/%d/%Y %H:%M},{v}"),
    "ends by length": (False, "bis\tPreis", lambda a, b, v: f"{a.tz_localize(None) + HOUR}\t{v}"),
    "numbered hours": (False, "Date,Hour,Price", lambda a, b, v: f"{a:%Y%m%d},{(a - a.normalize()) // HOUR + 1},{v}"),
    "date parts": (False, "Year,Month,Day,Hour,price", lambda a, b, v: f"{a:%Y,%m,%d,%H},{v}"),
    "no header": (False, "", lambda a, b, v: f"{a:%Y-%m-%d %H:%M}   {v}"),
}


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_come_out_right_across_both_clock_changes(write, layout, start):
    zoned, header, row = LAYOUTS[layout]
    study = line(start, 72)
    values = np.random.default_rng(1).uniform(-200, 1500, 72).round(2)
    path = write("\n".join([header, *(row(a, a + HOUR, v) for a, v in zip(study.times, values, strict=True))]))
    series = read_series(path, None, "America/Denver" if zoned else BERLIN, quantity="price")
    assert series.on(study) == pytest.approx(values)


@pytest.mark.parametrize("seed", range(25))
def test_any_way_of_saving_keeps_values_and_energy(write, seed):
    rng = np.random.default_rng(seed)
    step_s = int(rng.choice([300, 900, 1800, 3600]))
    study = line(str(rng.choice(["2023-03-25", "2023-10-28", "2024-02-28"])), 2 * 86400 // step_s, step_s)
    values = rng.uniform(0, 3000, study.steps).round(2)
    separator = rng.choice(list(",;\t|"))
    spelling = rng.choice(["%FT%T%z", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %T", "%Y/%m/%d %H:%M"])
    number = str if separator == "," or rng.random() < 0.5 else comma
    rows = [f"{time:{spelling}}{separator}{number(value)}" for time, value in zip(study.times, values, strict=True)]
    rows = rows[:: rng.choice([1, -1])]
    rows.insert(rng.integers(len(rows)), "")
    text = rng.choice(["\n", "\r\n", "\r"]).join(["Zähler 7", f"TIME{separator}Load [kW]", *rows, f"Total{separator}1"])
    series = read_series(write(text, rng.choice(["utf-8-sig", "utf-16", "cp1252"])), "load", BERLIN, quantity="power")
    assert series.on(study) == pytest.approx(values)
    other_s = int(rng.choice([60, 640, 2700, 7200]))
    resampled = series.on(Timeline(study.start, other_s, 2 * 86400 // other_s))
    assert resampled.sum() * other_s == pytest.approx(values.sum() * step_s)


def test_containers_agree(tmp_path, write):
    study = line("2024-01-16", 3)
    frame = pd.DataFrame({"time": study.times, "price": [1.234, 2.5, -3.0]})
    frame.set_index("time").to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.json").write_text(
        json.dumps({"data": json.loads(frame.to_json(orient="records", date_format="iso"))})
    )
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["prices"]}).to_excel(book, sheet_name="Cover")
        frame.assign(time=study.times.tz_localize(None)).to_excel(book, sheet_name="Data", index=False, startrow=2)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", frame.to_csv(index=False))
    for path in [*tmp_path.iterdir(), write(gzip.compress(frame.to_csv(index=False).encode()))]:
        assert read_series(path, "price", BERLIN).on(study) == pytest.approx(frame.price), path


def test_weather_files_are_typical_years_with_stamps_at_the_end(write):
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    top = "LOCATION,Town,-,DEU,X,1,50.0,8.0,1.0,100\n" + "COMMENTS,x\n" * 6 + "DATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
    epw = "".join(f"{1990 + t.month},{t.month},{t.day},{t.hour + 1},60,?,{t.hour}{',0' * 28}\n" for t in hours)
    summer = read_series(write(top + epw), quantity="temperature").on(line("2024-07-01 12:00", 2))
    assert summer == pytest.approx([11, 12])
    top = "1,TOWN,CO,-7.0,39.7,-104.7,1793\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),Dry-bulb (C)\n"
    tmy3 = "".join(f"{t.month:02}/{t.day:02}/{1990 + t.month},{t.hour + 1:02}:00,0,{t.hour}\n" for t in hours)
    leap_day = read_series(write(top + tmy3), quantity="temperature").on(line("2024-02-29", 24, zone="America/Denver"))
    assert leap_day == pytest.approx(np.arange(24))


def test_meter_exports_become_power(write):
    study = line("2024-01-16", 48, 1800)
    ends = ",".join(f"{(n + 1) // 2 % 24}:{(n + 1) % 2 * 30:02}" for n in range(48))
    days = f"Customer,date,{ends}\n" + "".join(f"{n},16/01/2024{f',{n}' * 48}\n" for n in (1, 2))
    loads = read_columns(write(days), BERLIN, quantity="power", unit="kWh")
    assert {name: set(series.on(study)) for name, series in loads.items()} == {"1": {2}, "2": {4}}
    register = "Zeit;Zählerstand (Wh)\n16.01.2024 00:00;1000\n16.01.2024 00:30;1500\n16.01.2024 01:00;3500\n"
    power = read_series(write(register), None, BERLIN, quantity="power")
    assert power.on(line("2024-01-16", 2, 1800)) == pytest.approx([1, 4])


def test_loads_may_be_named_by_their_index(write):
    path = write("Loads\ntime,0,1,price_per_mwh\n2024-01-16 00:00,1,2,80\n2024-01-16 01:00,3,4,90\n")
    loads = read_columns(path, quantity="factor")
    assert {name: list(series.pieces.values) for name, series in loads.items()} == {"0": [1, 3], "1": [2, 4]}


def test_times_of_day_alone_play_every_day(write):
    series = read_series(write("time,price\n06:00,90\n22:00,40\n"))
    assert series.on(line("2024-05-01 05:00", 2)) == pytest.approx([40, 90])


def test_a_shift_keeps_weekday_and_local_clock_even_for_a_file_in_utc(write):
    times = pd.date_range("2019-06-01", periods=24 * 21, freq="h", tz=BERLIN)
    rows = "".join(f"{t.tz_convert('UTC'):%F %T},{100 * t.weekday() + t.hour}\n" for t in times)
    series = read_series(write(f"time (UTC),x\n{rows}"), None, BERLIN, shift=True)
    assert series.on(line("2024-01-17 12:00", 2)) == pytest.approx([212, 213])


def test_short_gaps_are_filled_and_reported_and_long_ones_refused():
    study = line("2024-01-16", 12)
    values = pd.Series(np.arange(12.0), study.times)
    short = from_pandas(values.drop(study.times[3]))
    assert short.on(study) == pytest.approx(values)
    assert "1 short gap" in short.notes_on(study)[0]
    with pytest.raises(InputError, match="no values from 2024-01-16 03:00"):
        from_pandas(values.drop(study.times[3:8])).on(study)


def test_past_the_data_the_last_day_repeats():
    study = line("2024-01-16", 24)
    series = from_pandas(pd.Series(np.arange(24.0), study.times))
    assert series.on(study, 3)[-4:] == pytest.approx([23, 0, 1, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,p\n01/02/2024 00:00,1\n01/02/2024 01:00,2", "row 2.*ambiguous.*dayfirst"),
        ("time;p\n16.01.2024 00:00;987\n16.01.2024 01:00;1.012", "row 3.*Set decimal"),
        ("time,p\n2024-01-16 00:00,1,5\n2024-01-16 01:00,2,5", "more cells than the header"),
        ("time,p\n2024-01-16 00:00,1\n2024-01-16 01:00,ca. 2", "row 3.*not a number"),
        ("time,p\n2024-02-28 00:00,1\n2024-02-30 00:00,2", "row 3.*not a valid date"),
        ("time,p\n2024-10-27 02:00,1\n2024-10-27 02:00,2", "rows 2 and 3.*set timezone"),
        ("time,a,b\n2024-01-16 00:00,1,2", "Set column to one of 'a', 'b'"),
        ("time,p [kW]\n2024-01-16 00:00,1", "no price"),
        ('time,p\n2024-01-16 00:00,"1\n2024-01-16 01:00,2\n', "quotation"),
        ("", "empty"),
        ("[" * 5000, "limit of 32 levels"),
        ("\n" * 5_000_001, "limit of 5,000,000 rows"),
        ("a," * 60_000, "limit of 50,000 columns"),
        (b"PK\x03\x04broken", "cannot be read"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_doubtful_files_are_refused_with_their_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_series(write(content), quantity="price")


@pytest.mark.filterwarnings("error")
def test_damaged_files_never_give_a_traceback(write):
    rng = np.random.default_rng(0)
    times = line("2024-10-27", 4).times
    outcomes = set()
    for _, header, row in list(LAYOUTS.values()) * 10:
        data = np.frombuffer("\n".join([header, *(row(a, a + HOUR, 1.5) for a in times)]).encode(), np.uint8).copy()
        data[rng.integers(len(data), size=3)] = rng.choice(list(b'09,;:-/"\n a\xff'), 3)
        try:
            outcomes.add(np.isfinite(read_series(write(data.tobytes()), None, BERLIN).describe()["mean"]))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_scenario_times_are_never_guessed():
    noon = pd.Timestamp("2024-01-16 12:00", tz=BERLIN)
    for text in ("2024-01-16 12:00", "16.01.2024 12:00", "Jan 16, 2024 12:00 PM", "2024-01-16T11:00Z", noon):
        assert parse_time(text, "europe/berlin") == noon
    for text, cause in (("2024-03-31 02:30", "skip"), ("2024-10-27 02:30", "twice"), ("01/02/2024", "ambiguous")):
        with pytest.raises(InputError, match=cause):
            parse_time(text, BERLIN)
    with pytest.raises(InputError, match="Did you mean 'Europe/Berlin'"):
        parse_time("2024-01-16", "Berlin")
