"""What all messages share: checking what arrives, and turning arrays into JSON values."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, ValidationError

from grid_models.arrays import Floats
from grid_models.errors import InputError


def listed(values: Floats) -> list[Any]:
    """A list in which None stands for NaN, which JSON lacks."""
    finite = np.isfinite(values)
    return values.tolist() if finite.all() else np.where(finite, values, np.array(None)).tolist()


def number(value: Any) -> Any:
    """A JSON value for a Python or numpy scalar."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def floats(values: Any) -> Floats:
    """An array from a list, with NaN for whatever is not a number."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.array([value if isinstance(value, int | float) else np.nan for value in values], dtype=float)


def _readings(values: Any) -> Floats:
    if not isinstance(values, list | tuple | np.ndarray):
        raise ValueError("it must be a list of numbers")
    return floats(values)


def _number(value: Any) -> float:
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise ValueError("it must be a number") from None


_NAN_AS_NONE = PlainSerializer(listed, return_type=Any)

Readings = Annotated[Floats, PlainValidator(_readings), _NAN_AS_NONE]
"""From meters or other people's controllers: an entry that is not a number is no fault of the message, but NaN."""
Number = Annotated[float, PlainValidator(_number), PlainSerializer(number, return_type=Any)]
"""NaN and infinity travel as None, and arrive as NaN."""


class Message(BaseModel):
    """A record with a field for each key of its JSON form. Keys that it does not know are ignored."""

    model_config = ConfigDict(arbitrary_types_allowed=True, defer_build=True)
    attribute: ClassVar[str]
    """The mosaik attribute that carries it, by which errors name it."""

    @classmethod
    def parse(cls, plain: Any, sender: str) -> Self:
        """The record in `plain`, or one `InputError` that names `sender` and every missing or unusable field."""
        try:
            return cls.model_validate(plain)
        except ValidationError as error:
            if not isinstance(plain, Mapping):
                raise InputError(
                    f"{sender}: its {cls.attribute} message is a {type(plain).__name__}. Send a dict, {_REFERENCE}."
                ) from None
            raise InputError(*(f"{sender}: its {cls.attribute} message {fault}" for fault in _faults(error))) from None

    def given(self) -> dict[str, Any]:
        """The fields that were given, by name."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def plain(self) -> dict[str, Any]:
        """As JSON values. Fields that were not given are left out."""
        return self.model_dump(exclude_unset=True, by_alias=True)


_REFERENCE = "as docs/messages.md describes it"


def _faults(error: ValidationError) -> list[str]:
    missing = []
    faults = []
    for fault in error.errors():
        field = ".".join(map(str, fault["loc"]))
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        if fault["type"] == "missing":
            missing.append(field)
        else:
            faults.append(f"cannot be used{f' at {field}' if field else ''}: {reason}. Send it {_REFERENCE}.")
    return [f"lacks {', '.join(missing)}. Send it {_REFERENCE}."] * bool(missing) + faults
