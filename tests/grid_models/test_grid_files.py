"""Grids saved by pandapower, and what all formats share."""

import copy
import io
import json
import pickle
import sys
import zipfile

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl, SplineCharacteristic
from pandapower.io_utils import to_dict_of_dfs
from pandapower.timeseries import DFData

from grid_models.errors import InputError
from grid_models.grids.files import formats, read_grid_file, repairs, screening, workbooks


@pytest.fixture(scope="module")
def street():
    net = pp.create_empty_network(name="Straße")
    pp.create_buses(
        net, 3, [20, 0.4, 0.4], index=[4, 7, 9], name=["NA", "007", "Süd"], geodata=[(0, 0), (0, 1), (2, 1)]
    )
    pp.create_ext_grid(net, 4)
    pp.create_transformer(net, 4, 7, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, 7, 9, 0.2, "NAYY 4x150 SE")
    pp.create_load(net, 9, 0.06, 0.02)
    DiscreteTapControl(net, 0, 0.98, 1.02)
    ConstControl(net, "load", "p_mw", [0], profile_name=["a"], data_source=DFData(pd.DataFrame({"a": [0.1, 0.2]})))
    SplineCharacteristic(net, np.array([0.0, 1, 2]), np.array([1.0, 2, 4]))
    net["profiles"] = {"load": pd.DataFrame({"time": ["01.01.2016 00:00"], "H0-A_pload": [0.3]})}
    pp.runpp(net, numba=False)
    return net


@pytest.fixture(scope="module")
def saved(street):
    return pp.to_json(street)


@pytest.fixture(scope="module")
def workbook(street, tmp_path_factory):
    path = tmp_path_factory.mktemp("excel") / "street.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:  # What pandapower.to_excel does, without XlsxWriter.
        for sheet, rows in to_dict_of_dfs(street, include_results=True, include_empty_tables=False).items():
            rows.to_excel(book, sheet_name=sheet)
    return path.read_bytes()


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="grid.json"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_grid_file(tmp_path / name)

    return write_and_read


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """An entry that names a harmless module of the test's own, which must never be imported."""
    (tmp_path / "users_own_module.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "users_own_module", "_class": "Thing", "_object": "{}"}
    assert "users_own_module" not in sys.modules


def edited(workbook, edit):
    book = openpyxl.load_workbook(io.BytesIO(workbook))
    edit(book)
    book.save(out := io.BytesIO())
    return out.getvalue()


def cell(sheet, column):
    return sheet.cell(2, [title.value for title in sheet[1]].index(column) + 1)


def table(*cells, **options):
    content = json.dumps({"columns": ["object"], "index": list(range(len(cells))), "data": [[c] for c in cells]})
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": content, "orient": "split"} | options


def with_entry(saved, entry):
    document = json.loads(saved)
    document["_object"]["extra"] = entry
    return json.dumps(document)


def assert_same_grid(net, street):
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_dict() == pytest.approx(street.res_bus.vm_pu.to_dict(), abs=1e-10)
    assert net.bus.name.tolist() == ["NA", "007", "Süd"]
    assert json.loads(str(net.bus.geo[9]))["coordinates"] == [2, 1]
    assert [type(controller) for controller in net.controller.object] == [DiscreteTapControl, ConstControl]
    assert net.controller.object[1].data_source.df.a.tolist() == [0.1, 0.2]
    assert net.characteristic.object[0](2) == pytest.approx(4)
    assert net.profiles["load"]["H0-A_pload"].tolist() == [0.3]


@pytest.mark.parametrize(
    ("file", "buses", "vm_pu", "losses_kw"),
    [
        ("pp_2.5.0_erigrid.json", 3, (0.7719, 1.02), 54.39),
        ("pp_2.14.0_cigre_lv.json", 44, (0.9123, 1.0), 28.33),
        ("pp_3.1.2_ieee33.json", 33, (0.9148, 1.0), 189.51),
    ],
)
def test_files_of_earlier_versions(shared, file, buses, vm_pu, losses_kw):
    net, notes = read_grid_file(shared(f"data/feeders/{file}"))
    pp.runpp(net, numba=False)
    assert (len(net.bus), notes) == (buses, [])
    assert (net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max()) == pytest.approx(vm_pu, abs=5e-5)
    assert (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()) * 1e3 == pytest.approx(losses_kw, abs=5e-3)


def test_a_zero_length_line_is_repaired_and_reported(shared):
    net, notes = read_grid_file(shared("data/feeders/pp_2.12.1_pylovo.json"))
    pp.runpp(net, numba=False)
    assert (len(net.bus), net.line.length_km[11]) == (117, 0.001)
    assert "line 11 had zero length" in notes[0]
    assert "3.33 MW" in notes[1]


def test_a_line_without_impedance_is_repaired(street):
    net = copy.deepcopy(street)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.0
    assert "line 0 had zero or vanishing reactance" in repairs.repair_and_check(net, "grid.json")[0]
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[9] == pytest.approx(net.res_bus.vm_pu[7])


@pytest.mark.parametrize("encoding", ["utf-16", "windows-1252"])
def test_json_keeps_controllers_geodata_characteristics_and_profiles(read, street, saved, encoding):
    net, _ = read(json.dumps(json.loads(saved), ensure_ascii=False).encode(encoding))
    assert net.name == "Straße"
    assert_same_grid(net, street)


def test_excel_keeps_them_too_with_a_title_empty_rows_and_typed_over_cells(read, street, workbook):
    def retype(book):
        cell(book["load"], "p_mw").value = " 0.06"
        cell(book["load"], "in_service").value = "True"
        book["line"].insert_cols(1)
        book["bus"].insert_rows(3)
        book["bus"].insert_rows(1, 2)
        book["bus"]["A1"] = "Buses of the street"

    assert_same_grid(read(edited(workbook, retype), "grid.xlsx")[0], street)


@pytest.mark.parametrize(
    "hide",
    [
        lambda entry: entry,
        lambda entry: entry | {"_class": "function"},
        lambda entry: [{"deep": [entry]}],
        lambda entry: json.dumps(entry),
        lambda entry: table(entry),
        lambda entry: table(_object=table(entry)["_object"].replace("_module", "\\u005fmodule")),
        lambda entry: table({"_module": "pandapower.control", "_class": "Controller", "_object": json.dumps([entry])}),
        lambda entry: {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": json.dumps(entry)},
        lambda entry: {"_module": "numpy", "_class": "array", "_object": [entry]},
    ],
)
def test_a_foreign_module_is_refused_unimported(read, saved, foreign, hide):
    with pytest.raises(InputError, match=r"grid.json, in 'extra': it names the Python object 'users_own_module\."):
        read(with_entry(saved, hide(foreign)))


def test_a_repeated_key_carries_nothing_past(read, saved, foreign):
    content = f'{{"a": {json.dumps(foreign)}, "a": 1}}'
    net, _ = read(with_entry(saved, {"_module": "pandapower.control", "_class": "Controller", "_object": content}))
    assert net.extra.a == 1


@pytest.mark.parametrize(("sheet", "column", "tail"), [("controller", "object", ""), ("bus", "geo", " and more")])
def test_excel_cells_are_screened(read, workbook, foreign, sheet, column, tail):
    content = edited(workbook, lambda book: setattr(cell(book[sheet], column), "value", json.dumps(foreign) + tail))
    with pytest.raises(InputError, match=f"sheet '{sheet}', column '{column}'"):
        read(content, "grid.xlsx")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (table(_object="/elsewhere/other.json"), "paths to other files are not followed"),
        (table(1, engine="pyarrow"), "no table option 'engine'"),
        (table(1, dtype={"object": "S2000000000"}), "not a column type"),
        ({"_module": "builtins", "_class": "eval", "_object": "1"}, "builtins.eval"),
        ({"_module": "numpy", "_class": "void", "_object": 1}, "numpy.void"),
        ({"_module": "pandapower.control", "_class": "Controller", "_object": table(1)}, "no Controller like this"),
        (table(_object=json.dumps({"data": [[0] * 8000] + [[]] * 8000})), "limit of 50,000,000 cells"),
        (json.loads("[" * 70 + "]" * 70), "deeper than the limit of 64"),
    ],
)
def test_entries_that_pandapower_never_writes(read, saved, entry, cause):
    with pytest.raises(InputError, match=cause):
        read(with_entry(saved, entry))


