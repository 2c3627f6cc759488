"""What a fleet tells the recorder."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from grid_models.messages.columns import require_one_length
from grid_models.messages.message import Message

_REQUIRED = ("device", "p_kw")
_REQUIRED_OF_CONNECTION = ("scheduled_kw", "sell", "shortage_fee", "surplus_fee")


def _cells(values: Any) -> Any:
    if not isinstance(values, list | tuple):
        raise ValueError("it must be a list")
    return values


Cells = Annotated[Any, PlainValidator(_cells)]
"""A list of JSON values. It stays one, since that is what the results' tables are written from."""


class FleetRecord(Message):
    """What devices did in one interval, as rows for the results."""

    attribute: ClassVar[str] = "record"

    kind: str
    """The devices' `kind` in the results, such as "ev"."""
    columns: dict[str, Cells]
    """Rows of the table `devices`: `device`, `bus`, `p_kw` in kW, `q_kvar` in kvar, and states named with units."""
    totals: dict[str, int | float]
    """Figures that add up over the run into its summary, named with their units, such as `unserved_kwh`."""
    tables: dict[str, dict[str, Any]]
    """Rows for further tables, by table and column."""
    notices: dict[str, str]
    """Texts by their code."""

    @model_validator(mode="after")
    def _whole_rows(self) -> Self:
        required = _REQUIRED + _REQUIRED_OF_CONNECTION * (self.kind == "connection")
        if missing := [f"columns.{key}" for key in required if key not in self.columns]:
            raise ValueError(f"it lacks {', '.join(missing)}")
        require_one_length({key: len(cells) for key, cells in self.columns.items()})
        for name, rows in self.tables.items():
            if not isinstance(next(iter(rows.values()), None), list | tuple):
                raise ValueError(f"tables.{name} must start with a column that is a list")
        return self

    def plain(self) -> dict[str, Any]:
        """All fields are JSON values already, so nothing is copied."""
        return dict(self)
