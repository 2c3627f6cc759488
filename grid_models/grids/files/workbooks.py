"""Grids that pandapower saved as Excel workbooks, one sheet for each table."""

import io
import warnings
import zipfile
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from grid_models.errors import InputError, Problems
from grid_models.grids.checks import named
from grid_models.grids.files.saved_nets import pandapower_reading
from grid_models.grids.files.screening import check_dtype, screen_json, screen_text

MOST_UNPACKED_BYTES = 256 * 2**20
MOST_PARTS = 1000
MOST_PACKING_RATIO = 200  # Tables pack to about a tenth.
MOST_SHEET_CELLS = 10_000_000

_JSON_COLUMNS = ("object", "recycle", "geo", "q_max_characteristic", "q_min_characteristic")
_TRUTH = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}


def read_excel_net(data: bytes, name: str) -> tuple[pp.pandapowerNet, list[str]]:
    sheets = _read_sheets(data, name)
    if "bus" not in sheets or "parameters" not in sheets:
        raise InputError(
            f"{name}: it lacks the sheets 'bus' and 'parameters' of a grid. Name a file saved by pandapower.to_excel."
        )
    with pandapower_reading(name, "to_excel"):
        if list(sheets["parameters"].columns) == ["parameter"]:  # Early versions list them downwards.
            sheets["parameters"] = sheets["parameters"].T
        sheets["parameters"] = sheets["parameters"].reset_index(drop=True)
        sheets.pop("line_geodata", None)  # pandapower 3 cannot convert the routes of version 2's workbooks.
        net = pp.create_empty_network()
        _clean_cells(sheets, net, name)
        net = from_dict_of_dfs(sheets, net)
        pp.convert_format(net)
    return net, []


def _read_sheets(data: bytes, name: str) -> dict[str, pd.DataFrame]:
    """Row by row, since one stray cell far out would make pandas fill a table of billions."""
    import openpyxl

    sheets = {}
    room = MOST_SHEET_CELLS
    try:
        _check_archive(data, name)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                rows = []
                width = 1
                for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    width = max(width, len(row))
                    if count * width > room:
                        raise InputError(
                            f"{name}, sheet '{sheet.title}': the workbook exceeds the limit of {MOST_SHEET_CELLS:,} "
                            "cells. Delete stray cells far from the tables, or save the grid as JSON."
                        )
                    if any(cell is not None for cell in row):
                        rows.append(row)
                room -= len(rows) * width
                if (table := _table(rows, width)) is not None:
                    sheets[sheet.title.strip().lower()] = table
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own.
        raise InputError(
            f"{name}: this is not a whole .xlsx workbook ({str(error)[:200]}). "
            "If the file was cut short, fetch it again; if it is an archive, unpack it."
        ) from None
    return sheets


def _check_archive(data: bytes, name: str) -> None:
    """zipfile never unpacks more than a part declares, so the declared sizes bound the work."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if len(parts) > MOST_PARTS or sum(part.file_size for part in parts) > MOST_UNPACKED_BYTES:
            raise InputError(
                f"{name}: unpacked, it exceeds the limit of {MOST_UNPACKED_BYTES // 2**20} MiB or {MOST_PARTS:,} "
                "parts. Save the grid as JSON."
            )
        for part in parts:
            if part.file_size > max(2**20, MOST_PACKING_RATIO * part.compress_size):
                raise InputError(
                    f"{name}: a part of it unpacks to more than the limit of {MOST_PACKING_RATIO} times its size, "
                    "which no grid does. Save it again, or as JSON."
                )
            with archive.open(part) as content:
                if b"<!DOCTYPE" in content.read(4096).replace(b"\0", b""):
                    raise InputError(f"{name}: it defines XML entities, which no workbook does. Save it again.")


def _table(rows: list[tuple[Any, ...]], width: int) -> pd.DataFrame | None:
    """The first column in use is the index. Rows with nothing beyond it, above the header, are titles."""
    if left := min((next(at for at, cell in enumerate(row) if cell is not None) for row in rows), default=0):
        rows = [row[left:] for row in rows]
        width = width - left
    start = next((at for at, row in enumerate(rows) if any(cell is not None for cell in row[1:])), None)
    if start is None:
        return None
    header, *body = ([*row, *[None] * (width - len(row))] for row in rows[start:])
    columns = {at: str(title).strip() for at, title in enumerate(header) if at and title is not None}
    table = pd.DataFrame({title: [row[at] for row in body] for at, title in columns.items()})
    return table.set_axis(pd.Index([row[0] for row in body]))


def _clean_cells(sheets: dict[str, pd.DataFrame], usual: pp.pandapowerNet, name: str) -> None:
    """Screen every cell that holds JSON, and give typed-over cells the type of their column."""
    problems = Problems()
    declared = sheets.get("dtypes", pd.DataFrame()).reindex(columns=["element", "column", "dtype"])
    for key, table in sheets.items():
        dtypes = usual[key].dtypes.astype(str).to_dict() if isinstance(usual.get(key), pd.DataFrame) else {}
        dtypes |= {row.column: str(row.dtype) for row in declared[declared.element == key].itertuples()}
        spellings = {title: title.lower().replace(" ", "_") for title in table.columns if title not in dtypes}
        table.rename(columns={title: known for title, known in spellings.items() if known in dtypes}, inplace=True)
        for column in table:
            place = f"{name}, sheet '{key}', column '{column}'"
            cells = table[column]
            with problems.collect():
                if column in _JSON_COLUMNS:
                    table[column] = [screen_json(_as_json(cell), place) for cell in cells]
                elif (key, column) == ("dtypes", "dtype"):
                    for dtype in cells.unique():
                        check_dtype(dtype, place)
                elif dtypes.get(column) == "bool":
                    required = column in ("in_service", "closed")
                    table[column] = _typed(cells, cells.map(_truth), place, "TRUE or FALSE", required).eq(True)
                elif cells.dtype == object and dtypes.get(column, "").startswith(("float", "int", "uint")):
                    table[column] = _typed(cells, pd.to_numeric(cells, errors="coerce"), place, "a number", False)
                elif cells.dtype == object:
                    table[column] = cells.map(lambda c, at=place: screen_text(c, at) if isinstance(c, str) else c)
    problems.raise_any()


def _as_json(cell: object) -> str:
    return "null" if pd.isna(cell) else str(cell).lower() if isinstance(cell, bool) else str(cell)


def _truth(cell: object) -> bool | None:
    return _TRUTH.get(str(cell).strip().lower())


def _typed(cells: pd.Series, values: pd.Series, place: str, wanted: str, required: bool) -> pd.Series:
    if (bad := values.isna() & (cells.notna() | required)).any():
        rows = named("row", cells.index[bad])
        raise InputError(f"{place}, {rows} of the index: '{cells[bad].iloc[0]}' is not {wanted}. Correct it.")
    return values