def test_geopandas_tables_need_no_geopandas():
    features = {"features": [{"id": "5", "geometry": {"type": "Point", "coordinates": [8.1, 49.0]}}]}
    entry = {"_module": "geopandas.geodataframe", "_class": "GeoDataFrame", "_object": json.dumps(features)}
    positions = pp.from_json_string(screening.screen_json(json.dumps(entry), "grid.json"))
    assert positions.loc[5, ["x", "y"]].tolist() == [8.1, 49.0]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("grid.p", b"anything", "pickle"),
        ("grid.json", pickle.dumps({"bus": []}), "pickle"),
        ("grid.json", b" \n", "empty"),
        ("grid.xlsx", b"", "empty"),
        ("grid.json", b'{"_items": []}', "not a pandapower grid"),
        ("grid.json", b'{"a":' * 100_000, "deeper than the limit"),
        ("grid.m", b"<!DOCTYPE html><html>", "web page"),
        ("grid.m", b"x = 1;", "not a whole MATPOWER case"),
        ("grid.csv", b"time,price\n", "known format"),
        ("grid.mat", b"MATLAB 5.0 MAT-file\0\0", "savecase"),
        ("grid.xls", b"\xd0\xcf\x11\xe0\0", r"\.xlsx"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_files_of_the_wrong_kind(read, name, content, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(content, name)


def test_files_cut_short(read, saved, workbook):
    for share in np.random.default_rng(0).uniform(0.01, 0.99, 10):
        for content, name in ((saved, "grid.json"), (workbook, "grid.xlsx")):
            with pytest.raises(InputError, match="cut short"):
                read(content[: int(share * len(content))], name)


def test_limits_on_size(read, saved, workbook, monkeypatch):
    far_cell = edited(workbook, lambda book: book["bus"].cell(1000, 16_000, 1))
    with pytest.raises(InputError, match=r"sheet 'bus'.*limit of 10,000,000 cells"):
        read(far_cell, "grid.xlsx")
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 2**21)
    with pytest.raises(InputError, match="limit of 200 times its size"):
        read(packed.getvalue(), "grid.xlsx")
    monkeypatch.setattr(workbooks, "MOST_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacked, it exceeds the limit of 1 MiB"):
        read(packed.getvalue(), "grid.xlsx")
    monkeypatch.setattr(formats, "MOST_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="exceed the limit"):
        read(saved)


def test_a_frequency_that_is_no_number(street):
    net = copy.deepcopy(street)
    net.f_hz = None
    with pytest.raises(InputError, match="f_hz"):
        repairs.repair_and_check(net, "grid.json")


def test_all_faults_of_a_grid_are_named_together(read, street):
    net = copy.deepcopy(street)
    net.load["bus"] = 5
    net.line["r_ohm_per_km"] = np.nan
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError) as refusal:
        read(pp.to_json(net))
    for fault in ("load 0: bus is not", "line 0: r_ohm_per_km is not a number", "no external grid"):
        assert fault in str(refusal.value)
