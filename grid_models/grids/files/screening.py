"""Makes pandapower's JSON safe to hand to pandapower, which imports whatever module a file names.

Only the types that pandapower itself writes are let through. pandapower then reads what was screened, written
afresh, so that no difference between JSON parsers can carry something past.
"""

import json
import re
from enum import Enum
from functools import cache
from importlib import import_module
from typing import Any

from grid_models.errors import InputError, Problems

MOST_DEPTH = 64
MOST_CONTAINERS = 5_000_000
MOST_CELLS = 50_000_000

_TABLES = {"DataFrame": "pandas.core.frame", "Series": "pandas.core.series"}
_TABLE_OPTIONS = {
    *("orient", "dtype", "typ", "is_multiindex", "is_multicolumn"),
    *("index_name", "index_names", "column_name", "column_names"),
}
_SIGNATURE = {"_module", "_class", "_object"}
_PLAIN = {
    "builtins": re.compile(r"complex|tuple|set|frozenset"),
    "numpy": re.compile(r"array|bool_?|str_|u?int(8|16|32|64|c|p|_)?|u?longlong|float(16|32|64|_)?|complex(64|128)"),
    "pandas": re.compile(r"(Range|U?Int64|Float64|Datetime|Multi)?Index"),
    "networkx": re.compile(r"MultiGraph"),
}
# A dtype can ask for any amount of memory, as "S2000000000" does.
_DTYPE = re.compile(
    r"object|O|category|geometry|str(ing)?(\[\w+\])?|bool(ean)?|(u?int|float|complex)\d{0,3}|[<>|]?[US]\d{1,3}"
    r"|(datetime|timedelta)64(\[[\w\s,/+:-]+\])?",
    re.IGNORECASE,
)
_STARTS_AS_JSON = re.compile(r'[\s\[]*\{\s*"')
_ORIENTS = ("split", "columns", "index", "records", "values")
_OWN_PACKAGES = ("pandapower.control", "pandapower.timeseries", "pandapower.protection")


def screen_json(text: str, place: str) -> str:
    """JSON with the meaning of `text` that names only pandapower's own types. `place` starts each error."""
    screen = _Screen(place)
    document = screen.visit(screen.parse(text, ()), (), 0)
    screen.problems.raise_any()
    return json.dumps(document)


def screen_text(text: str, place: str) -> str:
    """Any text, screened if it holds JSON that could name a module."""
    screen = _Screen(place)
    screened = screen.visit_text(text, (), 0)
    screen.problems.raise_any()
    return screened


def _may_name_a_module(text: str) -> bool:
    return "_module" in text or "\\u" in text


@cache
def _own_classes() -> dict[str, str]:
    """The module of each controller, characteristic, data source and protection device of pandapower."""
    from pandapower.io_utils import JSONSerializableClass

    for module in (*_OWN_PACKAGES, *(f"pandapower.protection.protection_devices.{n}" for n in ("fuse", "ocrelay"))):
        import_module(module)
    found: dict[str, str] = {}
    waiting: list[type] = [JSONSerializableClass, Enum]
    while waiting:
        kind = waiting.pop()
        waiting += type.__subclasses__(kind)
        if kind.__module__.startswith(_OWN_PACKAGES):
            found[kind.__name__] = kind.__module__
    return found


