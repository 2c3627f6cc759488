"""The base of every table of settings, the types of its values, and errors in the user's terms."""

import re
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
)

from grid_models.errors import InputError, suggest

_UNITS_S = {"d": 86_400, "h": 3600, "min": 60, "s": 1}
_SPELLINGS_S = {
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86_400),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    "ms": 1e-3,
}
_PART = r"\s*(\d{1,12}(?:[.,]\d+)?)\s*([a-z]+)\s*"


def seconds(value: object) -> float:
    """The length of a text such as "15min", "1h 30min" or "00:15:00"."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?", text):
        return 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    parts = re.findall(_PART, text) if len(text) < 100 and not re.sub(_PART, "", text) else []
    if not parts or any(unit not in _SPELLINGS_S for _, unit in parts):
        raise ValueError(f'{value!r} is not a length of time. Write it with a unit, as "90s", "15min", "24h" or "7d"')
    return sum(float(number.replace(",", ".")) * _SPELLINGS_S[unit] for number, unit in parts)


def _whole_seconds(value: object) -> int:
    length_s = seconds(value)
    if length_s < 1 or abs(length_s - round(length_s)) > 1e-6:
        raise ValueError(f'{value!r} must be a whole number of seconds, and at least "1s"')
    return round(length_s)


def duration_text(length_s: float) -> str:
    unit = next((unit for unit, size in _UNITS_S.items() if length_s and length_s % size == 0), "s")
    return f"{length_s / _UNITS_S[unit]:.12g}{unit}"


def _in_folder(path: Path, info: ValidationInfo) -> Path:
    # Windows users write backslashes, and their scenarios should open everywhere.
    found = (info.context or {}).get("folder", Path()) / path.expanduser()
    try:
        return (found if found.exists() else Path(str(found).replace("\\", "/"))).absolute()
    except OSError as error:
        raise ValueError(f"it is not a usable path: {error.strerror}") from None


def _not_a_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"it must be a number, not {str(value).lower()}")
    return value


def _as_text(value: object) -> object:
    if isinstance(value, date):
        return value.isoformat()
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Duration = Annotated[int, BeforeValidator(_whole_seconds), PlainSerializer(duration_text)]
"""Whole seconds, written with a unit."""
Seconds = Annotated[float, BeforeValidator(seconds), PlainSerializer(duration_text)]
File = Annotated[Path, AfterValidator(_in_folder)]
"""Relative to the scenario file. A run copies every `File` into its results."""
Number = Annotated[float, BeforeValidator(_not_a_truth_value), Field(ge=-1e12, le=1e12)]
Whole = Annotated[int, BeforeValidator(_not_a_truth_value), Field(ge=-(2**62), le=2**62)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Text = Annotated[str, BeforeValidator(_as_text)]
"""TOML's own dates, and bare numbers used as names, count as text."""
Lowered = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, data: Any, place: str, folder: Path | None = None) -> Self:
        """The table in `data`, or an `InputError` with all its faults. `place` starts each message."""
        if isinstance(data, cls):
            return data
        try:
            return cls.model_validate({} if data is None else data, context={"folder": folder or Path()})
        except ValidationError as error:
            raise InputError(*dict.fromkeys(_explain(cls, place, fault) for fault in error.errors())) from None

    def plain(self) -> dict[str, Any]:
        """The table as JSON or TOML values."""
        return self.model_dump(mode="json", exclude_none=True)

    def files(self) -> list[Path]:
        """Every `File` of the table and of those inside it."""
        found: list[Path] = []
        for _, value in self:
            for item in value if isinstance(value, list) else [value]:
                found += item.files() if isinstance(item, Table) else [item] if isinstance(item, Path) else []
        return list(dict.fromkeys(found))

    @classmethod
    def table_at(cls, key: str) -> "type[Table] | None":
        """The table, or the kind of tables, that a key holds."""
        return next(_tables_in(cls.model_fields[key].annotation), None) if key in cls.model_fields else None


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _explain(table: type[Table], place: str, fault: Mapping[str, Any]) -> str:
    owner = table
    inner = table
    key = ""
    for part in fault["loc"]:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif (
            part in inner.model_fields or fault["type"] == "extra_forbidden" or not re.search(r"\[|^(str|bool)$", part)
        ):
            key += f".{part}"
            owner = inner
            inner = inner.table_at(part) or inner
    where = place + key if place and not place.endswith(" ") else place + key.removeprefix(".")
    given = repr(fault["input"])[:60]
    match fault["type"]:
        case "extra_forbidden":
            return f"{where}: unknown key. {suggest(fault['loc'][-1], owner.model_fields)}"
        case "missing":
            return f"{where}: it is missing. Add it."
        case "value_error":
            return f"{where}: {str(fault['ctx']['error']).rstrip('.')}{'' if fault['msg'].endswith('?') else '.'}"
        case "literal_error" if isinstance(fault["input"], str) and fault["input"] == fault["ctx"]["expected"]:
            return f"{where}: {given} is text. Write it without the quotes."
        case "literal_error":
            return f"{where}: {given} is not known. Choose from: {fault['ctx']['expected']}."
        case "model_type" | "dict_type":
            return f"{where}: it must be a table of keys, not {given}."
    return f"{where}: {fault['msg'].replace('Input should', 'it must')}, not {given}."
