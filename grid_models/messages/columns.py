"""Messages that are a table: each list has one entry per device."""

from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import InputError
from grid_models.messages.message import Message
from grid_models.phases import phase_codes


def _array(dtype: type, ndim: int, expected: str, values: Any) -> Any:
    """Unlike a cast, this does not turn None into NaN, text into True, or 1.5 into 1."""
    try:
        given = np.array(values, order="C")
    except ValueError:
        raise ValueError(f"it must be {expected}") from None
    if given.ndim != ndim or given.dtype.kind not in "biuf":
        raise ValueError(f"it must be {expected}")
    if given.dtype == dtype:
        return given
    with np.errstate(invalid="ignore"):
        array: Any = given.astype(dtype)
    if dtype is not float and (array != given).any():
        raise ValueError(f"it must be {expected}")
    return array


def _names(values: Any) -> list[str]:
    names = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(names, list | tuple) or not all(issubclass(kind, str | int) for kind in set(map(type, names))):
        raise ValueError("it must be a list of names")
    return list(names)


def _phases(values: Any) -> list[str]:
    names = _names(values)
    try:
        phase_codes(map(str, set(names)))
    except InputError as error:
        raise ValueError(str(error).removesuffix(".")) from None
    return names


# An infinity travels as it is. As None it would arrive as NaN, and an absent bound would become an unknown one.
_AS_LIST = PlainSerializer(np.ndarray.tolist, return_type=Any)

Column = Annotated[Floats, PlainValidator(partial(_array, float, 1, "a list of numbers")), _AS_LIST]
IntColumn = Annotated[Ints, PlainValidator(partial(_array, np.int64, 1, "a list of whole numbers")), _AS_LIST]
BoolColumn = Annotated[Bools, PlainValidator(partial(_array, bool, 1, "a list of true or false")), _AS_LIST]
Matrix = Annotated[Floats, PlainValidator(partial(_array, float, 2, "lists of numbers, all of one length")), _AS_LIST]
Names = Annotated[list[str], PlainValidator(_names), PlainSerializer(list, return_type=Any)]
Phases = Annotated[list[str], PlainValidator(_phases), PlainSerializer(list, return_type=Any)]


class Columns(Message):
    """All lists are as long as the first. In a matrix, each row is."""

    with_gaps: ClassVar[tuple[str, ...]] = ()
    """The columns in which NaN means that there is no value, and travels as None."""

    @model_validator(mode="after")
    def _equally_long(self) -> Self:
        lengths = {
            key: len(values) if isinstance(values, list) else values.shape[-1]
            for key, values in vars(self).items()
            if isinstance(values, list | np.ndarray)
        }
        require_one_length(lengths)
        return self

    def select(self, rows: Ints) -> Self:
        """The same message of these entries alone. What is not a list stays as it is."""
        update = {
            key: [values[row] for row in rows] if isinstance(values, list) else values.take(rows, axis=-1)
            for key, values in vars(self).items()
            if isinstance(values, list | np.ndarray)
        }
        return self.model_copy(update=update)

    def plain(self, earlier: dict[str, tuple[bytes, list[Any]]] | None = None) -> dict[str, Any]:
        """As JSON values. Fields that were not given are left out.

        A sender can pass the same dict as `earlier` at every step. A column that has not changed since, such as a
        rating, is then not converted again, which is most of the work for a large fleet.
        """
        earlier = {} if earlier is None else earlier
        plain: dict[str, Any] = {}
        for key, values in vars(self).items():
            if isinstance(values, np.ndarray) and key not in self.with_gaps:
                data = values.tobytes()
                if key not in earlier or earlier[key][0] != data:
                    earlier[key] = data, values.tolist()
                plain[key] = earlier[key][1]
            elif isinstance(values, list) and values and isinstance(values[0], str):
                plain[key] = values
        return plain | self.model_dump(exclude=set(plain), exclude_unset=True, by_alias=True)


def require_one_length(lengths: dict[str, int]) -> None:
    """Raises a `ValueError` that names every list whose length differs from the first one's."""
    if len(set(lengths.values())) > 1:
        first, count = next(iter(lengths.items()))
        others = ", ".join(f"{key} has {length}" for key, length in lengths.items() if length != count)
        raise ValueError(f"its lists must be equally long, but {first} has {count} entries and {others}")


def require_positions(key: str, positions: Ints, count: int, of: str) -> None:
    """Raises a `ValueError` unless all `positions`, the field `key`, point into the `count` entries `of` another."""
    if len(positions) and not 0 <= positions.min() <= positions.max() < count:
        raise ValueError(f"{key} must count from 0 and stay below {count}, the number of {of}")