class _Screen:
    def __init__(self, place: str) -> None:
        self.place = place
        self.problems = Problems()
        self.cells = 0

    def at(self, keys: tuple[str, ...]) -> str:
        return f"{self.place}, in '{keys[0][:60]}'" if keys else self.place

    def too_deep(self, keys: tuple[str, ...]) -> InputError:
        return InputError(f"{self.at(keys)}: it is nested deeper than the limit of {MOST_DEPTH} levels. No grid is.")

    def parse(self, text: str, keys: tuple[str, ...]) -> Any:
        if text.count("[") + text.count("{") > MOST_CONTAINERS or text.count(",") > MOST_CELLS:
            raise InputError(
                f"{self.at(keys)}: it holds more than the limit of {MOST_CONTAINERS:,} lists and objects, "
                f"or of {MOST_CELLS:,} cells. Save the grid without its results and profiles."
            )
        try:
            return json.loads(text)
        except RecursionError:
            raise self.too_deep(keys) from None
        except ValueError as error:
            raise InputError(
                f"{self.at(keys)}: this is not complete JSON ({error}). "
                "If the file was cut short, fetch it again, or save it again with pandapower.to_json."
            ) from None

    def visit(self, value: Any, keys: tuple[str, ...], depth: int) -> Any:
        if isinstance(value, str):
            return self.visit_text(value, keys, depth)
        if not isinstance(value, list | dict):
            return value
        if depth >= MOST_DEPTH:
            raise self.too_deep(keys)
        if isinstance(value, list):
            return [self.visit(item, keys, depth + 1) for item in value]
        if "_module" in value and "_class" in value:
            with self.problems.collect():
                return self.visit_object(value, keys, depth + 1)
            return None
        return {key: self.visit(item, (*keys, key), depth + 1) for key, item in value.items()}

    def visit_text(self, text: str, keys: tuple[str, ...], depth: int) -> str:
        """Text that holds JSON is screened too: pandapower brings it to life when it saves the grid again."""
        if _may_name_a_module(text) and _STARTS_AS_JSON.match(text):
            return json.dumps(self.visit(self.parse(text, keys), keys, depth + 1))
        return text

    def visit_object(self, entry: dict[str, Any], keys: tuple[str, ...], depth: int) -> Any:
        module = str(entry["_module"])
        name = str(entry["_class"])
        content = entry.get("_object")
        if name in _TABLES and module in ("pandas", _TABLES[name]):
            return self.visit_table(entry | {"_module": _TABLES[name]}, keys, depth)
        if (module, name) == ("geopandas.geodataframe", "GeoDataFrame"):
            return self.visit_table(_plain_geodata(self.parse(str(content), keys)), keys, depth)
        if module == "shapely" and name in ("Point", "LineString", "Polygon"):
            return self.visit(content, keys, depth)
        if name in ("function", "method") and module.partition(".")[0] in ("pandapower", "numpy"):
            return self.visit(str(content), keys, depth)  # Its name alone: Gridloop never calls it.
        holds_json = (module, name) == ("pandapower.auxiliary", "pandapowerNet")
        if not holds_json and module.startswith(_OWN_PACKAGES) and name in _own_classes():
            module = _own_classes()[name]  # Some have moved since version 2.
            holds_json = not issubclass(getattr(import_module(module), name), Enum)
        elif not holds_json and not (module in _PLAIN and _PLAIN[module].fullmatch(name)):
            named = f"{module}.{content if name == 'function' else name}"[:120]
            raise InputError(
                f"{self.at(keys)}: it names the Python object '{named}', which is not one of pandapower's own. "
                "A grid file is data, so nothing that it names is imported. Remove that entry and save the grid again."
            )
        self.check_dtypes(entry, keys)
        rest = {key: item for key, item in entry.items() if key not in _SIGNATURE}
        screened = self.visit(rest, keys, depth) | {"_module": module, "_class": name}
        if holds_json and isinstance(content, str):
            screened["_object"] = json.dumps(self.visit(self.parse(content, keys), keys, depth))
        elif holds_json and isinstance(content, dict) and "_class" in content:
            # It could turn into text, which pandapower would then parse unscreened.
            raise InputError(f"{self.at(keys)}: pandapower writes no {name} like this one. Save the grid again.")
        elif "_object" in entry:
            screened["_object"] = self.visit(content, keys, depth)
        return screened

    def visit_table(self, entry: dict[str, Any], keys: tuple[str, ...], depth: int) -> dict[str, Any]:
        """pandapower hands a table's other keys to pandas as options, and opens its content if that is a path."""
        if unknown := sorted(entry.keys() - _TABLE_OPTIONS - _SIGNATURE):
            raise InputError(f"{self.at(keys)}: pandapower writes no table option '{unknown[0][:60]}'. Remove it.")
        if entry.get("orient", "split") not in _ORIENTS:
            raise InputError(f"{self.at(keys)}: pandapower writes no table in this 'orient'. Save the grid again.")
        self.check_dtypes(entry, keys)
        text = entry.get("_object")
        if not isinstance(text, str) or not text.lstrip().startswith(("{", "[")):
            raise InputError(
                f"{self.at(keys)}: the table is not in the file, and paths to other files are not followed. "
                "Save the grid again with pandapower.to_json."
            )
        table = self.parse(text, keys)
        self.cells += _cells(table)
        if self.cells > MOST_CELLS:
            raise InputError(
                f"{self.place}: its tables exceed the limit of {MOST_CELLS:,} cells. Save the grid without profiles."
            )
        options = self.visit({key: entry[key] for key in entry.keys() - _SIGNATURE}, keys, depth)
        if _may_name_a_module(text):
            text = json.dumps(self.visit(table, keys, depth))
        return options | {"_module": entry["_module"], "_class": entry["_class"], "_object": text.strip()}

    def check_dtypes(self, entry: dict[str, Any], keys: tuple[str, ...]) -> None:
        dtypes = entry.get("dtype", {})
        for dtype in dtypes.values() if isinstance(dtypes, dict) else [dtypes]:
            check_dtype(dtype, self.at(keys))


def check_dtype(dtype: object, place: str) -> None:
    if not _DTYPE.fullmatch(str(dtype)):
        raise InputError(f"{place}: '{str(dtype)[:60]}' is not a column type of a grid. Use float64, int64 or object.")


def _cells(table: Any) -> int:
    """The size of a table once pandas has padded its short rows."""
    if isinstance(table, dict):
        table = table["data"] if isinstance(table.get("data"), list) else list(table.values())
    labels: set[str] = set()
    width = 1
    for row in table:
        if isinstance(row, dict):
            labels.update(row)
        elif isinstance(row, list):
            width = max(width, len(row))
    return len(table) * max(width, len(labels))


def _plain_geodata(collection: Any) -> dict[str, Any]:
    """A table of geopandas as the plain one that pandapower 2 also knew, so that geopandas is not needed."""
    index = []
    rows = []
    try:
        for feature in collection["features"]:
            points = (feature["geometry"] or {}).get("coordinates")
            rows.append([*points[:2], None] if points and not isinstance(points[0], list) else [None, None, points])
            index.append(int(feature["id"]))
    except (AttributeError, LookupError, TypeError, ValueError):
        index = []
        rows = []  # Positions play no part in a study.
    table = json.dumps({"columns": ["x", "y", "coords"], "index": index, "data": rows})
    return {"_module": _TABLES["DataFrame"], "_class": "DataFrame", "_object": table, "orient": "split"}
