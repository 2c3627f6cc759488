import numpy as np
import pandas as pd
import pytest

from grid_models.errors import InputError
from grid_models.readers import read_sessions
from grid_models.sessions import seeded_sessions
from grid_models.timeline import Timeline

BERLIN = "Europe/Berlin"
STUDY = Timeline(pd.Timestamp("2024-01-16 12:00", tz=BERLIN), 900, 96)
OWN = "id,bus,arrival,departure,energy_kwh,max_kw"
STAY = "2024-01-16 18:00,2024-01-16 19:00"
GRID = {"buses": np.arange(5), "load_buses": np.array([2, 3]), "seed": 1}


@pytest.fixture
def read(tmp_path):
    def save_and_read(*lines, **options):
        (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_sessions(tmp_path / "log.csv", BERLIN, **options)

    return save_and_read


@pytest.mark.parametrize(
    "lines",
    [
        ("Ladepunkt;Startzeit;Endzeit;Energie (Wh)", "A;16.01.2024 23:00;17.01.2024 01:30;7500"),
        ("Station,Start Date,Start Time,End Date,End Time,kWh", "A,1/16/24,11:00 PM,1/17/24,1:30 AM,7.5"),
        ("Station,Start,End,Energy", ",,,Wh", "A,2024-01-16 23:00,2024-01-17 01:30,7500"),
        ("Date,Start,End,Energy", "2024-01-16,23:00,01:30,7.5 kWh"),
        ("Plug In,Duration (min),Consumption", "16-Jan-2024 23:00,150,7.5"),
        ("Start,Time Zone,Total Duration (hh:mm:ss),Energy (kWh)", "2024-01-16 14:00,PST,2:30:00,7.5"),
        ("start_utc,start_local,end_utc,kwh", "2024-01-16 22:00,2024-01-16 23:00,2024-01-17 00:30,7.5"),
        *(
            (header, "1;A;2024-01-16 23:00;2024-01-17 01:30;7500")
            for header in (
                "ID transaction;ID borne;Date demarrage;Date fin;Consommation totale (Wh)",
                "N° de session;Point de charge;Début;Arrêt;Énergie (Wh)",
                "ID sesión;Cargador;Fecha de inicio;Fecha final;Energía (Wh)",
                "ID sessione;Colonnina;Data inizio;Data fine;Energia erogata (Wh)",
                "ID sessão;Carregador;Início;Fim;Consumo (Wh)",
                "Sessie ID;Laadpaal;Starttijd;Eindtijd;Verbruik (Wh)",
                "ID;Laddare;Starttid;Sluttid;Energi (Wh)",
                "ID;Stacja;Początek;Koniec;Zużycie (Wh)",
            )
        ),
        ("created,ended,kwhTotal", "0024-01-16 23:00:00,0024-01-17 01:30:00,7.5"),
        ("start,end,kwh", "24-01-16 23:00,24-01-17 01:30,7.5"),
        ("start,end,kwh", "16-01-24 23:00,17-01-24 01:30,7.5"),
    ],
)
def test_operators_layouts_give_the_same_session(read, lines):
    records = read(*lines).records
    arrival_s = pd.Timestamp("2024-01-16 23:00", tz=BERLIN).timestamp()
    assert [*records.arrival_s, *records.departure_s, *records.energy_kwh] == [arrival_s, arrival_s + 9000, 7.5]


def test_own_format_keeps_ids_extras_and_requests_beyond_the_charger(read):
    log = read(f"{OWN},capacity_kwh,soc", f"007,1,{STAY},40,7,60,0.2", f"NA,2,{STAY},0,11,,")
    sessions, _ = log.place(STUDY, **GRID)
    assert (list(sessions.name), list(sessions.energy_kwh), list(sessions.max_kw)) == (["007", "NA"], [40, 0], [7, 11])
    assert sessions.extra["soc"] == pytest.approx([0.2, np.nan], nan_ok=True)


def test_bad_buses_are_refused_with_their_rows(read):
    with pytest.raises(InputError, match="row 4: bus 99"):
        read(OWN, f"a,1,{STAY},4,7", "", f"b,99,{STAY},4,7").place(STUDY, **GRID)
    with pytest.raises(InputError, match=r"(?s)row 2.*is not a bus.*row 3.*is not a rating"):
        read(OWN, f"a,1.5,{STAY},4,7", f"b,1,{STAY},4,-7")


def test_unusable_rows_are_counted_by_reason(read):
    rows = [f"a,{STAY},5", f"a,{STAY},5", "b,2024-01-16 18:00,,5", f"c,{STAY},-1", f"d,{STAY},lots", "Total,,,14"]
    facts = read("id,start,end,kwh", *rows).describe()
    assert (facts["rows"], facts["used"], facts["energy_kwh"]) == (5, 1, 5)
    assert set(facts["unusable"]) == {"repeats an earlier row", "no departure", "negative energy", "unreadable energy"}


def test_a_french_log_has_its_stations_and_ids(read):
    rows = (f"{n};B-1;2020-01-09T{n}:00:00+01:00;2020-01-09T{n}:50:00+01:00;8000" for n in (11, 12))
    log = read("ID transaction;ID borne;Date demarrage;Date fin;Consommation totale (Wh)", *rows)
    assert (list(log.records.name), log.describe()["stations"]) == (["11", "12"], 1)


def test_a_databases_empty_date_is_no_date_in_2001(read):
    log = read("start,end,kwh", f"{STAY},5", "0001-01-01 00:00,2024-01-16 19:00,5")
    assert log.unusable == {"unreadable arrival": 1}


def test_ratings_in_watts_are_converted_or_refused(read):
    rows = (f"{STAY},3,3700", f"{STAY},10,11000")
    log = read("start,end,kwh,MaxPower", *rows)
    assert list(log.records.max_kw) == [3.7, 11] and "taken as W" in " ".join(log.notes)
    with pytest.raises(InputError, match="looks like W"):
        read("start,end,kwh,Max power (kW)", *rows)
    own = read(OWN, f"a,1,{STAY},3,3700")
    assert list(own.records.max_kw) == [3700] and "divide them by 1000" in " ".join(own.notes)


def test_a_rating_that_cannot_be_true_is_ignored(read):
    log = read("start,end,kwh,max kw", *(f"{STAY},10,{rating}" for rating in (11, 11, 22, 11000, 0.011)))
    assert log.records.max_kw == pytest.approx([11, 11, 22, np.nan, np.nan], nan_ok=True)


def test_energies_that_cannot_be_true_are_counted_but_fast_chargers_and_buses_stay(read):
    def unusable(*stays):
        start = pd.Timestamp("2024-01-16 12:00")
        rows = (f"{start},{start + pd.Timedelta(minutes=minutes)},{kwh}" for minutes, kwh in stays)
        return read("start,end,kwh", *rows).unusable

    wallbox = [(390, 21), (600, 9), (200, 12)]
    for wrong in ((3, 21), (6, 12), (900, 5400)):
        assert unusable(*wallbox, wrong) == {"implausible energy": 1}
    assert unusable(*wallbox, (20, 45), (8, 25)) == {}
    assert unusable((60, 400), (50, 380), (10, 70)) == {}
    with pytest.raises(InputError, match="looks like Wh"):
        unusable((20, 800), (15, 700))


@pytest.mark.parametrize("header", [OWN, "Station,Start,End,Energy (kWh)"])
def test_a_log_without_rows_is_an_empty_fleet_with_a_note(read, header):
    log = read(header)
    assert len(log.place(STUDY, **GRID)[0]) == 0
    assert "holds no sessions" in " ".join(log.describe()["notes"])


def test_unsafe_guesses_ask_for_a_setting(read):
    lines = ("start,end,energy grid,energy car", f"{STAY},5,4")
    with pytest.raises(InputError, match=r"Set columns\.energy_kwh"):
        read(*lines)
    assert read(*lines, columns={"energy_kwh": "Energy Car"}).describe()["energy_kwh"] == 4
    lines = ("start,end,kwh", "01/02/2024 10:00,01/02/2024 11:00,5")
    with pytest.raises(InputError, match="Set dayfirst"):
        read(*lines)
    assert read(*lines, dayfirst=True).describe()["first"].startswith("2024-02-01")


def test_dayfirst_leaves_sound_iso_dates_alone(read):
    log = read("start,end,kwh", "2024-01-02 10:00,2024-01-02 11:00,5", dayfirst=True)
    assert log.describe()["first"].startswith("2024-01-02")


def test_a_stay_may_end_in_the_second_pass_of_the_autumn_hour(read):
    records = read("start,end,kwh", "2024-10-27 02:45,2024-10-27 02:15,3").records
    assert list(records.departure_s - records.arrival_s) == [1800]


def test_a_shifted_log_keeps_weekday_and_clock_and_its_stations_get_buses(read):
    rows = [f"{name},2019-07-{day} 18:00,2019-07-{day} 20:00,{day}" for day in range(15, 22) for name in "AB"]
    sessions, _ = read("station,start,end,kwh", *rows).place(STUDY, **GRID, stations={"A": 4}, shift=True)
    assert list(sessions.energy_kwh) == [16, 16]  # both the 16ths are Tuesdays
    assert set(sessions.arrival_s) == {pd.Timestamp("2024-01-16 18:00", tz=BERLIN).timestamp()}
    assert sessions.bus[0] == 4 and sessions.bus[1] in (2, 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_seeded_fleet_survives_saving_and_reading(tmp_path, seed):
    fleet = seeded_sessions(20, np.arange(5), STUDY, seed)
    frame = pd.DataFrame({"id": fleet.name, "bus": fleet.bus, "energy_kwh": fleet.energy_kwh, "max_kw": fleet.max_kw})
    for role, times_s in (("arrival", fleet.arrival_s), ("departure", fleet.departure_s)):
        frame[role] = pd.to_datetime(times_s, unit="s", utc=True).tz_convert(BERLIN)
    path = tmp_path / "fleet.csv"
    spelling = ["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", None][seed % 3]
    saved = frame.rename(columns=str.upper)
    saved.to_csv(path, sep=";", decimal=",."[seed % 2], date_format=spelling, encoding="utf-16", index=False)
    for source in (frame, path):
        records = read_sessions(source, BERLIN).records
        for column in ("name", "bus", "arrival_s", "departure_s", "energy_kwh", "max_kw"):
            assert list(getattr(records, column)) == list(getattr(fleet, column))
