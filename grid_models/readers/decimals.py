"""Numbers written with either decimal mark, with grouped thousands or with their unit beside them."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.arrays import Bools, Floats
from grid_models.errors import InputError
from grid_models.readers.cells import TEXT, codes, matches
from grid_models.readers.tables import TextTable, is_missing
from grid_models.readers.units import is_unit

_WITH = {
    ".": r"^[-+]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)([eE][-+]?\d+)?$",
    ",": r"^[-+]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][-+]?\d+)?$",
}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_DRESSED = re.compile(r"([-+]?)([$€£]?) ?([-+]?[\d.,]*\d(?:[ '\u2019]\d{3})*[\d.,]*(?:[eE][-+]?\d+)?) ?(.*)")


@dataclass(frozen=True)
class Numbers:
    """A column's `values`, NaN where a cell is missing or `unreadable`, and the unit typed in its cells."""

    values: Floats
    unreadable: Bools
    unit: str = ""


def holds_numbers(texts: pa.Array) -> bool:
    """Whether most of these cells are numbers in some spelling."""
    bare = _undressed(texts)[0]
    return len(texts) > 0 and 2 * (matches(bare, _WITH["."]) | matches(bare, _WITH[","])).sum() >= len(texts)


def read_numbers(table: TextTable, column: int, decimal: str | None = None) -> Numbers:
    if decimal not in (None, ".", ","):
        raise InputError(f'{table.name}: decimal is {decimal!r}. Write "." or ",".')
    texts = table.columns[column]
    missing = is_missing(texts)
    texts, units = _undressed(texts, missing)
    if len(units) > 1:
        raise InputError(
            f"{table.name}, column '{table.header[column]}': its cells mix the units {', '.join(sorted(units))}. "
            "Convert them to one."
        )
    point = matches(texts, _WITH["."])
    comma = matches(texts, _WITH[","])
    if decimal is None:
        either = matches(texts, _EITHER)
        if either.any() and _decimal_mark(table, column, texts, either, point & ~comma, comma & ~point) == ",":
            point &= ~either
    else:
        point = point & (decimal == ".")
        comma = comma & (decimal == ",")
    plain = pc.replace_substring(texts, ",", "")
    if (comma & ~point).any():
        plain = pc.if_else(point, plain, pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", "."))
        table.understood["decimal"] = ","
    values = pc.if_else(point | comma, plain, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    return Numbers(values, np.isnan(values) & ~missing, next(iter(units), ""))


def _undressed(texts: pa.Array, missing: Bools | None = None) -> tuple[pa.Array, set[str]]:
    """The cells without units, spaces between thousands and typographic signs; and the units found."""
    odd = ~matches(texts, r"^[-+]?[\d.,]*([eE][-+]?\d+)?$") & matches(texts, r"\p{Nd}")
    if missing is not None:
        odd &= ~missing
    units: set[str] = set()
    if not odd.any():
        return texts, units

    def undress(text: str) -> str:
        found = _DRESSED.fullmatch(re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text[:80])))
        if not found or (found[4] and not is_unit(found[4])):
            return text
        if unit := found[2] + found[4]:
            units.add(unit)
        return found[1] + re.sub("[ '\u2019]", "", found[3])

    which, distinct = codes(texts.filter(odd))
    return pc.replace_with_mask(texts, odd, pa.array(map(undress, distinct), TEXT).take(which)), units


def _decimal_mark(table: TextTable, column: int, texts: pa.Array, either: Bools, point: Bools, comma: Bools) -> str:
    """The decimal mark of cells such as 1.234: by their column, by the other columns, or by the file's habits."""
    if point.any() != comma.any():
        return "." if point.any() else ","
    written = "," if matches(texts.filter(either), ",").any() else "."
    if written == "." and table.separator in (None, ","):
        return "."
    if not point.any():
        others = pa.concat_arrays([table.sample(other, 200) for other in range(min(len(table.columns), 100))])
        with_point = matches(others, _WITH["."])
        with_comma = matches(others, _WITH[","])
        if (with_point & ~with_comma).any() != (with_comma & ~with_point).any():
            return "." if (with_point & ~with_comma).any() else ","
        dotted_dates = matches(others, r"^\d\d?\.\d\d?\.\d\d").any()
        usual = not dotted_dates if written == "." else table.separator == ";" or dotted_dates
        # Beside 987, a 1.012 is more likely a thousand and twelve.
        if usual and not matches(texts, r"^[-+]?[1-9]\d\d$").any():
            table.note(f"'{written}' was taken as the decimal mark. Set decimal if it groups thousands.")
            return written
    raise InputError(
        f"{table.place(column, either)} in column '{table.header[column]}' is ambiguous: '{written}' may be the "
        'decimal mark or may group thousands. Set decimal to "." or ",".'
    )
